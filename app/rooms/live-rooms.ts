// The rooms that have been written to lately. The rest are on disk only, and cost no memory.
import { equalRanges, NO_BYTES } from "../../net/bytes.ts";
import { vshardOf } from "../../net/ids.ts";
import { HASH_BYTES, ID_BYTES } from "../../net/message.ts";
import { hashId } from "../../storage/snapshot/hashing.ts";
import type { RoomState } from "../../storage/snapshot/history.ts";

/** Keeps map keys within the small integers that the engine does not box. */
const KEY_MASK = 0x3fff_ffff;

export class LiveRoom {
  readonly id: Uint8Array;
  readonly vshard: number;
  name: Uint8Array;
  /** The newest committed op. */
  head: number;
  first: number;
  attributes: Uint8Array;

  /** The newest op, counting those that the primary has prepared and not yet committed. */
  stagedHead: number;
  readonly stagedHash: Uint8Array;
  /** The tail's numbers for the room's newest events, up to `stagedHead`. */
  events: number[] = [];
  /** Erased ops that no snapshot knows of yet. */
  erasures: Set<number> | undefined;
  /** Those of them that were erased since the last checkpoint. */
  newErasures: number[] | undefined;
  /** Ops whose erasure is staged, each with the first log op that erases it. */
  stagedErasures: Map<number, number> | undefined;

  /** The number of the last checkpoint before it was used, and before it was changed. */
  usedAfter = 0;
  changedAfter = -1;
  /** The last log op that gave it events. */
  grownAtOp = 0;
  /** The last log op that copied into it from another group. */
  adoptedAtOp = 0;
  /** Stands for the period in which an observer last noted its state. */
  notedIn: object | undefined;
  /** Its vShard was dropped, or another object has taken its place. No later snapshot has it. */
  isVoid = false;
  /** The next room whose key in the table is the same. */
  next: LiveRoom | undefined;

  constructor(
    id: Uint8Array,
    readonly hash: number,
    stored: RoomState | undefined,
    /** No snapshot is known to have it yet. */
    public isNew = stored === undefined,
  ) {
    this.id = new Uint8Array(id);
    this.vshard = vshardOf(id);
    this.name = stored ? new Uint8Array(stored.name) : NO_BYTES;
    this.head = this.stagedHead = stored?.head ?? 0;
    this.first = stored?.first ?? 1;
    this.attributes = stored?.attributes.length ? new Uint8Array(stored.attributes) : NO_BYTES;
    this.stagedHash = new Uint8Array(HASH_BYTES);
    if (stored) this.stagedHash.set(stored.headHash);
  }

  erase(roomOp: number): void {
    if (this.erasures?.has(roomOp)) return;
    this.erasures ??= new Set();
    this.newErasures ??= [];
    this.erasures.add(roomOp);
    this.newErasures.push(roomOp);
  }

  /** The newest op that is no longer in the tail. */
  get archivedHead(): number {
    return this.stagedHead - this.events.length;
  }
}

/** Finds a room by the id in a buffer, without making a string of it. */
export class LiveRooms {
  readonly #byHash = new Map<number, LiveRoom>();
  readonly #byVshard = new Map<number, Set<LiveRoom>>();
  readonly #seed: number;

  /** Clients can choose room ids, so they must not be able to guess `seed`. */
  constructor(seed: number) {
    this.#seed = seed;
  }

  find(bytes: Uint8Array, at: number): LiveRoom | undefined {
    let room = this.#byHash.get(hashId(this.#seed, bytes, at) & KEY_MASK);
    while (room && !equalRanges(room.id, 0, bytes, at, ID_BYTES)) room = room.next;
    return room;
  }

  add(bytes: Uint8Array, at: number, stored: RoomState | undefined): LiveRoom {
    const hash = hashId(this.#seed, bytes, at);
    return this.link(new LiveRoom(bytes.subarray(at, at + ID_BYTES), hash, stored));
  }

  vshards(): Iterable<number> {
    return this.#byVshard.keys();
  }

  inVshard(vshard: number): LiveRoom[] {
    return [...(this.#byVshard.get(vshard) ?? [])];
  }

  keepOnly(isKept: (room: LiveRoom) => boolean): void {
    for (const rooms of this.#byVshard.values()) {
      for (const room of rooms) if (!isKept(room)) this.unlink(room);
    }
  }

  link(room: LiveRoom): LiveRoom {
    room.next = this.#byHash.get(room.hash & KEY_MASK);
    this.#byHash.set(room.hash & KEY_MASK, room);
    this.#byVshard.getOrInsertComputed(room.vshard, () => new Set()).add(room);
    return room;
  }

  unlink(room: LiveRoom): void {
    const key = room.hash & KEY_MASK;
    let before = this.#byHash.get(key);
    while (before && before !== room && before.next !== room) before = before.next;
    if (before && before !== room) before.next = room.next;
    else if (room.next) this.#byHash.set(key, room.next);
    else this.#byHash.delete(key);
    this.#byVshard.get(room.vshard)?.delete(room);
  }
}
