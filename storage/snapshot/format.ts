// The content of a snapshot file: for each vShard its rooms and then its index, and at the end the
// filters, the vShard table and the footer. docs/snapshots.md has the picture.
import { readU8, readU16, readU32, writeU16, writeU32 } from "../../net/bytes.ts";
import { vshardOf } from "../../net/ids.ts";
import { type Field, layout, raw, u8, u16, u32, u64 } from "../../net/layout.ts";
import { HASH_BYTES, ID_BYTES } from "../../net/message.ts";
import { FILTER_LINE_BYTES, filterLineCount } from "./hashing.ts";
import type { RoomState } from "./history.ts";

export function readU48(bytes: Uint8Array, at: number): number {
  return readU32(bytes, at) + readU16(bytes, at + 4) * 2 ** 32;
}

export function writeU48(bytes: Uint8Array, at: number, value: number): void {
  writeU32(bytes, at, value >>> 0);
  writeU16(bytes, at + 4, Math.floor(value / 2 ** 32));
}

export const u48: Field<number> = { sizeBytes: 6, read: readU48, write: writeU48 };

/** Followed by the name, the attributes, the erasures (a u48 each), the section and the slots. */
export const RoomHeader = layout("a room header", {
  base: u48,
  head: u48,
  first: u48,
  headHash: raw(HASH_BYTES),
  erasureCount: u32,
  nameBytes: u8,
  attributeBytes: u8,
});

export const SECTION_MAGIC = 0x544947534e4150n;
export const SECTION_VERSION = 1;

/** Followed by the compact Messages. */
export const SectionHeader = layout("a room section", {
  magic: raw(8),
  version: u16,
  roomId: raw(ID_BYTES),
  op: u64,
  messageCount: u64,
});

/** One for each stored event. `end` counts from the section's first Message. */
export const Slot = layout("an event slot", { end: u48, loggedAtMs: u48 });

/** An event's ordinal is its position among the stored events of its vShard in this file. */
export const DirectoryEntry = layout("a directory entry", {
  id: raw(ID_BYTES),
  roomAt: u48,
  slotsAt: u48,
  ordinal: u32,
});

/** Read as one u64, entries sort by hash and then by ordinal. */
export const TableEntry = layout("a table entry", { ordinal: u32, hash: u32 });

/** In a vShard entry's number: the vShard was emptied within this file's range. */
export const CLEARED_BIT = 0x8000;

export const ShardEntry = layout("a vShard entry", {
  vshard: u16,
  directoryAt: u48,
  roomCount: u32,
  eventCount: u32,
  replyCount: u32,
});

export const Footer = layout("a snapshot footer", { filtersAt: u48, shardCount: u16, seed: u32 });

/** Indexes and filters start at a multiple of this, so that no entry lies across two blocks. */
export const ALIGNMENT_BYTES = 32;

export const TABLE_NAMES = ["keys", "ids", "parents"] as const;
export type TableName = (typeof TABLE_NAMES)[number];

export interface Table {
  readonly at: number;
  readonly count: number;
}

/** Where one vShard's index is. */
export interface Shard extends Readonly<Record<TableName, Table>> {
  /** What older files hold of the vShard is void. */
  readonly isCleared: boolean;
  readonly roomsAt: number;
  readonly directoryAt: number;
  readonly roomCount: number;
  readonly indexEnd: number;
  readonly filterAt: number;
  readonly filterLines: number;
}

export interface Contents {
  readonly seed: number;
  /** In rising order of vShard. */
  readonly shards: ReadonlyMap<number, Shard>;
}

/** One room in one file. */
export interface StoredRoom {
  /** The room's head before the file's range. */
  readonly base: number;
  readonly head: number;
  readonly first: number;
  /** The op of the first stored event; `head + 1` if there is none. */
  readonly firstStored: number;
  readonly ordinal: number;
  readonly roomAt: number;
  /** Erased ops at or below `base`, whose bodies older files may still hold. */
  readonly erasuresAt: number;
  readonly erasureCount: number;
  readonly messagesAt: number;
  readonly slotsAt: number;
}

/** A view of content that moves, so that a reader needs no object for each thing it reads. */
export interface Window {
  /** Good until the next `seek` on any file. Read this property after seeking, not before. */
  readonly bytes: Uint8Array;
  /** Brings a range into `bytes`, and gives its position there. */
  seek(offset: number, length: number): number;
}

export function compareIds(a: Uint8Array, aAt: number, b: Uint8Array, bAt: number): number {
  for (let i = 0; i < ID_BYTES; i++) {
    const difference = readU8(a, aAt + i) - readU8(b, bAt + i);
    if (difference !== 0) return difference;
  }
  return 0;
}

/** The order of rooms in a file: by vShard, then by id bytes. */
export function compareRooms(a: Uint8Array, b: Uint8Array): number {
  return vshardOf(a) - vshardOf(b) || compareIds(a, 0, b, 0);
}

export function copyOut(window: Window, offset: number, length: number): Uint8Array {
  const at = window.seek(offset, length);
  return window.bytes.slice(at, at + length);
}

