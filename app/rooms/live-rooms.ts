// The rooms that have been written to lately. The rest are on disk only, and cost no memory.
import { concatBytes, equalRanges, NO_BYTES } from "../../net/bytes.ts";
import { VSHARD_COUNT, vshardOf } from "../../net/ids.ts";
import { HASH_BYTES, ID_BYTES } from "../../net/message.ts";
import { compareIds } from "../../storage/snapshot/format.ts";
import { hashId } from "../../storage/snapshot/hashing.ts";
import type { RoomState } from "../../storage/snapshot/history.ts";
import type { EventRange } from "./tail-index.ts";

/** Keeps hashes within the small integers that the engine does not box. */
const KEY_MASK = 0x3fff_ffff;
const NEVER = 2 ** 31 - 1;
const ROOMS_PER_SWEEP_STEP = 512;
/** Most rooms that a step visits stay, so it must visit many to keep up with those that come. */
const ROOMS_PER_ADDITION = 8;
const NO_HASH = new Uint8Array(HASH_BYTES);
const ID_AT = HASH_BYTES;
const NAME_AT = ID_AT + ID_BYTES;

export class LiveRoom {
  /**
   * The hash of the event at `stagedHead`, the id and the name. They share an array, since each one
   * costs more than its bytes and a node may hold a hundred thousand rooms.
   */
  bytes: Uint8Array;
  readonly vshard: number;
  /** The newest committed op. */
  head: number;
  first: number;
  attributes: Uint8Array;

  /** The newest op, counting those that the primary has prepared and not yet committed. */
  stagedHead: number;
  /** Erased ops that no snapshot knows of yet. */
  erasures: Set<number> | undefined;
  /** Ops whose erasure is staged, each with the first log op that erases it. */
  stagedErasures: Map<number, number> | undefined;

  /** How many checkpoints there had been when it was last used, and last changed. */
  usedAfter = 0;
  changedAfter = -1;
  /** The same for when its vShard was dropped, or another object took its place. */
  voidAfter = NEVER;
  /** The last log op that gave it events. */
  grownAtOp = 0;
  /** The last log op that copied into it from another group. */
  adoptedAtOp = 0;
  /** Stands for the period in which an observer last noted its state. */
  notedIn: object | undefined;
  /** The next room of its vShard with the same hash. */
  next: LiveRoom | undefined;

  readonly #tail: EventRange;
  #events: number[] = [];

  constructor(
    id: Uint8Array,
    readonly hash: number,
    stored: RoomState | undefined,
    tail: EventRange,
  ) {
    this.bytes = concatBytes([stored?.headHash ?? NO_HASH, id, stored?.name ?? NO_BYTES]);
    this.vshard = vshardOf(id);
    this.head = this.stagedHead = stored?.head ?? 0;
    this.first = stored?.first ?? 1;
    this.attributes = stored?.attributes.length ? new Uint8Array(stored.attributes) : NO_BYTES;
    this.#tail = tail;
  }

  /** These three are copies. */
  get stagedHash(): Uint8Array {
    return this.bytes.slice(0, ID_AT);
  }

  get id(): Uint8Array {
    return this.bytes.slice(ID_AT, NAME_AT);
  }

  get name(): Uint8Array {
    return this.bytes.slice(NAME_AT);
  }

  /** Keeps a copy. */
  set name(name: Uint8Array) {
    this.bytes = concatBytes([this.bytes.slice(0, NAME_AT), name]);
  }

  get isNamed(): boolean {
    return this.bytes.length > NAME_AT;
  }

  /** The order of two rooms of one vShard in a file. */
  static compare(a: LiveRoom, b: LiveRoom): number {
    return compareIds(a.bytes, ID_AT, b.bytes, ID_AT);
  }

  /** The tail's numbers for the room's newest events, up to `stagedHead`. */
  get events(): number[] {
    const events = this.#events;
    const { start } = this.#tail;
    // A snapshot takes events out of the tail without a visit to each room.
    if (events.length > 0 && (events[0] as number) < start) {
      events.splice(0, events.findLastIndex((event) => event < start) + 1);
    }
    return events;
  }

  /** The newest op that is no longer in the tail. */
  get archivedHead(): number {
    return this.stagedHead - this.events.length;
  }
}

/** Finds a room by the id in a buffer, without making a string of it. */
export class LiveRooms {
  /** For each vShard, its rooms by hash. */
  readonly #tables: (Map<number, LiveRoom> | undefined)[] = new Array(VSHARD_COUNT).fill(undefined);
  readonly #seed: number;
  readonly #tail: EventRange;
  #sweptVshard = 0;
  #unsweptCount = 0;
  #addedSinceStep = 0;

  /** Clients can choose room ids, so they must not be able to guess `seed`. */
  constructor(seed: number, tail: EventRange) {
    this.#seed = seed;
    this.#tail = tail;
  }

  find(bytes: Uint8Array, at: number): LiveRoom | undefined {
    let room = this.#tables[vshardOf(bytes, at)]?.get(hashId(this.#seed, bytes, at) & KEY_MASK);
    while (room && !equalRanges(room.bytes, ID_AT, bytes, at, ID_BYTES)) room = room.next;
    return room;
  }

  add(bytes: Uint8Array, at: number, stored: RoomState | undefined): LiveRoom {
    const hash = hashId(this.#seed, bytes, at) & KEY_MASK;
    this.#addedSinceStep++;
    return this.link(new LiveRoom(bytes.subarray(at, at + ID_BYTES), hash, stored, this.#tail));
  }

  vshards(): number[] {
    return this.#tables.flatMap((table, vshard) => (table ? [vshard] : []));
  }

  inVshard(vshard: number): LiveRoom[] {
    const rooms: LiveRoom[] = [];
    for (const first of this.#tables[vshard]?.values() ?? []) {
      for (let room: LiveRoom | undefined = first; room; room = room.next) rooms.push(room);
    }
    return rooms;
  }

  /** Has `sweep` go once round all the rooms, from where it is. */
  beginSweep(): void {
    this.#unsweptCount = VSHARD_COUNT;
  }

  /** Takes one short step, if a round is under way. */
  sweep(isIdle: (room: LiveRoom) => boolean): void {
    const countMax = ROOMS_PER_SWEEP_STEP + ROOMS_PER_ADDITION * this.#addedSinceStep;
    this.#addedSinceStep = 0;
    for (let count = 0; count < countMax && this.#unsweptCount > 0; ) {
      this.#unsweptCount--;
      this.#sweptVshard = (this.#sweptVshard + 1) % VSHARD_COUNT;
      if (!this.#tables[this.#sweptVshard]) continue;
      const rooms = this.inVshard(this.#sweptVshard);
      for (const room of rooms) if (isIdle(room)) this.unlink(room);
      count += rooms.length;
    }
  }

  link(room: LiveRoom): LiveRoom {
    const table = this.#tables[room.vshard] ?? new Map();
    this.#tables[room.vshard] = table;
    room.next = table.get(room.hash);
    table.set(room.hash, room);
    return room;
  }

  unlink(room: LiveRoom): void {
    const table = this.#tables[room.vshard];
    let before = table?.get(room.hash);
    while (before && before !== room && before.next !== room) before = before.next;
    if (before && before !== room) before.next = room.next;
    else if (room.next) table?.set(room.hash, room.next);
    else table?.delete(room.hash);
  }
}
