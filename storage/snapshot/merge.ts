// The content of one file from that of several neighbours: byte for byte what writing their whole
// range at once would give. It holds the directory of one vShard and a few windows on each input.
import { assert, present } from "../../net/assert.ts";
import { copyRange } from "../../net/bytes.ts";
import { ID_BYTES } from "../../net/message.ts";
import type { Task } from "../task.ts";
import { ContentBuilder } from "./content-builder.ts";
import type { ContentWriter } from "./content-writer.ts";
import { erasedForm } from "./erasure.ts";
import {
  compareIds,
  copyOut,
  directoryEntryAt,
  messageAt,
  readErasure,
  readRoom,
  readState,
  readU48,
  type Shard,
  Slot,
  type StoredRoom,
  slotAt,
  writeU48,
} from "./format.ts";
import { SCAN_BYTES, Scanner } from "./scanner.ts";
import type { SnapshotFile } from "./snapshot-file.ts";
import { DROPPED, OrdinalMap, TableCursor } from "./table-merge.ts";

const SLOTS_PER_STEP = 4096;
/** Erasing takes a hash and several copies: about as long as writing this much. */
const ERASURE_COST_BYTES = 1024;

interface Windows {
  readonly data: Scanner;
  readonly index: Scanner;
  /** Looks ahead at slots while `data` is among the Messages. */
  readonly slots: Scanner;
}

/** One input's rooms in one vShard, in order. */
class Input {
  /** The current room's id. */
  readonly id = new Uint8Array(ID_BYTES);
  readonly ordinals = new OrdinalMap();
  room: StoredRoom;
  #position = 0;

  constructor(
    readonly windows: Windows,
    readonly shard: Shard,
  ) {
    windows.index.limit = shard.indexEnd;
    this.room = this.#read();
  }

