// Reads one segment into intact records and the gaps between them.
import { equalBytes, isZero, readU16, readU32, readU64, writeU32 } from "../../net/bytes.ts";
import { crc32c } from "../../net/crc32c.ts";
import { OperatorError } from "../../net/errors.ts";
import {
  CONTENT_AT,
  contentOf,
  countBlankSectors,
  ENCRYPTED,
  encodePreamble,
  intactRecordAt,
  Placement,
  Preamble,
  RECORD_MAGIC,
  REQUIRED,
  RecordHeader,
  RecordType,
  SEGMENT_END_BYTES,
  TRAILER,
  WAL_VERSION,
} from "./record.ts";
import { endOfContent, keyIdOf, readSegment, type Segment } from "./segment.ts";

const KNOWN_TYPES: ReadonlySet<number> = new Set(Object.values(RecordType));
const LENGTH_OFFSETS = [
  RecordHeader.at.payloadBytes,
  RecordHeader.sizeBytes + Placement.at.payloadBytes,
];
const MAGIC_BYTES = new Uint8Array(4);
writeU32(MAGIC_BYTES, 0, RECORD_MAGIC);

export interface ScannedRecord {
  readonly kind: "record";
  readonly position: number;
  readonly sizeBytes: number;
  readonly type: number;
  readonly lsn: number;
  readonly syncedPosition: number;
  readonly content: Uint8Array;
}

/**
 * Bytes that are no record, by their look alone:
 * - `blank`: zeros to the end of the segment.
 * - `torn`: a write of which some part never reached the disk.
 * - `corrupt`: a record that seems to have been written whole, and has changed since.
 * - `missing`: the file, or the rest of it, is gone.
 */
export interface Gap {
  readonly kind: "blank" | "torn" | "corrupt" | "missing";
  readonly position: number;
  /** Where the bytes that are not zeros end. */
  readonly end: number;
  readonly segmentStart: number;
}

export interface SegmentScan {
  /** Ends with a `segmentEnd` record or a gap. */
  readonly items: (ScannedRecord | Gap)[];
  readonly isPreambleIntact: boolean;
}

/** Of each record's content it keeps the first `keptBytes`. */
export function scanSegment(segment: Segment, path: string, keptBytes: number): SegmentScan {
  const bytes = readSegment(segment);
  const contentEnd = endOfContent(bytes, 0, bytes.length);
  const items: (ScannedRecord | Gap)[] = [];
  const preambleChecksum = crc32c(segment.preamble);
  const epoch = readU32(segment.preamble, Preamble.at.epoch);
  const keyId = segment.encryption ? keyIdOf(segment) : 0;
  let isPreambleIntact = equalBytes(
    bytes.subarray(0, Preamble.sizeBytes),
    encodePreamble(keyId, epoch),
  );

  function addGap(kind: Gap["kind"], offset: number, end = Math.max(offset, contentEnd)): void {
    const { start } = segment;
    items.push({ kind, position: start + offset, end: start + end, segmentStart: start });
  }

  let offset = Preamble.sizeBytes;
  while (offset < contentEnd) {
    const record = placedRecordAt(segment, bytes, offset, path);
    const content = record && contentOf(segment, record);
    if (!record || !content) {
      const next = nextRecordOffset(segment, bytes, offset + 1, contentEnd, path);
      addGap(record ? "corrupt" : lookOf(bytes, offset, segment), offset, next);
      if (next === undefined) return { items, isPreambleIntact };
      offset = next;
      continue;
    }

    const { lsn, type: storedType } = RecordHeader.decode(record);
    const type = storedType & ~ENCRYPTED;
    if (type & REQUIRED && !KNOWN_TYPES.has(type)) {
      throw newerFormat(path, offset, `record type 0x${type.toString(16)}`);
    }
    const placement = Placement.decode(record, RecordHeader.sizeBytes);
    const { position, syncedPosition } = placement;
    if (placement.preambleChecksum !== preambleChecksum) isPreambleIntact = false;
    const sizeBytes = record.length;
    const kept = new Uint8Array(content.subarray(0, keptBytes));
    items.push({ kind: "record", position, sizeBytes, type, lsn, syncedPosition, content: kept });
    if (type === RecordType.segmentEnd) return { items, isPreambleIntact };
    offset += sizeBytes;
  }
  addGap(bytes.length - offset < SEGMENT_END_BYTES ? "missing" : "blank", offset);
  return { items, isPreambleIntact };
}

