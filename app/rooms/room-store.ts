// Every room of a group: the tail in memory, over the history on disk.
// A read that meets damage throws a `DamageError`, having changed nothing.
import { assert, present } from "../../net/assert.ts";
import { copyRange, equalRanges, NO_BYTES, readU8 } from "../../net/bytes.ts";
import { hashMessageInto } from "../../net/chain.ts";
import { formatUuid, vshardOf } from "../../net/ids.ts";
import {
  authorAt,
  HASH_BYTES,
  ID_BYTES,
  MessageHead,
  messageEnd,
  prevHashAt,
} from "../../net/message.ts";
import { erasedForm } from "../../storage/snapshot/erasure.ts";
import { compareIds } from "../../storage/snapshot/format.ts";
import { hashId, hashKey } from "../../storage/snapshot/hashing.ts";
import type {
  History,
  LoggedEvent,
  RoomEvent,
  RoomState,
  VshardSize,
} from "../../storage/snapshot/history.ts";
import { Holdings, holdingRoomId, type IsFounder, isHoldingRoom, readHolding } from "./holding.ts";
import { type LiveRoom, LiveRooms } from "./live-rooms.ts";
import { StoredHistory } from "./stored-history.ts";
import { Tail } from "./tail.ts";

/** A room as of the last applied entry. */
export type RoomFacts = Omit<RoomState, "headHash">;

/** Hears of commits as they happen. It runs on the send path, and must not throw. */
export interface StoreObserver {
  /** `lastUs` is the time of the entry before. */
  beforeEntry?(op: number, lastUs: number, timestampUs: number): void;
  /** What `stateOf` gives for the room is about to change. */
  beforeChange(room: LiveRoom): void;
}

/** A room stays in memory for this many checkpoints after its last use. */
const IDLE_CHECKPOINTS = 5;

const { at: field } = MessageHead;

export class RoomStore {
  readonly tail = new Tail();
  readonly live: LiveRooms;
  readonly stored: StoredHistory;
  readonly holdings: Holdings;
  /** How many checkpoints have been applied since the store was made. */
  checkpoints = 0;
  /** How many of them the history on disk covers. */
  #archived = 0;
  observers: readonly StoreObserver[] = [];

  constructor(archive: { readonly history: History }, seed: number, isFounder: IsFounder) {
    this.stored = new StoredHistory(archive);
    this.live = new LiveRooms(seed, this.tail);
    this.holdings = new Holdings((vshard) =>
      readHolding(this.facts(holdingRoomId(vshard))?.attributes, isFounder(vshard)),
    );
  }

  observe(observer: StoreObserver): void {
    this.observers = [...this.observers, observer];
  }

  unobserve(observer: StoreObserver): void {
    this.observers = this.observers.filter((other) => other !== observer);
  }

  beforeChange(room: LiveRoom): void {
    for (const observer of this.observers) observer.beforeChange(room);
  }

  /** The room whose id is at `at`, brought into memory so that it can be written to. */
  open(bytes: Uint8Array, at: number): LiveRoom {
    const room =
      this.live.find(bytes, at) ??
      this.live.add(bytes, at, this.stored.ofRoom(bytes, at).room(bytes, at));
    room.usedAfter = this.checkpoints;
    return room;
  }

