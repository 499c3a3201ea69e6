// The bytes of a WAL segment: a preamble, then records, then zeros.
import { concatBytes, isZero, readU32, toUtf8, writeU32 } from "../../net/bytes.ts";
import { crc32c } from "../../net/crc32c.ts";
import { layout, raw, reserved, u8, u16, u32, u64 } from "../../net/layout.ts";
import { ByteList } from "../byte-list.ts";
import { type FileCipher, type Keyring, NONCE_BYTES, TAG_BYTES } from "../cipher.ts";

export const WAL_VERSION = 1;
export const RECORD_MAGIC = 0x53594e57;
export const PAYLOAD_MAX_BYTES = 64 * 1024 * 1024;
export const PREAMBLE_MAGIC: Uint8Array = toUtf8("WALP");

export const ENCRYPTED = 0x4000;
export const REQUIRED = 0x8000;

export const RecordType = {
  /** A log entry that becomes the head of the log. */
  append: REQUIRED | 1,
  /** A log entry that is only held, as part of a repair or of a log about to be adopted. */
  hold: REQUIRED | 2,
  /** An entry id that becomes the head of the log. */
  head: REQUIRED | 3,
  /** The position of the next segment. */
  segmentEnd: REQUIRED | 4,
  /** Wall-clock milliseconds. */
  anchor: 102,
} as const;

export const Preamble = layout("a WAL preamble", {
  magic: raw(4),
  version: u16,
  cipher: u8,
  keyId: u8,
  epoch: u32,
  spare: u32,
});

export const RecordHeader = layout("a WAL record header", {
  magic: u32,
  version: u16,
  type: u32,
  lsn: u64,
  tenant: reserved(8),
  vshard: u32,
  payloadBytes: u32,
  group: u64,
  spare: reserved(8),
  checksum: u32,
});

/** Opens every payload, and is never encrypted. */
export const Placement = layout("a WAL record's placement", {
  /** Where the record belongs, so that a record quoted inside another is not taken for one. */
  position: u64,
  /** Everything before this position was durable when the record was written. */
  syncedPosition: u64,
  /** Stated twice, so that a damaged length can't make a whole record look unfinished. */
  payloadBytes: u32,
  /** How many sectors the record left with nothing but zeros. Any more were never written. */
  blankSectors: u32,
  /** The preamble has no checksum of its own. */
  preambleChecksum: u32,
});

/** Ends a payload in the clear, as the tag ends an encrypted one, so that no record ends in zeros. */
export const TRAILER: Uint8Array = new Uint8Array(4).fill(0xff);

const SECTOR_BYTES = 512;
const SEVERAL_VSHARDS = 0xffff_ffff;
export const CONTENT_AT: number = RecordHeader.sizeBytes + Placement.sizeBytes;

/** What the records of one segment have in common. */
export interface SegmentFormat {
  /** The position of the segment's first byte. */
  readonly start: number;
  readonly group: number;
  readonly preamble: Uint8Array;
  readonly encryption: { cipher: FileCipher; keyring: Keyring } | undefined;
}

export interface RecordHead {
  readonly type: number;
  readonly lsn: number;
  readonly position: number;
  readonly syncedPosition: number;
}

export function encodePreamble(keyId: number, epoch: number): Uint8Array {
  const fixed = { magic: PREAMBLE_MAGIC, version: WAL_VERSION, cipher: 0, spare: 0 };
  return Preamble.encode({ ...fixed, keyId, epoch });
}

/** The most that a record with this much content can take. */
export function recordMaxBytes(contentBytes: number): number {
  return CONTENT_AT + NONCE_BYTES + contentBytes + TAG_BYTES;
}

/** The writer always leaves this much room, to end the segment in. */
export const SEGMENT_END_BYTES: number = recordMaxBytes(u64.sizeBytes);

