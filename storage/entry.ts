// An entry of a replica group's log. The same bytes are prepared, stored and repaired.
import { readU32, writeU32 } from "../net/bytes.ts";
import { crc32c } from "../net/crc32c.ts";
import { DecodeError } from "../net/errors.ts";
import { layout, u32, u64, type ValueOf } from "../net/layout.ts";

/**
 * Names an entry and, through its parent, the whole log up to it. A primary prepares each op once
 * in its view, so `op` and `view` decide; the checksum ties the name to the bytes.
 */
export const EntryId = layout("an entry id", { op: u64, view: u32, checksum: u32 });
export type EntryId = Readonly<ValueOf<typeof EntryId>>;

/** The parent of op 1. */
export const ROOT_ID: EntryId = { op: 0, view: 0, checksum: 0 };

export const ENTRY_BODY_MAX_BYTES = 768 * 1024;

const EntryHeader = layout("a log entry", {
  parent: EntryId,
  commit: u64,
  timestampUs: u64,
  view: u32,
  checksum: u32,
});

export interface Entry {
  readonly id: EntryId;
  readonly parent: EntryId;
  /** The primary's commit number when it prepared this entry. */
  readonly commit: number;
  readonly timestampUs: number;
  readonly body: Uint8Array;
  /** The header and the body. */
  readonly bytes: Uint8Array;
}

export const ENTRY_HEADER_BYTES: number = EntryHeader.sizeBytes;

export function sameId(a: EntryId | undefined, b: EntryId): boolean {
  return a !== undefined && a.op === b.op && a.view === b.view && a.checksum === b.checksum;
}

/** Fills in the header of `bytes`, whose body is in place already, so that it needs no copy. */
export function sealEntry(
  bytes: Uint8Array,
  header: { parent: EntryId; commit: number; timestampUs: number; view: number },
): Entry {
  EntryHeader.write(bytes, 0, { ...header, checksum: 0 });
  writeU32(bytes, EntryHeader.at.checksum, checksumOf(bytes));
  return viewEntry(bytes);
}

export function decodeEntry(bytes: Uint8Array): Entry {
  const entry = viewEntry(bytes);
  if (entry.body.length > ENTRY_BODY_MAX_BYTES) throw new DecodeError("a log entry is too large");
  if (readU32(bytes, EntryHeader.at.checksum) !== checksumOf(bytes)) {
    throw new DecodeError("a log entry fails its checksum");
  }
  return entry;
}

/** Decodes bytes whose checksum has been checked as part of something larger. */
export function viewEntry(bytes: Uint8Array): Entry {
  const { parent, commit, timestampUs, view, checksum } = EntryHeader.decode(bytes);
  const id = { op: parent.op + 1, view, checksum };
  return { id, parent, commit, timestampUs, body: bytes.subarray(ENTRY_HEADER_BYTES), bytes };
}

function checksumOf(bytes: Uint8Array): number {
  const ofHeader = crc32c(bytes.subarray(0, EntryHeader.at.checksum));
  return crc32c(bytes.subarray(ENTRY_HEADER_BYTES), ofHeader);
}