export function readContents(window: Window, contentBytes: number): Contents {
  const footerAt = contentBytes - Footer.sizeBytes;
  const footer = Footer.decode(copyOut(window, footerAt, Footer.sizeBytes));
  const tableBytes = footer.shardCount * ShardEntry.sizeBytes;
  const table = copyOut(window, footerAt - tableBytes, tableBytes);
  const shards = new Map<number, Shard>();
  let filterAt = footer.filtersAt;
  let roomsAt = 0;
  for (let at = 0; at < tableBytes; at += ShardEntry.sizeBytes) {
    const { vshard, directoryAt, roomCount, eventCount, replyCount } = ShardEntry.read(table, at);
    const keys = { at: directoryAt + roomCount * DirectoryEntry.sizeBytes, count: eventCount };
    const ids = { at: endOf(keys), count: eventCount };
    const parents = { at: endOf(ids), count: replyCount };
    const indexEnd = endOf(parents);
    const filterLines = filterLineCount(eventCount);
    const isCleared = (vshard & CLEARED_BIT) !== 0;
    const index = { directoryAt, roomCount, keys, ids, parents, indexEnd };
    shards.set(vshard & ~CLEARED_BIT, { isCleared, roomsAt, ...index, filterAt, filterLines });
    roomsAt = indexEnd;
    filterAt += filterLines * FILTER_LINE_BYTES;
  }
  return { seed: footer.seed, shards };
}

export function endOf(table: Table): number {
  return table.at + table.count * TableEntry.sizeBytes;
}

export function directoryEntryAt(shard: Shard, position: number): number {
  return shard.directoryAt + position * DirectoryEntry.sizeBytes;
}

/** The room whose directory entry is at `entryAt`. Fields are read in place: this is a hot path. */
export function readRoom(index: Window, data: Window, entryAt: number): StoredRoom {
  const entry = index.seek(entryAt, DirectoryEntry.sizeBytes);
  const roomAt = readU48(index.bytes, entry + DirectoryEntry.at.roomAt);
  const slotsAt = readU48(index.bytes, entry + DirectoryEntry.at.slotsAt);
  const ordinal = readU32(index.bytes, entry + DirectoryEntry.at.ordinal);
  const at = data.seek(roomAt, RoomHeader.sizeBytes);
  const { bytes } = data;
  const field = RoomHeader.at;
  const base = readU48(bytes, at + field.base);
  const first = readU48(bytes, at + field.first);
  const erasureCount = readU32(bytes, at + field.erasureCount);
  const textBytes = readU8(bytes, at + field.nameBytes) + readU8(bytes, at + field.attributeBytes);
  const erasuresAt = roomAt + RoomHeader.sizeBytes + textBytes;
  return {
    base,
    head: readU48(bytes, at + field.head),
    first,
    firstStored: Math.max(base + 1, first),
    ordinal,
    roomAt,
    erasuresAt,
    erasureCount,
    messagesAt: erasuresAt + erasureCount * u48.sizeBytes + SectionHeader.sizeBytes,
    slotsAt,
  };
}

export function readState(window: Window, room: StoredRoom, id: Uint8Array): RoomState {
  const length = room.erasuresAt - room.roomAt;
  const at = window.seek(room.roomAt, length);
  const { bytes } = window;
  const hashAt = at + RoomHeader.at.headHash;
  const nameAt = at + RoomHeader.sizeBytes;
  const nameEnd = nameAt + readU8(bytes, at + RoomHeader.at.nameBytes);
  return {
    id,
    name: bytes.slice(nameAt, nameEnd),
    head: room.head,
    headHash: bytes.slice(hashAt, hashAt + HASH_BYTES),
    first: room.first,
    attributes: bytes.slice(nameEnd, at + length),
  };
}

export function readErasure(window: Window, room: StoredRoom, position: number): number {
  const at = window.seek(room.erasuresAt + position * u48.sizeBytes, u48.sizeBytes);
  return readU48(window.bytes, at);
}

export function slotAt(room: StoredRoom, roomOp: number): number {
  return room.slotsAt + (roomOp - room.firstStored) * Slot.sizeBytes;
}

/** Where the Message at `roomOp` starts; for `head + 1`, where the last one ends. */
export function messageAt(window: Window, room: StoredRoom, roomOp: number): number {
  if (roomOp === room.firstStored) return room.messagesAt;
  if (roomOp > room.head) return room.slotsAt;
  const at = window.seek(slotAt(room, roomOp - 1), Slot.sizeBytes);
  return room.messagesAt + readU48(window.bytes, at + Slot.at.end);
}

export function readMessage(window: Window, room: StoredRoom, roomOp: number): Uint8Array {
  const start = messageAt(window, room, roomOp);
  return copyOut(window, start, messageAt(window, room, roomOp + 1) - start);
}

export function readLoggedAtMs(window: Window, room: StoredRoom, roomOp: number): number {
  const at = window.seek(slotAt(room, roomOp), Slot.sizeBytes);
  return readU48(window.bytes, at + Slot.at.loggedAtMs);
}