/** The intact record at `offset`, if it also says that it belongs there. */
function placedRecordAt(
  segment: Segment,
  bytes: Uint8Array,
  offset: number,
  path: string,
): Uint8Array | undefined {
  const record = intactRecordAt(bytes, offset);
  if (!record) return undefined;
  const version = readU16(record, RecordHeader.at.version);
  if (version !== WAL_VERSION) throw newerFormat(path, offset, `format version ${version}`);
  return isPlaced(segment, record, 0, offset) ? record : undefined;
}

function isPlaced(segment: Segment, bytes: Uint8Array, at: number, offset: number): boolean {
  const placementAt = at + RecordHeader.sizeBytes;
  return (
    placementAt + Placement.sizeBytes <= bytes.length &&
    readU64(bytes, at + RecordHeader.at.group) === segment.group &&
    readU64(bytes, placementAt + Placement.at.position) === segment.start + offset
  );
}

function nextRecordOffset(
  segment: Segment,
  bytes: Uint8Array,
  from: number,
  to: number,
  path: string,
): number | undefined {
  const checksumAt = RecordHeader.sizeBytes + Placement.at.preambleChecksum;
  const preambleChecksum = crc32c(segment.preamble);
  const haystack = Buffer.from(bytes.buffer, bytes.byteOffset, to);
  for (let at = haystack.indexOf(MAGIC_BYTES, from); at !== -1; ) {
    // A user can guess a position, and quote a record for it in a message, but not the epoch.
    const isOurs = readU32(bytes, at + checksumAt) === preambleChecksum;
    if (isOurs && placedRecordAt(segment, bytes, at, path)) return at;
    at = haystack.indexOf(MAGIC_BYTES, at + 1);
  }
  return undefined;
}

/**
 * Judges the first record of a gap. A segment starts as zeros, so whatever a write failed to reach
 * is zeros still, while later damage leaves the record filled to its end.
 */
function lookOf(bytes: Uint8Array, from: number, segment: Segment): Gap["kind"] {
  if (from + SEGMENT_END_BYTES > bytes.length) return "missing";
  if (readU32(bytes, from) !== RECORD_MAGIC && !isPlaced(segment, bytes, from, from)) return "torn";

  const payloadAt = from + RecordHeader.sizeBytes;
  const lengths = LENGTH_OFFSETS.map((at) => readU32(bytes, from + at));
  if (lengths.some((length) => isWholeAs(bytes, from, length))) return "corrupt";

  const end = Math.max(payloadAt + Math.min(...lengths), from + CONTENT_AT);
  if (end > bytes.length) return "missing";
  const record = bytes.subarray(from, end);
  const blankSectors = readU32(bytes, payloadAt + Placement.at.blankSectors);
  const isUnfinished = isZero(record, record.length - TRAILER.length);
  return isUnfinished || countBlankSectors(record, from) > blankSectors ? "torn" : "corrupt";
}

/** Whether the record is intact but for the fields that a tear is judged by. */
function isWholeAs(bytes: Uint8Array, from: number, payloadBytes: number): boolean {
  const end = from + RecordHeader.sizeBytes + payloadBytes;
  if (end < from + CONTENT_AT || end > bytes.length) return false;
  const record = bytes.slice(from, end);
  for (const at of LENGTH_OFFSETS) writeU32(record, at, payloadBytes);
  const blankSectorsAt = RecordHeader.sizeBytes + Placement.at.blankSectors;
  writeU32(record, blankSectorsAt, countBlankSectors(record, from));
  return intactRecordAt(record, 0) !== undefined;
}

function newerFormat(path: string, offset: number, what: string): OperatorError {
  return new OperatorError(
    `cannot read ${path}: the record at offset ${offset} has ${what}, which is unknown here`,
    "It was written by a newer TigerChat. Run that version.",
  );
}