export function encodeRecord(
  format: SegmentFormat,
  head: RecordHead,
  content: Uint8Array,
  memory: ByteList = new ByteList(),
): Uint8Array {
  const { encryption } = format;
  const sizeBytes = encryption
    ? recordMaxBytes(content.length)
    : CONTENT_AT + content.length + TRAILER.length;
  const record = memory.borrow(sizeBytes).fill(0, 0, CONTENT_AT);
  const payloadBytes = sizeBytes - RecordHeader.sizeBytes;
  RecordHeader.write(record, 0, {
    magic: RECORD_MAGIC,
    version: WAL_VERSION,
    type: encryption ? head.type | ENCRYPTED : head.type,
    lsn: head.lsn,
    vshard: SEVERAL_VSHARDS,
    payloadBytes,
    group: format.group,
    checksum: 0,
  });
  Placement.write(record, RecordHeader.sizeBytes, {
    position: head.position,
    syncedPosition: head.syncedPosition,
    payloadBytes,
    blankSectors: 0,
    preambleChecksum: crc32c(format.preamble),
  });
  if (encryption) {
    // Random, not counted: a position is written again after a torn tail is cut.
    const nonce = encryption.keyring.randomBytes(NONCE_BYTES);
    const sealed = encryption.cipher.seal(nonce, content, associatedData(format, record));
    record.set(nonce, CONTENT_AT);
    record.set(sealed, CONTENT_AT + NONCE_BYTES);
  } else {
    record.set(content, CONTENT_AT);
    record.set(TRAILER, sizeBytes - TRAILER.length);
    const blankSectors = countBlankSectors(record, head.position - format.start);
    writeU32(record, RecordHeader.sizeBytes + Placement.at.blankSectors, blankSectors);
  }
  const payload = record.subarray(RecordHeader.sizeBytes);
  writeU32(record, RecordHeader.at.checksum, recordChecksum(record, payload));
  return record;
}

/** In how many sectors a record that starts at `offset` in its file has nothing but zeros. */
export function countBlankSectors(record: Uint8Array, offset: number): number {
  let count = 0;
  for (let at = -(offset % SECTOR_BYTES); at < record.length; at += SECTOR_BYTES) {
    if (isZero(record, Math.max(at, 0), Math.min(at + SECTOR_BYTES, record.length))) count++;
  }
  return count;
}

function recordChecksum(header: Uint8Array, payload: Uint8Array): number {
  return crc32c(payload, crc32c(header.subarray(0, RecordHeader.at.checksum)));
}

/** The whole record at `offset`, if one is there and passes its checksum. */
export function intactRecordAt(bytes: Uint8Array, offset: number): Uint8Array | undefined {
  const payloadAt = offset + RecordHeader.sizeBytes;
  if (payloadAt > bytes.length || readU32(bytes, offset) !== RECORD_MAGIC) return undefined;
  const payloadBytes = readU32(bytes, offset + RecordHeader.at.payloadBytes);
  if (payloadBytes > PAYLOAD_MAX_BYTES || payloadAt + payloadBytes > bytes.length) return undefined;

  const record = bytes.subarray(offset, payloadAt + payloadBytes);
  const checksum = recordChecksum(record, record.subarray(RecordHeader.sizeBytes));
  return checksum === readU32(record, RecordHeader.at.checksum) ? record : undefined;
}

/** An intact record's content, or undefined if it does not decrypt. */
export function contentOf(format: SegmentFormat, record: Uint8Array): Uint8Array | undefined {
  const stored = record.subarray(CONTENT_AT);
  if ((readU32(record, RecordHeader.at.type) & ENCRYPTED) === 0) {
    return format.encryption ? undefined : stored.subarray(0, -TRAILER.length);
  }
  if (stored.length < NONCE_BYTES + TAG_BYTES) return undefined;
  const [nonce, sealed] = [stored.subarray(0, NONCE_BYTES), stored.subarray(NONCE_BYTES)];
  return format.encryption?.cipher.open(nonce, sealed, associatedData(format, record));
}

function associatedData(format: SegmentFormat, record: Uint8Array): Uint8Array {
  return concatBytes([
    format.preamble,
    record.subarray(0, RecordHeader.at.checksum),
    record.subarray(RecordHeader.sizeBytes, CONTENT_AT),
  ]);
}