  /** History has come to cover one more checkpoint. */
  onArchived(): void {
    this.stored.onArchived(++this.#archived);
    this.live.beginSweep();
    this.dropIdleRooms();
  }

  /** Lets a few of the rooms that have gone unused leave memory. Call it often. */
  dropIdleRooms(): void {
    this.live.sweep(
      (room) =>
        room.usedAfter < this.checkpoints - IDLE_CHECKPOINTS &&
        room.changedAfter < this.#archived &&
        room.events.length === 0,
    );
  }

  /** Adds the compact Message at `at` to the room. Readers see it once `room.head` has risen. */
  stage(room: LiveRoom, roomOp: number, bytes: Uint8Array, at: number, loggedAtMs: number): void {
    const isChained = equalRanges(bytes, prevHashAt(bytes, at), room.bytes, 0, HASH_BYTES);
    if (!isChained || roomOp !== room.stagedHead + 1) {
      assert(false, `op ${roomOp} of room ${formatUuid(room.id)} continues its hash chain`);
    }
    const message = bytes.subarray(at, messageEnd(bytes, at));
    hashMessageInto(message, room.bytes);
    room.stagedHead = roomOp;
    room.events.push(this.tail.push(room, roomOp, message, loggedAtMs));
  }

  /** Takes back staged events until the tail ends at `end`. */
  unstage(end: number): void {
    const { tail } = this;
    while (tail.end > end) {
      const room = tail.room(tail.end - 1);
      const message = tail.view(tail.end - 1);
      copyRange(room.bytes, 0, message, prevHashAt(message), HASH_BYTES);
      room.stagedHead--;
      room.events.pop();
      tail.pop();
    }
  }

  facts(roomId: Uint8Array): RoomFacts | undefined {
    return this.live.find(roomId, 0) ?? this.stored.ofRoom(roomId).room(roomId, 0);
  }

  /** The room as of now, which later commits leave as it is. One that does not exist is empty. */
  stateOf(roomId: Uint8Array): RoomState {
    const room = this.live.find(roomId, 0);
    if (!room) return this.stored.ofRoom(roomId).room(roomId, 0) ?? emptyRoom(roomId);
    const { id, name, head, first, attributes } = room;
    return { id, name, head, first, attributes, headHash: this.#headHashOf(room) };
  }

  /** The rooms of the vShards that the group owns, in file order. Some may have no events. */
  list(afterId: Uint8Array | undefined, limit: number): RoomFacts[] {
    const from = afterId ? vshardOf(afterId) : 0;
    const rooms: RoomFacts[] = [];
    for (const vshard of this.vshards()) {
      if (vshard < from || rooms.length >= limit || !this.holdings.owns(vshard)) continue;
      const found = this.roomsIn(
        vshard,
        vshard === from ? afterId : undefined,
        limit - rooms.length,
      );
      rooms.push(...found);
    }
    return rooms;
  }

  /** In rising order, every vShard that has rooms or has been handed over. */
  vshards(): Uint16Array {
    const vshards = this.stored.vshards();
    for (const vshard of this.live.vshards()) vshards.add(vshard);
    return Uint16Array.from(vshards).sort();
  }

  /** One vShard's rooms past `afterId`, whether the group owns it or not. */
  roomsIn(vshard: number, afterId: Uint8Array | undefined, limit: number): RoomFacts[] {
    // One more, since the holding room may be among them.
    const stored = this.stored.of(vshard).roomsIn(vshard, afterId, limit + 1);
    const rooms = new Set<RoomFacts>(stored.map((room) => this.live.find(room.id, 0) ?? room));
    for (const room of this.live.inVshard(vshard)) {
      if (!afterId || compareIds(room.id, 0, afterId, 0) > 0) rooms.add(room);
    }
    return [...rooms]
      .filter(({ id }) => !isHoldingRoom(id))
      .sort((a, b) => compareIds(a.id, 0, b.id, 0))
      .slice(0, limit);
  }

  /** Of a room's events in memory, each is taken to be as large as the newest. */
  sizeOf(vshard: number): VshardSize {
    let { events, bytes } = this.stored.of(vshard).sizeOf(vshard);
    for (const room of this.live.inVshard(vshard)) {
      const newest = room.events.at(-1);
      events += room.events.length;
      if (newest !== undefined) bytes += room.events.length * this.tail.view(newest).length;
    }
    return { events, bytes };
  }

  /** Forgets every room of the vShard but its holding room. Nothing of theirs may be staged. */
  clear(vshard: number): void {
    this.stored.clear(vshard, this.checkpoints);
    for (const room of this.live.inVshard(vshard)) {
      if (isHoldingRoom(room.id)) continue;
      room.voidAfter = this.checkpoints;
      this.live.unlink(room);
    }
  }

  /** Up to `limit` events from `fromOp`, which is at least `first`. By default, committed ones. */
  events(facts: RoomFacts, fromOp: number, limit: number, head = facts.head): RoomEvent[] {
    const room = this.live.find(facts.id, 0);
    const endOp = Math.min(head + 1, fromOp + limit);
    const storedCount = Math.min(endOp, (room?.archivedHead ?? facts.head) + 1) - fromOp;
    const events =
      storedCount > 0 ? this.stored.ofRoom(facts.id).events(facts.id, fromOp, storedCount) : [];
    if (!room) return events;
    for (let roomOp = fromOp + events.length; roomOp < endOp; roomOp++) {
      const event = present(room.events[roomOp - room.archivedHead - 1]);
      events.push({ roomOp, message: this.tail.message(event) });
    }
    return room.erasures ? events.map((event) => visible(room, event)) : events;
  }

  /** Like `events`, with the time at which each entered the log. */
  loggedEvents(facts: RoomFacts, fromOp: number, limit: number): LoggedEvent[] {
    const room = this.live.find(facts.id, 0);
    const endOp = Math.min(facts.head + 1, fromOp + limit);
    const storedCount = Math.min(endOp, (room?.archivedHead ?? facts.head) + 1) - fromOp;
    const history = this.stored.ofRoom(facts.id);
    const events = storedCount > 0 ? history.loggedEvents(facts.id, fromOp, storedCount) : [];
    if (!room) return events;
    for (let roomOp = fromOp + events.length; roomOp < endOp; roomOp++) {
      const event = present(room.events[roomOp - room.archivedHead - 1]);
      const loggedAtMs = this.tail.loggedAtMs(event);
      events.push({ roomOp, message: this.tail.message(event), loggedAtMs });
    }
    return room.erasures ? events.map((event) => ({ ...event, ...visible(room, event) })) : events;
  }

  /** The hash of the room's newest committed event. */
  headHash({ id }: RoomFacts): Uint8Array {
    return this.stateOf(id).headHash;
  }

  #headHashOf(room: LiveRoom): Uint8Array {
    const next = room.events[room.head - room.archivedHead];
    if (next === undefined) return room.stagedHash;
    const message = this.tail.view(next);
    return message.slice(prevHashAt(message), authorAt(message));
  }

  /** The retained event, staged or not, with the author and key of the Message at `at`. */
  findByKey(room: LiveRoom, bytes: Uint8Array, at: number): RoomEvent | undefined {
    const { tail } = this;
    const hash = hashKey(room.hash, bytes, at);
    for (let event = tail.find("key", hash); event !== 0; event = tail.find("key", hash, event)) {
      if (
        tail.room(event) === room &&
        hasSameKey(tail.buffer(event), tail.offset(event), bytes, at)
      ) {
        return retained(room, this.#tailEvent(event));
      }
    }
    if (room.archivedHead < room.first) return undefined;
    return retained(room, this.stored.ofRoom(bytes, at).findByKey(bytes, at));
  }

  /** The newest retained event up to `head`, by default staged ones too, whose id is at `at`. */
  findById(facts: RoomFacts, bytes: Uint8Array, at: number, head?: number): RoomEvent | undefined {
    const room = this.live.find(facts.id, 0);
    if (!room) return this.stored.ofRoom(facts.id).findById(facts.id, bytes, at);
    for (const event of this.#inTail(room, "id", bytes, at)) {
      if (this.tail.roomOp(event) > (head ?? room.stagedHead)) continue;
      return retained(room, this.#tailEvent(event));
    }
    if (room.archivedHead < room.first) return undefined;
    return retained(room, this.stored.ofRoom(room.id).findById(room.id, bytes, at));
  }

  /** Retained events past `afterOp`, staged or not, whose parent is `parentId`, oldest first. */
  children(facts: RoomFacts, parentId: Uint8Array, afterOp: number, limit: number): RoomEvent[] {
    const pastOp = Math.max(afterOp, facts.first - 1);
    const stored = this.stored.ofRoom(facts.id).children(facts.id, parentId, pastOp, limit);
    const room = this.live.find(facts.id, 0);
    if (!room) return stored;
    const recent: number[] = [];
    for (const event of stored.length < limit ? this.#inTail(room, "parent", parentId, 0) : []) {
      if (this.tail.roomOp(event) <= pastOp) break;
      recent.push(event);
    }
    const oldest = recent.reverse().slice(0, limit - stored.length);
    const events = [...stored, ...oldest.map((event) => this.#tailEvent(event))];
    return events.map((event) => visible(room, event));
  }

  /** The tail's numbers for the matching events, newest first, found as they are asked for. */
  *#inTail(
    room: LiveRoom,
    lookup: "id" | "parent",
    bytes: Uint8Array,
    at: number,
  ): Generator<number> {
    const { tail } = this;
    const hash = hashId(room.hash, bytes, at);
    const fieldAt = lookup === "id" ? field.id : field.parentId;
    for (let event = tail.find(lookup, hash); event !== 0; event = tail.find(lookup, hash, event)) {
      if (tail.room(event) !== room) continue;
      const foundAt = tail.offset(event) + fieldAt;
      if (equalRanges(tail.buffer(event), foundAt, bytes, at, ID_BYTES)) yield event;
    }
  }

  #tailEvent(event: number): RoomEvent {
    return { roomOp: this.tail.roomOp(event), message: this.tail.message(event) };
  }
}

function emptyRoom(id: Uint8Array): RoomState {
  const headHash = new Uint8Array(HASH_BYTES);
  return { id, name: NO_BYTES, head: 0, headHash, first: 1, attributes: NO_BYTES };
}

function hasSameKey(a: Uint8Array, aAt: number, b: Uint8Array, bAt: number): boolean {
  const author = authorAt(a, aAt);
  return (
    equalRanges(a, aAt + field.sequence, b, bAt + field.sequence, 8) &&
    equalRanges(a, author, b, authorAt(b, bAt), 1 + readU8(a, author))
  );
}

function retained(room: LiveRoom, event: RoomEvent | undefined): RoomEvent | undefined {
  return event && event.roomOp >= room.first ? visible(room, event) : undefined;
}

function visible(room: LiveRoom, event: RoomEvent): RoomEvent {
  if (!room.erasures?.has(event.roomOp)) return event;
  return { roomOp: event.roomOp, message: erasedForm(event.message) };
}
