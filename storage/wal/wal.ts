import { assert, present } from "../../net/assert.ts";
import { encodeAll, u64 } from "../../net/layout.ts";
import { ByteList } from "../byte-list.ts";
import { type Damage, DiskFullError } from "../disk.ts";
import { breathe, folderSynced, runTask, synced, type Task } from "../task.ts";
import {
  contentOf,
  encodeRecord,
  intactRecordAt,
  Preamble,
  RecordType,
  recordMaxBytes,
  SEGMENT_END_BYTES,
} from "./record.ts";
import type { Replay } from "./replay.ts";
import { scanSegment } from "./scan.ts";
import {
  createSegment,
  endOfContent,
  keyIdOf,
  readSegment,
  SEGMENT_MAX_BYTES,
  type Segment,
  segmentName,
  segmentStarts,
  type WalPlace,
  zeroRange,
} from "./segment.ts";

/** Content this small may use the last part of a segment, so that a full disk can change views. */
const SMALL_CONTENT_BYTES = 16;
/** Every record is built here, and written before the next. */
const scratch = new ByteList();

export interface WalOptions extends WalPlace {
  readonly segmentBytes: number;
  randomU32(): number;
  /** More has become durable, or there is room again. */
  onProgress(): void;
}

/** Writes records into preallocated segments. One sync serves all that came while the last ran. */
export class Wal {
  /** Everything before this position is durable. */
  syncedPosition = 0;
  /** The next segment could not be made. */
  isDiskFull = false;
  nextLsn: number;

  readonly #options: WalOptions;
  /** In order. The last takes the writes, unless `#offset` is undefined. */
  #segments: Segment[] = [];
  #offset: number | undefined;
  #spare: Segment | undefined;
  #nextStart = 0;
  #making: { cancel(): void } | undefined;
  #unsynced = new Set<Segment>();
  #wantedPosition = 0;
  #isSyncing = false;

  constructor(options: WalOptions, nextLsn: number) {
    this.#options = options;
    this.nextLsn = nextLsn;
  }

  /** Where the next record goes. */
  get position(): number {
    const last = this.#segments.at(-1);
    return last && this.#offset !== undefined ? last.start + this.#offset : this.syncedPosition;
  }

  get segmentStarts(): number[] {
    return this.#segments.map(({ start }) => start);
  }

  /** The key of each segment from `position` on; 0 for one in the clear. */
  keyIdsFrom(position: number): number[] {
    return this.#segments
      .filter(({ start }) => start >= position)
      .map((segment) => (segment.encryption ? keyIdOf(segment) : 0));
  }

  /** Takes over what a replay found: cuts the torn tail, and makes all that is left durable. */
  *resume(replay: Replay, syncedPosition: number): Task {
    const { disk, keyring } = this.#options;
    const { end } = replay;
    this.#segments = replay.segments.filter(
      ({ start }) => start <= (end?.segment.start ?? Infinity),
    );
    this.#offset = end?.offset;
    const last = this.#segments.at(-1);
    // After damage the last segment's true size is unknown, and its positions must not come again.
    const afterDamage = Math.max(
      last?.start ?? 0,
      syncedPosition,
      ...replay.damage.map((d) => d.position),
    );
    this.#nextStart = end ? end.segment.start + end.segment.sizeBytes : afterDamage;
    if (!end && (last || replay.damage.length > 0)) this.#nextStart += SEGMENT_MAX_BYTES;