  advance(): boolean {
    if (++this.#position === this.shard.roomCount) return false;
    this.room = this.#read();
    return true;
  }

  #read(): StoredRoom {
    const { index, data } = this.windows;
    const entryAt = directoryEntryAt(this.shard, this.#position);
    const at = index.seek(entryAt, ID_BYTES);
    copyRange(this.id, 0, index.bytes, at, ID_BYTES);
    return readRoom(index, data, entryAt);
  }
}

/** Merges `files`, whose ranges follow one another. Damage in any of them throws. */
export function* mergeFiles(out: ContentWriter, files: readonly SnapshotFile[]): Task {
  const builder = new ContentBuilder(out);
  const sources = files.map((file) => {
    const scanner = (): Scanner => new Scanner(file, file.record.contentBytes);
    return { ...file.contents, windows: { data: scanner(), index: scanner(), slots: scanner() } };
  });
  const { seed } = present(sources[0], "a file to merge");
  assert(
    sources.every((source) => source.seed === seed),
    "a group's files share one seed",
  );
  const vshards = new Set(sources.flatMap(({ shards }) => [...shards.keys()]));
  for (const vshard of [...vshards].sort((a, b) => a - b)) {
    const clearedAt = sources.findLastIndex(({ shards }) => shards.get(vshard)?.isCleared);
    const inputs = sources.flatMap(({ shards, windows }, position) => {
      const shard = shards.get(vshard);
      return shard && position >= clearedAt ? [new Input(windows, shard)] : [];
    });
    for (const live = [...inputs]; live.length > 0; ) {
      const parts = atLeastRoom(live);
      yield* mergeRoom(out, builder, parts);
      for (const part of parts) if (!part.advance()) live.splice(live.indexOf(part), 1);
    }
    yield* builder.endShard(vshard, clearedAt >= 0, (table) =>
      inputs.map(
        (input) => new TableCursor(input.windows.index, input.shard[table], input.ordinals),
      ),
    );
  }
  yield* builder.end(seed);
}

/** The inputs whose current room comes first, oldest first. */
function atLeastRoom(inputs: readonly Input[]): Input[] {
  let least: Input[] = [];
  for (const input of inputs) {
    const order = least[0] ? compareIds(input.id, 0, least[0].id, 0) : -1;
    if (order < 0) least = [input];
    else if (order === 0) least.push(input);
  }
  return least;
}

function erasuresOf(parts: readonly Input[]): number[] {
  const ops: number[] = [];
  for (const { room, windows } of parts) {
    for (let i = 0; i < room.erasureCount; i++) ops.push(readErasure(windows.data, room, i));
  }
  return ops.length > 1 ? [...new Set(ops)].sort((a, b) => a - b) : ops;
}

/** Events of one input that all move by the same distance. */
interface Stretch {
  readonly part: Input;
  readonly fromOp: number;
  readonly untilOp: number;
  /** What to add to each slot's `end`. */
  readonly shift: number;
}

function* mergeRoom(out: ContentWriter, builder: ContentBuilder, parts: readonly Input[]): Task {
  const { base } = present(parts[0]).room;
  const newest = present(parts.at(-1));
  const erasures = erasuresOf(parts);
  const state = readState(newest.windows.data, newest.room, newest.id);
  const ordinal = builder.beginRoom(state, base, erasures);
  const firstStored = Math.max(base + 1, state.first);
  const messagesAt = out.offset;
  const stretches: Stretch[] = [];
  let op = firstStored;
  let nextErasure = 0;

  for (const part of parts) {
    const { room, ordinals } = part;
    const { data, slots } = part.windows;
    if (room.firstStored > room.head) continue;
    assert(op >= room.firstStored, "a room's events leave no gap between files");
    if (op > room.firstStored) ordinals.addRange(room.ordinal, DROPPED);
    if (op > room.head) continue;
    ordinals.addRange(room.ordinal + op - room.firstStored, ordinal + op - firstStored);

    // Each turn copies a stretch in bulk, and rewrites its first event if that is erased.
    for (let at = messageAt(data, room, op); op <= room.head; ) {
      while ((erasures[nextErasure] ?? op) < op) nextErasure++;
      if (erasures[nextErasure] === op) {
        const end = messageAt(slots, room, op + 1);
        out.pending.append(erasedForm(copyOut(data, at, end - at)));
        out.charge(ERASURE_COST_BYTES);
        at = end;
        nextErasure++;
      }
      const untilOp = Math.min(room.head + 1, erasures[nextErasure] ?? room.head + 1);
      const shift = out.offset - messagesAt - (at - room.messagesAt);
      stretches.push({ part, fromOp: op, untilOp, shift });
      const end = messageAt(slots, room, untilOp);
      do {
        const length = Math.min(SCAN_BYTES, end - at);
        const from = data.seek(at, length);
        out.pending.append(data.bytes.subarray(from, from + length));
        at += length;
        if (out.isDue) yield* out.flush();
      } while (at < end);
      op = untilOp;
    }
  }
  assert(op === state.head + 1, "a room's events reach its head");

  builder.beginSlots();
  for (const stretch of stretches) {
    for (let from = stretch.fromOp; from < stretch.untilOp; from += SLOTS_PER_STEP) {
      copySlots(out, stretch, from, Math.min(SLOTS_PER_STEP, stretch.untilOp - from));
      if (out.isDue) yield* out.flush();
    }
  }
  if (out.isDue) yield* out.flush();
}

function copySlots(out: ContentWriter, stretch: Stretch, fromOp: number, count: number): void {
  const { room, windows } = stretch.part;
  const length = count * Slot.sizeBytes;
  const from = windows.data.seek(slotAt(room, fromOp), length);
  const to = out.pending.reserve(length);
  const { bytes } = out.pending;
  copyRange(bytes, to, windows.data.bytes, from, length);
  for (let at = to + Slot.at.end; at < to + length; at += Slot.sizeBytes) {
    writeU48(bytes, at, readU48(bytes, at) + stretch.shift);
  }
}
