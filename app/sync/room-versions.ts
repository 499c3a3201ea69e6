// How rooms stood before they changed. Every busy room has several versions, so they are rows in
// byte arrays, chained from a hash table, and the garbage collector has no object to visit.
import { copyRange, equalRanges, NO_BYTES, readU32, writeU32 } from "../../net/bytes.ts";
import { layout, raw, u32 } from "../../net/layout.ts";
import { HASH_BYTES, ID_BYTES } from "../../net/message.ts";
import { readU48, u48, writeU48 } from "../../storage/snapshot/format.ts";
import { hashId } from "../../storage/snapshot/hashing.ts";
import type { RoomState } from "../../storage/snapshot/history.ts";

/** 36 MiB of rows: five versions each of 100,000 rooms. */
export const VERSIONS_MAX = 2 ** 19;

const CHAIN_COUNT = 2 ** 17;
const CHUNK_ROWS = 1024;
/** Rows are numbered from 1. */
const NONE = 0;
/** The period of a row that is not in use. */
const FREE = 0xffff_ffff;

const Row = layout("a room's version", {
  id: raw(ID_BYTES),
  period: u32,
  /** The next row in its chain, which is newer, or the next free row. */
  next: u32,
  head: u48,
  first: u48,
  /** Its attributes, by their place in a list. */
  policy: u32,
  headHash: raw(HASH_BYTES),
});
const { at: field } = Row;

/** All of a room's state that its records' ids depend on. */
export type Version = Omit<RoomState, "name">;

export class RoomVersions {
  count = 0;

  readonly #seed: number;
  readonly #chains = new Uint32Array(CHAIN_COUNT);
  readonly #chunks: Uint8Array[] = [];
  readonly #policies = [NO_BYTES];
  readonly #policyByHex = new Map<string, number>();
  #lastRow = NONE;
  #freeRow = NONE;

  /** Clients can choose room ids, so they must not be able to guess `seed`. */
  constructor(seed: number) {
    this.#seed = seed;
  }

  /** What counts against the bound. */
  get size(): number {
    return this.count + this.#policyByHex.size;
  }

  /** Adds a room's newest version, unless it has one of that period. */
  add(period: number, { id, head, first, attributes, headHash }: Version): void {
    const chain = this.#chainOf(id);
    let last = NONE;
    for (let row = this.#chains[chain] as number; row !== NONE; row = this.#get(row, field.next)) {
      if (this.#get(row, field.period) === period && this.#isOf(row, id)) return;
      last = row;
    }
    const row = this.#allocate();
    const bytes = this.#chunkOf(row);
    const at = offsetOf(row);
    copyRange(bytes, at + field.id, id, 0, ID_BYTES);
    writeU32(bytes, at + field.period, period);
    writeU32(bytes, at + field.next, NONE);
    writeU48(bytes, at + field.head, head);
    writeU48(bytes, at + field.first, first);
    writeU32(bytes, at + field.policy, this.#policyOf(attributes));
    copyRange(bytes, at + field.headHash, headHash, 0, HASH_BYTES);
    this.#link(chain, last, row);
  }

  /** The room's oldest version of `period` or later. */
  oldest(id: Uint8Array, period = 0): Version | undefined {
    const chain = this.#chainOf(id);
    for (let row = this.#chains[chain] as number; row !== NONE; row = this.#get(row, field.next)) {
      if (this.#isOf(row, id) && this.#get(row, field.period) >= period) return this.#read(row);
    }
    return undefined;
  }

  /** Drops the room's versions of before `period`, but for the `spared` oldest. */
  drop(id: Uint8Array, period: number, spared = 0): void {
    const chain = this.#chainOf(id);
    let before = NONE;
    let seen = 0;
    for (let row = this.#chains[chain] as number; row !== NONE; ) {
      const next = this.#get(row, field.next);
      if (this.#isOf(row, id) && this.#get(row, field.period) < period && ++seen > spared) {
        this.#link(chain, before, next);
        this.#release(row);
      } else before = row;
      row = next;
    }
  }

  /** The rooms that have a version of before `period`. Later ones may come and go meanwhile. */
  *roomsBefore(period: number): Generator<Uint8Array> {
    for (let row = 1; row <= this.#lastRow; row++) {
      if (this.#get(row, field.period) < period) yield this.#idOf(row);
    }
  }

  /** Itself, or a smaller copy if nearly all of its rows are free. */
  shrunk(): RoomVersions {
    if (this.#lastRow + this.#policyByHex.size < CHUNK_ROWS + 32 * this.count) return this;
    const copy = new RoomVersions(this.#seed);
    for (const start of this.#chains) {
      for (let row = start; row !== NONE; row = this.#get(row, field.next)) {
        copy.add(this.#get(row, field.period), this.#read(row));
      }
    }
    return copy;
  }

  #allocate(): number {
    const row = this.#freeRow;
    this.count++;
    if (row !== NONE) {
      this.#freeRow = this.#get(row, field.next);
      return row;
    }
    if (this.#lastRow % CHUNK_ROWS === 0) {
      this.#chunks.push(new Uint8Array(CHUNK_ROWS * Row.sizeBytes));
    }
    return ++this.#lastRow;
  }

  #release(row: number): void {
    this.#set(row, field.period, FREE);
    this.#set(row, field.next, this.#freeRow);
    this.#freeRow = row;
    this.count--;
  }

  #link(chain: number, before: number, row: number): void {
    if (before === NONE) this.#chains[chain] = row;
    else this.#set(before, field.next, row);
  }

  #policyOf(attributes: Uint8Array): number {
    if (attributes.length === 0) return 0;
    const add = (): number => this.#policies.push(new Uint8Array(attributes)) - 1;
    return this.#policyByHex.getOrInsertComputed(attributes.toHex(), add);
  }

  #read(row: number): Version {
    const bytes = this.#chunkOf(row);
    const at = offsetOf(row);
    return {
      id: this.#idOf(row),
      head: readU48(bytes, at + field.head),
      first: readU48(bytes, at + field.first),
      attributes: this.#policies[this.#get(row, field.policy)] as Uint8Array,
      headHash: bytes.slice(at + field.headHash, at + field.headHash + HASH_BYTES),
    };
  }

  #idOf(row: number): Uint8Array {
    const at = offsetOf(row) + field.id;
    return this.#chunkOf(row).slice(at, at + ID_BYTES);
  }

  #isOf(row: number, id: Uint8Array): boolean {
    return equalRanges(this.#chunkOf(row), offsetOf(row) + field.id, id, 0, ID_BYTES);
  }

  #get(row: number, at: number): number {
    return readU32(this.#chunkOf(row), offsetOf(row) + at);
  }

  #set(row: number, at: number, value: number): void {
    writeU32(this.#chunkOf(row), offsetOf(row) + at, value);
  }

  #chunkOf(row: number): Uint8Array {
    return this.#chunks[Math.floor((row - 1) / CHUNK_ROWS)] as Uint8Array;
  }

  #chainOf(id: Uint8Array): number {
    return hashId(this.#seed, id, 0) & (CHAIN_COUNT - 1);
  }
}

function offsetOf(row: number): number {
  return ((row - 1) % CHUNK_ROWS) * Row.sizeBytes;
}
