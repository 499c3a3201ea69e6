import { assert } from "../../net/assert.ts";
import { concatBytes, toUtf8 } from "../../net/bytes.ts";
import { OperatorError } from "../../net/errors.ts";
import { ByteList } from "../byte-list.ts";
import type { Keyring } from "../cipher.ts";
import type { Disk, DiskFile } from "../disk.ts";
import { folderSynced, synced, type Task } from "../task.ts";
import { encodePreamble, Preamble, type SegmentFormat } from "./record.ts";

export const SEGMENT_MAX_BYTES = 1024 * 1024 * 1024;

/** A segment is made under this name, so a file with a segment's name was once whole. */
export const DRAFT_NAME = "wal-draft";

const ZEROS = new Uint8Array(256 * 1024);
const SEGMENT_NAME = /^wal-([0-9a-f]{14})\.log$/;

/** Where a WAL lives, and how its files are written. */
export interface WalPlace {
  readonly disk: Disk;
  readonly group: number;
  readonly keyring: Keyring | undefined;
}

/** A position counts bytes through all segments, and a segment is named by that of its first. */
export interface Segment extends SegmentFormat {
  readonly sizeBytes: number;
  readonly file: DiskFile;
}

export function segmentName(start: number): string {
  return `wal-${start.toString(16).padStart(14, "0")}.log`;
}

/** The start of every segment in the folder, in order. */
export function segmentStarts(disk: Disk): number[] {
  return disk.list().flatMap((name) => {
    const hex = SEGMENT_NAME.exec(name)?.[1];
    return hex === undefined ? [] : [Number.parseInt(hex, 16)];
  });
}

/** A start reads many segments, and new memory for each would take longer than checking them. */
let scratch = new WeakRef(new ByteList());

/**
 * The file up to its end or its first unreadable sector, which through a mapping would be a signal.
 * The bytes are good until the next call.
 */
export function readSegment({ file }: Segment): Uint8Array {
  const memory = scratch.deref() ?? new ByteList();
  scratch = new WeakRef(memory);
  const bytes = memory.borrow(file.sizeBytes());
  let end = 0;
  for (let count = 1; count > 0 && end < bytes.length; end += count) {
    count = file.read(end, bytes.subarray(end));
  }
  return bytes.subarray(0, end);
}

export function keyIdOf(segment: SegmentFormat): number {
  return segment.preamble[Preamble.at.keyId] ?? 0;
}

export function openSegment(place: WalPlace, start: number): Segment | undefined {
  const file = place.disk.open(segmentName(start));
  if (!file) return undefined;
  const preamble = new Uint8Array(Preamble.sizeBytes);
  file.read(0, preamble);
  return describe(place, start, file, preamble);
}

/**
 * Makes a segment full of zeros. Syncing a write into it then has no metadata to flush, and can't
 * run out of space. Throws `DiskFullError`.
 */
export function* createSegment(
  place: WalPlace,
  start: number,
  sizeBytes: number,
  epoch: number,
): Task<Segment> {
  const { disk } = place;
  const preamble = encodePreamble(place.keyring?.currentId ?? 0, epoch);
  assert(!disk.list().includes(segmentName(start)), "a new segment replaces none");
  const draft = disk.create(DRAFT_NAME);
  try {
    draft.write(0, preamble);
    yield* zeroRange(draft, preamble.length, sizeBytes);
    disk.rename(DRAFT_NAME, segmentName(start));
  } finally {
    disk.remove(DRAFT_NAME);
    draft.close();
  }
  yield folderSynced;
  const segment = openSegment(place, start);
  if (!segment) throw new OperatorError(`${disk.pathOf(segmentName(start))} has vanished`);
  return segment;
}

/** Writes zeros and syncs them in small steps, so that a commit's sync never queues behind many. */
export function* zeroRange(file: DiskFile, from: number, to: number): Task {
  for (let at = from; at < to; at += ZEROS.length) {
    file.write(at, ZEROS.subarray(0, Math.min(ZEROS.length, to - at)));
    yield synced(file);
  }
}

/** The end of the last byte in the range that is not zero, or `from` if all are. */
export function endOfContent(bytes: Uint8Array, from: number, to: number): number {
  let end = to;
  for (let stride = ZEROS.length; stride >= 64; stride >>= 4) {
    const zeros = ZEROS.subarray(0, stride);
    while (end - stride >= from && Buffer.compare(bytes.subarray(end - stride, end), zeros) === 0) {
      end -= stride;
    }
  }
  while (end > from && bytes[end - 1] === 0) end--;
  return end;
}

function describe(place: WalPlace, start: number, file: DiskFile, preamble: Uint8Array): Segment {
  const { disk, group, keyring } = place;
  const name = segmentName(start);
  const plain = {
    start,
    sizeBytes: file.sizeBytes(),
    file,
    group,
    preamble,
    encryption: undefined,
  };
  if (!keyring || keyIdOf(plain) === 0) return plain;
  try {
    const context = concatBytes([toUtf8(`${group}/${name}`), preamble]);
    const cipher = keyring.cipherFor(keyIdOf(plain), context, disk.pathOf(name));
    return { ...plain, encryption: { cipher, keyring } };
  } catch (error) {
    // The keys were checked against the superblock, so an unknown id is a damaged preamble.
    if (error instanceof OperatorError) return plain;
    throw error;
  }
}
