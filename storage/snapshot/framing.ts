// A snapshot file's name and its two ends. The ends are a node's own; the content is everyone's.
import { concatBytes, equalBytes, readU32, toUtf8, writeU32 } from "../../net/bytes.ts";
import { crc32c } from "../../net/crc32c.ts";
import { SIGNATURE_BYTES } from "../../net/frame.ts";
import { layout, raw, reserved, u8, u16, u32, u64, type ValueOf } from "../../net/layout.ts";
import { HASH_BYTES } from "../../net/message.ts";
import { TAG_BYTES } from "../cipher.ts";

/** The log ops after `afterOp`, up to and including `untilOp`. */
export interface OpRange {
  readonly afterOp: number;
  readonly untilOp: number;
}

/** Names a file's content, which is the same on every replica. `digest` is its SHA-256. */
export const FileRecord = layout("a snapshot record", {
  afterOp: u64,
  untilOp: u64,
  contentBytes: u64,
  digest: raw(HASH_BYTES),
});
export type FileRecord = Readonly<ValueOf<typeof FileRecord>>;

/** "TGSF" in ASCII. */
export const FILE_MAGIC = 0x46534754;
export const FILE_VERSION = 1;
export const SALT_BYTES = 16;
export const CHECKSUM_BYTES = 4;

export const Preamble = layout("a snapshot preamble", {
  magic: u32,
  version: u16,
  keyId: u8,
  blockBits: u8,
  afterOp: u64,
  untilOp: u64,
  salt: raw(SALT_BYTES),
  keyCheck: raw(TAG_BYTES),
  padding: reserved(4),
  checksum: u32,
});

/** It repeats the preamble, so that either end can mend the other. */
export const Trailer = layout("a snapshot trailer", {
  preamble: raw(Preamble.sizeBytes),
  record: FileRecord,
  nodeId: u32,
  signature: raw(SIGNATURE_BYTES),
  checksum: u32,
});
export type Trailer = ValueOf<typeof Trailer>;

const SIGNING_CONTEXT = toUtf8("tigerchat snapshot 1");
const NAME = /^snapshot-(\d+)-(\d+)(|\.tmp|\.part)$/;

/** What the trailer's signature is over. */
export function signedStatement(record: FileRecord): Uint8Array {
  return concatBytes([SIGNING_CONTEXT, FileRecord.encode(record)]);
}

export function sameRange(a: OpRange, b: OpRange): boolean {
  return a.afterOp === b.afterOp && a.untilOp === b.untilOp;
}

export function sameRecord(a: FileRecord, b: FileRecord): boolean {
  return sameRange(a, b) && a.contentBytes === b.contentBytes && equalBytes(a.digest, b.digest);
}

export function overlaps(a: OpRange, b: OpRange): boolean {
  return a.afterOp < b.untilOp && b.afterOp < a.untilOp;
}

export function contains(outer: OpRange, inner: OpRange): boolean {
  return outer.afterOp <= inner.afterOp && inner.untilOp <= outer.untilOp;
}

/** A file ends in `.tmp` while it is written here, and in `.part` while it comes from a peer. */
export function snapshotName(range: OpRange, suffix: "" | ".tmp" | ".part" = ""): string {
  const padded = (op: number): string => String(op).padStart(12, "0");
  return `snapshot-${padded(range.afterOp)}-${padded(range.untilOp)}${suffix}`;
}

export function parseSnapshotName(name: string): (OpRange & { suffix: string }) | undefined {
  const [, afterOp, untilOp, suffix] = NAME.exec(name) ?? [];
  if (suffix === undefined) return undefined;
  return { afterOp: Number(afterOp), untilOp: Number(untilOp), suffix };
}

/** Puts the CRC32C of the other bytes in the last four. */
export function withChecksum(bytes: Uint8Array): Uint8Array {
  const end = bytes.length - CHECKSUM_BYTES;
  writeU32(bytes, end, crc32c(bytes.subarray(0, end)));
  return bytes;
}

export function hasChecksum(bytes: Uint8Array): boolean {
  const end = bytes.length - CHECKSUM_BYTES;
  return end > 0 && readU32(bytes, end) === crc32c(bytes.subarray(0, end));
}
