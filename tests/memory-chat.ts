// A `Chat` with no replication and no disk, whose faults a test can switch on.
import { equalBytes, toUtf8 } from "../net/bytes.ts";
import { hashMessage } from "../net/chain.ts";
import { ChatError } from "../net/errors.ts";
import { isUuid, NO_ID } from "../net/ids.ts";
import { bodyOf, decodeMessage, encodeMessage, HASH_BYTES } from "../net/message.ts";

export class MemoryChat {
  /** Reads are cut short at this many events, as real ones are by size. */
  pageMax = 1000;
  /** How many of the newest events a stale read does not see. */
  lag = 0;
  /** While set, it is why reads and sends are `unavailable`. */
  outage;
  /** Sends that wait for `release`, or undefined when sends commit at once. */
  held;
  reads = 0;
  staleReads = 0;
  watchers = new Map();
  #rooms = new Map();

  hold() {
    this.held = [];
  }

  release() {
    const held = this.held;
    this.held = undefined;
    for (const [draft, done] of held) this.send(draft, done);
  }

  /** Drops a room's events before `first`, as retention does. */
  truncate(room, first) {
    this.#stateOf(room).first = first;
  }

  /** Commits with no word to the room's watcher until the end, as a state transfer does. */
  async skipping(room, commit) {
    const watcher = this.watchers.get(room.key);
    this.watchers.delete(room.key);
    await commit();
    this.watchers.set(room.key, watcher);
    watcher.onSkip();
  }

  send(draft, done) {
    if (this.held) this.held.push([draft, done]);
    else done(this.outage ? new ChatError("unavailable", this.outage) : this.#commit(draft));
  }

  readFeed(room, after, limit) {
    return this.read(room, after, limit, "fresh");
  }

  async read(room, after, limit, freshness) {
    this.reads++;
    if (freshness === "stale") this.staleReads++;
    await new Promise(setImmediate);
    if (this.outage) throw new ChatError("unavailable", this.outage);
    const { events, first, name } = this.#stateOf(room);
    const head = Math.max(0, events.length - (freshness === "stale" ? this.lag : 0));
    const start = Math.max(after, first - 1);
    const end = Math.min(head, start + Math.min(limit, this.pageMax));
    return { events: events.slice(start, end), head, first, name };
  }

  watch(room, watcher) {
    if (this.watchers.has(room.key)) throw new Error(`${room.name} is watched twice`);
    this.watchers.set(room.key, watcher);
    return () => this.watchers.delete(room.key);
  }

  async listRooms(cursor, limit) {
    const all = [...this.#rooms]
      .map(([key, { name = key, events, first }]) => ({ name, head: events.length, first }))
      .filter(({ head }) => head > 0);
    const end = Number(cursor ?? 0) + limit;
    return { rooms: all.slice(end - limit, end), next: end < all.length ? `${end}` : undefined };
  }

  status() {
    const groups = [{ id: 1, view: 0, primary: "a", commit: 0, status: "normal" }];
    return { node: "a", groups, nodes: [{ name: "a", role: "replica", up: true }] };
  }

  hasPrimary() {
    return !this.outage;
  }

  unreadiness() {
    return this.outage;
  }

  #stateOf({ key }) {
    if (!this.#rooms.has(key)) this.#rooms.set(key, { events: [], receipts: new Map(), first: 1 });
    return this.#rooms.get(key);
  }

  #commit({ room, author, id, sequence, parentId, flags, body: content, timestampUs }) {
    const state = this.#stateOf(room);
    const { events, receipts } = state;
    const body = typeof content === "string" ? toUtf8(content) : content;
    const key = `${sequence} ${author.name}`;
    const earlier = receipts.get(key);
    if (earlier) {
      const isSame = equalBytes(bodyOf(events[earlier.roomOp - 1].message), body);
      return isSame ? { ...earlier, isRepeat: true } : new ChatError("key_conflict", "key in use");
    }
    if (
      parentId &&
      !events.some(({ message }) => equalBytes(decodeMessage(message).id, parentId))
    ) {
      return new ChatError("not_found", "the parent is not in this room");
    }

    const roomOp = events.length + 1;
    const receipt = { id, roomOp, timestampUs: timestampUs ?? Date.now() * 1000, isRepeat: false };
    const message = encodeMessage({
      roomId: room.id,
      id,
      authorId: author.id,
      parentId: parentId ?? NO_ID,
      timestampUs: receipt.timestampUs,
      sequence,
      flags,
      body,
      prevHash: roomOp === 1 ? new Uint8Array(HASH_BYTES) : hashMessage(events.at(-1).message),
      author: author.name,
    });
    if (!isUuid(room.name)) state.name = room.name;
    events.push({ roomOp, message });
    receipts.set(key, receipt);
    this.watchers.get(room.key)?.onEvents([{ roomOp, message }]);
    return receipt;
  }
}
