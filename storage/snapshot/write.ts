// The content of a new file, from what changed between two checkpoints.
import { assert } from "../../net/assert.ts";
import { vshardOf } from "../../net/ids.ts";
import { hasParent, MessageHead } from "../../net/message.ts";
import { ByteList } from "../byte-list.ts";
import type { Task } from "../task.ts";
import { ContentBuilder } from "./content-builder.ts";
import type { ContentWriter } from "./content-writer.ts";
import { erasedForm } from "./erasure.ts";
import { compareRooms, Slot, TableEntry, writeU48 } from "./format.ts";
import { hashId, hashKey } from "./hashing.ts";
import type { RoomChange } from "./history.ts";
import { addEntry, ENTRY_COST_BYTES, TableCursor } from "./table-merge.ts";

/** A run this long sorts in under a millisecond. */
const RUN_ENTRIES = 32 * 1024;
const RUN_BYTES = RUN_ENTRIES * TableEntry.sizeBytes;

/** One vShard's entries for one table, sorted a run at a time. */
class Runs {
  readonly #list = new ByteList();

  add(hash: number, ordinal: number): void {
    const list = this.#list;
    addEntry(list, hash, ordinal);
    if (list.length % RUN_BYTES === 0) this.#sort(list.length - RUN_BYTES);
  }

  /** Gives the runs, which are good until the next `add`, and starts afresh. */
  take(): TableCursor[] {
    const { bytes, length } = this.#list;
    this.#sort(length - (length % RUN_BYTES));
    this.#list.length = 0;
    const window = { bytes, seek: sameOffset };
    const cursors: TableCursor[] = [];
    for (let at = 0; at < length; at += RUN_BYTES) {
      const count = Math.min(RUN_BYTES, length - at) / TableEntry.sizeBytes;
      cursors.push(new TableCursor(window, { at, count }));
    }
    return cursors;
  }

  /** A native sort of the entries in place. Bun runs only on little-endian machines. */
  #sort(from: number): void {
    const count = (this.#list.length - from) / TableEntry.sizeBytes;
    if (count > 1) new BigUint64Array(this.#list.bytes.buffer, from, count).sort();
  }
}

function sameOffset(offset: number): number {
  return offset;
}

class RoomWriter {
  readonly builder: ContentBuilder;
  readonly #out: ContentWriter;
  readonly #tables = { keys: new Runs(), ids: new Runs(), parents: new Runs() };
  readonly #slots = new ByteList();
  #roomHash = 0;
  #ordinal = 0;
  #messagesAt = 0;
  #nextErasure = 0;

  constructor(out: ContentWriter) {
    this.#out = out;
    this.builder = new ContentBuilder(out);
  }

  *addRoom(change: RoomChange, seed: number): Task {
    const out = this.#out;
    const { state, count, erasures } = change;
    const base = state.head - count;
    this.#ordinal = this.builder.beginRoom(state, base, erasures);
    this.#roomHash = hashId(seed, state.id, 0);
    this.#messagesAt = out.offset;
    this.#nextErasure = 0;
    this.#slots.length = 0;
    for (let index = Math.max(0, state.first - base - 1); index < count; ) {
      index = this.#addEvents(change, base, index);
      if (out.isDue) yield* out.flush();
    }
    this.builder.beginSlots();
    yield* out.append(this.#slots.bytes.subarray(0, this.#slots.length));
    if (out.isDue) yield* out.flush();
  }

  endShard(vshard: number, cleared: ReadonlySet<number>): Task {
    return this.builder.endShard(vshard, cleared.has(vshard), (table) =>
      this.#tables[table].take(),
    );
  }

  /** Adds at least one event and stops when a wait is due. Gives the next index. */
  #addEvents(change: RoomChange, base: number, from: number): number {
    const out = this.#out;
    const slots = this.#slots;
    const { keys, ids, parents } = this.#tables;
    const roomHash = this.#roomHash;
    let index = from;
    do {
      const message = change.message(index);
      const isErased = this.#isErased(change.erasures, base + 1 + index);
      out.pending.append(isErased ? erasedForm(message) : message);
      const slot = slots.reserve(Slot.sizeBytes);
      writeU48(slots.bytes, slot + Slot.at.end, out.offset - this.#messagesAt);
      writeU48(slots.bytes, slot + Slot.at.loggedAtMs, change.loggedAtMs(index));
      const ordinal = this.#ordinal++;
      keys.add(hashKey(roomHash, message, 0), ordinal);
      ids.add(hashId(roomHash, message, MessageHead.at.id), ordinal);
      if (hasParent(message)) {
        parents.add(hashId(roomHash, message, MessageHead.at.parentId), ordinal);
      }
      out.charge(2 * ENTRY_COST_BYTES);
    } while (++index < change.count && !out.isDue);
    return index;
  }

  #isErased(erasures: readonly number[], roomOp: number): boolean {
    for (; this.#nextErasure < erasures.length; this.#nextErasure++) {
      const erased = erasures[this.#nextErasure] as number;
      if (erased >= roomOp) return erased === roomOp;
    }
    return false;
  }
}

/** Writes `rooms`, which come in the order of `compareRooms`. Each `cleared` vShard must have one. */
export function* writeRooms(
  out: ContentWriter,
  seed: number,
  rooms: Iterable<RoomChange>,
  cleared: ReadonlySet<number> = new Set(),
): Task {
  const writer = new RoomWriter(out);
  let previous: Uint8Array | undefined;
  for (const change of rooms) {
    const { id } = change.state;
    if (previous) {
      assert(compareRooms(previous, id) < 0, "rooms come in file order");
      if (vshardOf(previous) !== vshardOf(id)) {
        yield* writer.endShard(vshardOf(previous), cleared);
      }
    }
    yield* writer.addRoom(change, seed);
    previous = id;
  }
  if (previous) yield* writer.endShard(vshardOf(previous), cleared);
  yield* writer.builder.end(seed);
}
