// The events since the last snapshot, with their three look-ups. They are numbered in log order and
// kept in rings of typed arrays: an object per event would keep the collector busier than the disk.
import { present } from "../../net/assert.ts";
import { NO_BYTES } from "../../net/bytes.ts";
import { hasParent, MessageHead, messageEnd } from "../../net/message.ts";
import { hashId, hashKey } from "../../storage/snapshot/hashing.ts";
import type { LiveRoom } from "./live-rooms.ts";

const FIRST_CAPACITY = 64;

/** A hash table of event numbers. Chains run newest first, so dropping old events needs no work. */
class Chains {
  readonly #buckets: Float64Array;
  readonly #older: Float64Array;
  readonly #hashes: Uint32Array;
  readonly #mask: number;

  constructor(capacity: number) {
    this.#buckets = new Float64Array(capacity);
    this.#older = new Float64Array(capacity);
    this.#hashes = new Uint32Array(capacity);
    this.#mask = capacity - 1;
  }

  add(event: number, hash: number): void {
    this.#hashes[event & this.#mask] = hash;
    this.#older[event & this.#mask] = this.#buckets[hash & this.#mask] as number;
    this.#buckets[hash & this.#mask] = event;
  }

  /** Undoes the latest `add`. */
  remove(event: number): void {
    const slot = event & this.#mask;
    this.#buckets[(this.#hashes[slot] as number) & this.#mask] = this.#older[slot] as number;
  }

  /** The newest event with this hash that is older than `before`, or 0. */
  find(hash: number, oldest: number, before: number): number {
    const links = before === 0 ? this.#buckets : this.#older;
    let event = links[(before === 0 ? hash : before) & this.#mask] as number;
    while (event >= oldest && this.#hashes[event & this.#mask] !== hash) {
      event = this.#older[event & this.#mask] as number;
    }
    return event >= oldest ? event : 0;
  }
}

export type Lookup = "key" | "id" | "parent";

export class Tail {
  /** The oldest event's number. Numbers start at 1, so that 0 can mean none. */
  start = 1;
  /** The next event's number. */
  end = 1;

  #mask = FIRST_CAPACITY - 1;
  #buffers: Uint8Array[] = new Array(FIRST_CAPACITY).fill(NO_BYTES);
  #rooms: (LiveRoom | undefined)[] = new Array(FIRST_CAPACITY).fill(undefined);
  #offsets = new Uint32Array(FIRST_CAPACITY);
  #roomOps = new Float64Array(FIRST_CAPACITY);
  #loggedAtMs = new Float64Array(FIRST_CAPACITY);
  #byKey = new Chains(FIRST_CAPACITY);
  #byId = new Chains(FIRST_CAPACITY);
  #byParent = new Chains(FIRST_CAPACITY);

  /** Adds the compact Message at `at`, whose buffer must not change, and gives its number. */
  push(room: LiveRoom, roomOp: number, bytes: Uint8Array, at: number, loggedAtMs: number): number {
    if (this.end - this.start > this.#mask) this.#grow();
    const event = this.end++;
    const slot = event & this.#mask;
    this.#buffers[slot] = bytes;
    this.#rooms[slot] = room;
    this.#offsets[slot] = at;
    this.#roomOps[slot] = roomOp;
    this.#loggedAtMs[slot] = loggedAtMs;
    this.#byKey.add(event, hashKey(room.hash, bytes, at));
    this.#byId.add(event, hashId(room.hash, bytes, at + MessageHead.at.id));
    if (hasParent(bytes, at)) {
      this.#byParent.add(event, hashId(room.hash, bytes, at + MessageHead.at.parentId));
    }
    return event;
  }

  /** Takes back the newest event. */
  pop(): void {
    const event = --this.end;
    this.#byKey.remove(event);
    this.#byId.remove(event);
    if (hasParent(this.buffer(event), this.offset(event))) this.#byParent.remove(event);
    this.#clear(event);
  }

  dropBefore(event: number): void {
    while (this.start < event) this.#clear(this.start++);
  }

  /** The newest event under `hash`, or the next older than `before`; 0 if there is none. */
  find(lookup: Lookup, hash: number, before = 0): number {
    const chains = lookup === "key" ? this.#byKey : lookup === "id" ? this.#byId : this.#byParent;
    return chains.find(hash, this.start, before);
  }

  room(event: number): LiveRoom {
    return present(this.#rooms[event & this.#mask]);
  }

  roomOp(event: number): number {
    return this.#roomOps[event & this.#mask] as number;
  }

  loggedAtMs(event: number): number {
    return this.#loggedAtMs[event & this.#mask] as number;
  }

  buffer(event: number): Uint8Array {
    return this.#buffers[event & this.#mask] as Uint8Array;
  }

  offset(event: number): number {
    return this.#offsets[event & this.#mask] as number;
  }

  message(event: number): Uint8Array {
    const [bytes, at] = [this.buffer(event), this.offset(event)];
    return bytes.subarray(at, messageEnd(bytes, at));
  }

  #clear(event: number): void {
    this.#buffers[event & this.#mask] = NO_BYTES;
    this.#rooms[event & this.#mask] = undefined;
  }

  #grow(): void {
    const { start, end } = this;
    const [mask, buffers, rooms] = [this.#mask, this.#buffers, this.#rooms];
    const [offsets, roomOps, loggedAtMs] = [this.#offsets, this.#roomOps, this.#loggedAtMs];
    const capacity = 2 * (mask + 1);
    this.#mask = capacity - 1;
    this.#buffers = new Array(capacity).fill(NO_BYTES);
    this.#rooms = new Array(capacity).fill(undefined);
    this.#offsets = new Uint32Array(capacity);
    this.#roomOps = new Float64Array(capacity);
    this.#loggedAtMs = new Float64Array(capacity);
    this.#byKey = new Chains(capacity);
    this.#byId = new Chains(capacity);
    this.#byParent = new Chains(capacity);
    for (this.end = start; this.end < end; ) {
      const slot = this.end & mask;
      const [room, bytes] = [present(rooms[slot]), present(buffers[slot])];
      this.push(
        room,
        roomOps[slot] as number,
        bytes,
        offsets[slot] as number,
        loggedAtMs[slot] as number,
      );
    }
  }
}
