// Searches within one file, through the block cache.
import { readU32 } from "../../net/bytes.ts";
import { vshardOf } from "../../net/ids.ts";
import { ID_BYTES } from "../../net/message.ts";
import {
  compareIds,
  copyOut,
  directoryEntryAt,
  readErasure,
  readRoom,
  type Shard,
  type StoredRoom,
  type Table,
  TableEntry,
  type TableName,
} from "./format.ts";
import { FILTER_LINE_BYTES, filterLineOf, lineMayHold } from "./hashing.ts";
import type { SnapshotFile } from "./snapshot-file.ts";

/** One room's part of one file. */
export interface RoomPart {
  readonly file: SnapshotFile;
  readonly shard: Shard;
  readonly room: StoredRoom;
}

/** The first position from `low` to `high` at which `isBefore` no longer holds. */
function bisect(low: number, high: number, isBefore: (position: number) => boolean): number {
  while (low < high) {
    const middle = Math.floor((low + high) / 2);
    if (isBefore(middle)) low = middle + 1;
    else high = middle;
  }
  return low;
}

function compareRoomAt(file: SnapshotFile, shard: Shard, position: number, id: Uint8Array): number {
  const at = file.seek(directoryEntryAt(shard, position), ID_BYTES);
  return compareIds(file.bytes, at, id, 0);
}

export function findPart(file: SnapshotFile, id: Uint8Array): RoomPart | undefined {
  const shard = file.contents.shards.get(vshardOf(id));
  if (!shard) return undefined;
  const position = bisect(0, shard.roomCount, (at) => compareRoomAt(file, shard, at, id) < 0);
  if (position === shard.roomCount || compareRoomAt(file, shard, position, id) !== 0) {
    return undefined;
  }
  return { file, shard, room: readRoom(file, file, directoryEntryAt(shard, position)) };
}

/** One vShard's rooms in the file, in order, starting after `afterId`. */
export function* roomsAfter(
  file: SnapshotFile,
  shard: Shard,
  afterId: Uint8Array | undefined,
): Generator<{ id: Uint8Array; entryAt: number }, undefined> {
  const from = afterId
    ? bisect(0, shard.roomCount, (at) => compareRoomAt(file, shard, at, afterId) <= 0)
    : 0;
  for (let position = from; position < shard.roomCount; position++) {
    const entryAt = directoryEntryAt(shard, position);
    yield { id: copyOut(file, entryAt, ID_BYTES), entryAt };
  }
}

/** False if the file surely has no key with this hash. It reads one line of one block. */
export function mayHoldKey(file: SnapshotFile, shard: Shard, hash: number): boolean {
  if (shard.filterLines === 0) return false;
  const lineAt = shard.filterAt + filterLineOf(hash, shard.filterLines) * FILTER_LINE_BYTES;
  const at = file.seek(lineAt, FILTER_LINE_BYTES);
  return lineMayHold(file.bytes, at, hash);
}

/** The erasures from `fromOp` to `untilOp`, both included, that the part aims at older files. */
export function erasuresBetween(part: RoomPart, fromOp: number, untilOp: number): number[] {
  const { file, room } = part;
  const ops: number[] = [];
  let position = bisect(0, room.erasureCount, (at) => readErasure(file, room, at) < fromOp);
  for (; position < room.erasureCount; position++) {
    const op = readErasure(file, room, position);
    if (op > untilOp) break;
    ops.push(op);
  }
  return ops;
}

/**
 * The ops of the part's events whose entry in the table has `hash`: rising from `fromOp` if `step`
 * is 1, and falling from it if `step` is -1.
 */
export function* opsWithHash(
  { file, shard, room }: RoomPart,
  name: TableName,
  hash: number,
  fromOp: number,
  step: 1 | -1,
): Generator<number> {
  const table = shard[name];
  if (table.count === 0 || room.firstStored > room.head) return;
  const toOrdinal = room.ordinal - room.firstStored;
  const start =
    step === 1
      ? findEntry(file, table, hash, Math.max(fromOp, room.firstStored) + toOrdinal)
      : findEntry(file, table, hash, Math.min(fromOp, room.head) + toOrdinal + 1) - 1;
  for (let position = start; position >= 0 && position < table.count; position += step) {
    if (fieldOf(file, table, position, TableEntry.at.hash) !== hash) return;
    const op = fieldOf(file, table, position, TableEntry.at.ordinal) - toOrdinal;
    if (op < room.firstStored || op > room.head) return;
    yield op;
  }
}

function fieldOf(file: SnapshotFile, table: Table, position: number, field: number): number {
  const at = file.seek(table.at + position * TableEntry.sizeBytes, TableEntry.sizeBytes);
  return readU32(file.bytes, at + field);
}

/**
 * The position of the first entry that is not before (`hash`, `ordinal`). Hashes are spread evenly,
 * so a guess from the value lands within a block or two in a table of any size.
 */
function findEntry(file: SnapshotFile, table: Table, hash: number, ordinal: number): number {
  const { count } = table;
  function isBefore(position: number): boolean {
    const found = fieldOf(file, table, position, TableEntry.at.hash);
    if (found !== hash) return found < hash;
    return fieldOf(file, table, position, TableEntry.at.ordinal) < ordinal;
  }

  let guess = Math.floor((hash / 2 ** 32) * count);
  for (let round = 0; round < 2; round++) {
    const error = (hash - fieldOf(file, table, guess, TableEntry.at.hash)) / 2 ** 32;
    guess = Math.max(0, Math.min(count - 1, guess + Math.round(error * count)));
  }
  let low = guess;
  for (let reach = 4; low > 0 && !isBefore(low); reach *= 2) low = Math.max(0, low - reach);
  let high = guess;
  for (let reach = 4; high < count && isBefore(high); reach *= 2) {
    high = Math.min(count, high + reach);
  }
  return bisect(low, high, isBefore);
}
