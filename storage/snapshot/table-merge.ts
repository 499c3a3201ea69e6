// Merges sorted runs of table entries, with no object for each entry.
import { readU32, writeU32 } from "../../net/bytes.ts";
import type { ByteList } from "../byte-list.ts";
import type { Task } from "../task.ts";
import type { ContentWriter } from "./content-writer.ts";
import { endOf, type Table, TableEntry, type Window } from "./format.ts";

/** What sorting, merging or filtering an entry costs, in bytes that take as long to write. */
export const ENTRY_COST_BYTES = 12;
export const DROPPED = -1;

const ENTRIES_PER_STEP = 1024;
const { sizeBytes: ENTRY_BYTES } = TableEntry;
const { hash: HASH_AT, ordinal: ORDINAL_AT } = TableEntry.at;

/** Maps an input's ordinals to the output's. A room's events move together, so it holds ranges. */
export class OrdinalMap {
  readonly #starts: number[] = [];
  readonly #targets: number[] = [];

  /** Ordinals from `start` up to the next range's go to `target` onwards, or are `DROPPED`. */
  addRange(start: number, target: number): void {
    this.#starts.push(start);
    this.#targets.push(target);
  }

  map(ordinal: number): number {
    const starts = this.#starts;
    let low = 0;
    for (let count = starts.length; count > 1; ) {
      const half = count >>> 1;
      if ((starts[low + half] as number) <= ordinal) low += half;
      count -= half;
    }
    const target = this.#targets[low] as number;
    return target === DROPPED ? DROPPED : target + ordinal - (starts[low] as number);
  }
}

/** A position in a sorted run. It needs `window` to itself. */
export class TableCursor {
  hash = 0;
  ordinal = 0;
  readonly #window: Window;
  readonly #ordinals: OrdinalMap | undefined;
  readonly #end: number;
  #next: number;

  constructor(window: Window, table: Table, ordinals?: OrdinalMap) {
    this.#window = window;
    this.#ordinals = ordinals;
    this.#next = table.at;
    this.#end = endOf(table);
  }

  /** Loads the next entry, if there is one. */
  advance(): boolean {
    if (this.#next === this.#end) return false;
    const at = this.#window.seek(this.#next, ENTRY_BYTES);
    const { bytes } = this.#window;
    const ordinal = readU32(bytes, at + ORDINAL_AT);
    this.hash = readU32(bytes, at + HASH_AT);
    this.ordinal = this.#ordinals ? this.#ordinals.map(ordinal) : ordinal;
    this.#next += ENTRY_BYTES;
    return true;
  }
}

export function addEntry(list: ByteList, hash: number, ordinal: number): void {
  const at = list.reserve(ENTRY_BYTES);
  writeU32(list.bytes, at + ORDINAL_AT, ordinal);
  writeU32(list.bytes, at + HASH_AT, hash);
}

/** Writes one sorted table, and gives its number of entries. */
export function* mergeTables(out: ContentWriter, runs: TableCursor[]): Task<number> {
  const start = out.offset;
  const live = runs.filter((run) => run.advance());
  while (live.length > 0) {
    out.charge(mergeSome(out.pending, live) * ENTRY_COST_BYTES);
    if (out.isDue) yield* out.flush();
  }
  return (out.offset - start) / ENTRY_BYTES;
}

/** With about eight runs, looking at each is faster than a heap. */
function mergeSome(list: ByteList, live: TableCursor[]): number {
  let count = 0;
  for (; count < ENTRIES_PER_STEP && live.length > 0; count++) {
    let least = live[0] as TableCursor;
    for (let i = 1; i < live.length; i++) {
      const run = live[i] as TableCursor;
      if (run.hash < least.hash || (run.hash === least.hash && run.ordinal < least.ordinal)) {
        least = run;
      }
    }
    if (least.ordinal !== DROPPED) addEntry(list, least.hash, least.ordinal);
    if (!least.advance()) live.splice(live.indexOf(least), 1);
  }
  return count;
}
