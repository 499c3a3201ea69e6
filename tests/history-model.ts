// History as plain arrays: what snapshots are judged against.
import { expect } from "bun:test";
import { toUtf8 } from "../net/bytes.ts";
import { hashMessage } from "../net/chain.ts";
import { NO_ID, vshardOf } from "../net/ids.ts";
import { decodeMessage, encodeMessage, Flag } from "../net/message.ts";
import { compareRooms } from "../storage/snapshot/format.ts";
import { Random } from "./sim/random.ts";

export const SEED = 0xc0ffee42;

function erased(message) {
  const fields = decodeMessage(message);
  return encodeMessage({
    ...fields,
    body: hashMessage(message),
    flags: fields.flags | Flag.erased,
  });
}

const hex = (event) => event && `${event.roomOp} ${event.message.toHex()}`;

/** A log whose op N is checkpoint N. Each room remembers its state at every checkpoint. */
export class Model {
  op = 0;
  rooms = [];
  /** By op: the erasure or trim that the checkpoint should be compacted for, if any. */
  compactions = [undefined];

  constructor(seed, roomCount = 6) {
    this.random = new Random(seed);
    while (this.rooms.length < roomCount) {
      const id = this.random.bytes(16);
      // Few vShards, so that rooms share them.
      if (vshardOf(id) % 512 !== 3) continue;
      const name = toUtf8(`room-${this.rooms.length}`);
      this.rooms.push({ id, name, events: [], erasedAt: new Map(), states: [undefined] });
    }
    this.rooms.sort((a, b) => compareRooms(a.id, b.id));
  }

  /** Makes `count` more checkpoints of random sends, replies, erasures and trims. */
  grow(count = 1, { eventsMax = 6, tombstones = true } = {}) {
    const { random } = this;
    for (let step = 0; step < count; step++) {
      const op = ++this.op;
      for (const room of this.rooms) {
        room.states[op] = room.states[op - 1];
        if (random.chance(0.4)) continue;
        let first = room.states[op]?.first ?? 1;
        for (let left = random.between(0, eventsMax); left > 0; left--) this.send(room, op);
        const head = room.events.length;
        for (let left = random.between(-2, 2); tombstones && left > 0 && head > 0; left--) {
          const roomOp = random.between(1, head);
          if (room.erasedAt.has(roomOp)) continue;
          room.erasedAt.set(roomOp, op);
          if (random.chance(0.1)) this.compactions[op] = { room, roomOp };
        }
        if (tombstones && random.chance(0.1)) first = random.between(first, head + 1);
        const headHash = head > 0 ? hashMessage(room.events.at(-1).message) : new Uint8Array(32);
        const attributes = random.bytes(random.between(0, 5));
        room.states[op] = { id: room.id, name: room.name, head, headHash, first, attributes };
      }
    }
    return this;
  }

  send(room, op) {
    const { random } = this;
    const { events } = room;
    const authorId = BigInt(random.between(1, 3));
    const parent = events.length > 0 && random.chance(0.4) && random.pick(events.slice(0, 4));
    const message = encodeMessage({
      roomId: room.id,
      id: random.bytes(16),
      authorId,
      parentId: parent ? decodeMessage(parent.message).id : NO_ID,
      timestampUs: op,
      sequence: BigInt(events.length),
      flags: 0,
      body: toUtf8(
        `secret ${room.id.toHex()} ${events.length + 1}.`.padEnd(random.between(0, 150)),
      ),
      prevHash: events.length > 0 ? hashMessage(events.at(-1).message) : new Uint8Array(32),
      author: String(authorId),
    });
    events.push({ message, loggedAtMs: 1_800_000_000_000 + op });
  }

  changes(afterOp, untilOp) {
    return this.rooms
      .filter((room) => room.states[afterOp] !== room.states[untilOp])
      .map((room) => {
        const base = room.states[afterOp]?.head ?? 0;
        const state = room.states[untilOp];
        const erasures = [...room.erasedAt].filter(([, op]) => op > afterOp && op <= untilOp);
        return {
          state,
          count: state.head - base,
          message: (index) => room.events[base + index].message,
          loggedAtMs: (index) => room.events[base + index].loggedAtMs,
          erasures: erasures.map(([roomOp]) => roomOp).sort((a, b) => a - b),
        };
      });
  }

  /** Asks `history` everything that can be asked, and compares it with the log up to `op`. */
  check(history, op = this.op) {
    const states = this.rooms.map((room) => room.states[op]).filter(Boolean);
    expect(history.rooms(undefined, 1000)).toEqual(states);
    for (const room of this.rooms) {
      const state = room.states[op];
      expect(history.room(room.id, 0)).toEqual(state);
      const later = states.filter((other) => compareRooms(other.id, room.id) > 0);
      expect(history.rooms(room.id, 2)).toEqual(later.slice(0, 2));
      const all = room.events.map(({ message }, index) => {
        const roomOp = index + 1;
        if (!state || roomOp < state.first || roomOp > state.head) return undefined;
        return { roomOp, message: room.erasedAt.get(roomOp) <= op ? erased(message) : message };
      });
      const kept = all.filter(Boolean);
      const middle = kept[kept.length >> 1]?.roomOp ?? 1;
      expect(history.events(room.id, 1, 1e6).map(hex)).toEqual(kept.map(hex));
      expect(history.loggedEvents(room.id, middle, 3)).toEqual(
        kept
          .filter((event) => event.roomOp >= middle && event.roomOp < middle + 3)
          .map((event) => ({ ...event, loggedAtMs: room.events[event.roomOp - 1].loggedAtMs })),
      );
      const messages = room.events.map((event) => event.message);
      expect(messages.map((m) => hex(history.findByKey(m, 0)))).toEqual(all.map(hex));
      expect(messages.map((m) => hex(history.findById(room.id, m, 16)))).toEqual(all.map(hex));
      for (const parent of messages.slice(0, 4)) {
        const { id } = decodeMessage(parent);
        const replies = kept.filter(
          (e) => decodeMessage(e.message).parentId.toHex() === id.toHex(),
        );
        expect(history.children(room.id, id, 0, 1e6).map(hex)).toEqual(replies.map(hex));
        const page = replies.filter((event) => event.roomOp > middle).slice(0, 2);
        expect(history.children(room.id, id, middle, 2).map(hex)).toEqual(page.map(hex));
      }
    }
  }
}