    for (const segment of replay.segments.slice(this.#segments.length)) {
      const bytes = readSegment(segment);
      const isUsable =
        segment.start === this.#nextStart &&
        segment.sizeBytes === this.#options.segmentBytes &&
        keyIdOf(segment) === (keyring?.currentId ?? 0) &&
        !replay.damage.some(({ position }) => position === segment.start) &&
        endOfContent(bytes, 0, bytes.length) <= Preamble.sizeBytes;
      if (isUsable) this.#spare = segment;
      else segment.file.close();
    }
    this.#nextStart += this.#spare?.sizeBytes ?? 0;
    const kept = new Set([...this.segmentStarts, this.#spare?.start]);
    for (const start of segmentStarts(disk)) if (!kept.has(start)) disk.remove(segmentName(start));
    yield folderSynced;

    if (end?.isTorn) {
      const bytes = readSegment(end.segment);
      yield* zeroRange(end.segment.file, end.offset, endOfContent(bytes, end.offset, bytes.length));
    }
    // A killed process leaves writes that can be read back and yet would not survive a power cut.
    for (const { file } of this.#segments) yield synced(file);
    if (this.#nextStart === 0) {
      this.#segments.push(yield* this.#makeNext());
      this.#offset = Preamble.sizeBytes;
    }
    this.syncedPosition = Math.max(syncedPosition, this.position);
    this.makeSpare();
  }

  hasRoom(contentBytes: number): boolean {
    return this.#spare !== undefined || this.#fits(contentBytes);
  }

  /** Writes a record, for which there must be room, and gives its position. */
  write(type: number, content: Uint8Array): number {
    if (!this.#fits(content.length)) assert(this.startSegment(), "the WAL has room for a record");
    return this.#put(type, content);
  }

  /** Moves on to a new segment, if one is ready. */
  startSegment(): boolean {
    const next = this.#spare;
    if (!next) return false;
    if (this.#offset !== undefined) this.#put(RecordType.segmentEnd, encodeAll(u64, [next.start]));
    this.#segments.push(next);
    this.#offset = Preamble.sizeBytes;
    this.#spare = undefined;
    this.makeSpare();
    return true;
  }

  /** Sees to it that all written so far becomes durable. */
  sync(): void {
    this.#wantedPosition = this.position;
    if (this.#isSyncing || this.#wantedPosition <= this.syncedPosition) return;
    this.#isSyncing = true;
    runTask(this.#options.disk, this.#syncAll());
  }

  /** A copy of the content of the record at `position`, or undefined if it is damaged. */
  read(position: number): Uint8Array | undefined {
    const segment = this.#segmentAt(position);
    const record = intactRecordAt(segment.file.map(), position - segment.start);
    const content = record && contentOf(segment, record);
    return content && !segment.encryption ? new Uint8Array(content) : content;
  }

  /** Checks every byte in use of the first segment from `position` on, and gives where to go on. */
  scrub(position: number): { damage: Damage | undefined; next: number } | undefined {
    const segment = [...this.#segments, this.#spare].find((one) => one && one.start >= position);
    if (!segment) return undefined;
    const { start } = segment;
    const path = this.#options.disk.pathOf(segmentName(start));
    const { items, isPreambleIntact } = scanSegment(segment, path, 0);
    const end = segment === this.#spare ? start + Preamble.sizeBytes : this.position;
    const gap = items.find(
      ({ kind, position }) => kind !== "record" && (kind !== "blank" || position !== end),
    );
    const offset = isPreambleIntact ? gap && gap.position - start : 0;
    const damage =
      offset === undefined ? undefined : { path, offset, problem: "it has changed on disk" };
    return { damage, next: start + 1 };
  }

  damageAt(position: number): Damage {
    const { start } = this.#segmentAt(position);
    const path = this.#options.disk.pathOf(segmentName(start));
    return { path, offset: position - start, problem: "a record fails its checksum" };
  }

  /** Removes the segments before the one that begins at `start`. */
  releaseBefore(start: number): void {
    for (const segment of this.#segments.filter((segment) => segment.start < start)) {
      this.#options.disk.remove(segmentName(segment.start));
      this.#unsynced.delete(segment);
      segment.file.close();
    }
    this.#segments = this.#segments.filter((segment) => segment.start >= start);
  }

  /** Starts making the next segment, unless it is there. Call it again after a full disk. */
  makeSpare(): void {
    if (!this.#spare) this.#making ??= runTask(this.#options.disk, this.#makeSpare());
  }

  close(): void {
    this.#making?.cancel();
    for (const segment of [...this.#segments, this.#spare]) segment?.file.close();
  }

  *#makeNext(): Task<Segment> {
    const { segmentBytes, randomU32 } = this.#options;
    const segment = yield* createSegment(this.#options, this.#nextStart, segmentBytes, randomU32());
    this.#nextStart += segmentBytes;
    return segment;
  }

  *#makeSpare(): Task {
    yield breathe;
    try {
      this.#spare = yield* this.#makeNext();
      this.isDiskFull = false;
    } catch (error) {
      if (!(error instanceof DiskFullError)) throw error;
      this.isDiskFull = true;
    }
    this.#making = undefined;
    this.#options.onProgress();
  }

  *#syncAll(): Task {
    while (this.#wantedPosition > this.syncedPosition) {
      const position = this.position;
      const segments = this.#unsynced;
      this.#unsynced = new Set();
      for (const segment of segments)
        if (this.#segments.includes(segment)) yield synced(segment.file);
      this.syncedPosition = position;
      this.#options.onProgress();
    }
    this.#isSyncing = false;
  }

  #put(type: number, content: Uint8Array): number {
    const segment = present(this.#segments.at(-1));
    const { position, syncedPosition } = this;
    const head = { type, lsn: this.nextLsn++, position, syncedPosition };
    const record = encodeRecord(segment, head, content, scratch);
    segment.file.write(position - segment.start, record);
    this.#offset = position - segment.start + record.length;
    this.#unsynced.add(segment);
    return position;
  }

  #roomBytes(): number {
    const last = this.#segments.at(-1);
    return last && this.#offset !== undefined ? last.sizeBytes - this.#offset : 0;
  }

  #fits(contentBytes: number): boolean {
    const keptBytes = contentBytes > SMALL_CONTENT_BYTES ? this.#options.segmentBytes / 32 : 0;
    return recordMaxBytes(contentBytes) + keptBytes + SEGMENT_END_BYTES <= this.#roomBytes();
  }

  #segmentAt(position: number): Segment {
    return present(
      this.#segments.findLast(({ start }) => start <= position),
      "a WAL segment",
    );
  }
}
