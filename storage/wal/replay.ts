// Reads a whole WAL and decides what each gap in it means. It changes nothing on disk.
//
//   the gap lies            and looks            so it is
//   before a proven sync    anyhow               damage
//   after the last one      blank or torn        the end: no sync finished, nothing was acknowledged
//   after the last one      corrupt or missing   damage
import { readU64 } from "../../net/bytes.ts";
import type { Damage } from "../disk.ts";
import { Preamble, RecordType } from "./record.ts";
import { type Gap, type ScannedRecord, scanSegment } from "./scan.ts";
import { openSegment, type Segment, segmentName, segmentStarts, type WalPlace } from "./segment.ts";

export interface WalDamage extends Damage {
  readonly position: number;
  /** No record lay in it past this position. Infinity if there is no telling. */
  readonly end: number;
}

export interface Replay {
  /** Open, in order, unused ones included. */
  readonly segments: Segment[];
  readonly records: ScannedRecord[];
  readonly damage: WalDamage[];
  /** The highest lsn seen, in a cut tail too. */
  readonly lastLsn: number;
  /** Where writing goes on. Undefined if the log does not end cleanly, and needs a new segment. */
  readonly end: { segment: Segment; offset: number; isTorn: boolean } | undefined;
}

/** What the superblock knows of the WAL; undefined if there is none. */
export interface WalBounds {
  readonly walStart: number;
  readonly syncedPosition: number;
}

const PROBLEMS: Readonly<Record<Gap["kind"], string>> = {
  blank: "records that were synced are now zeros",
  torn: "a record that was synced is incomplete",
  corrupt: "a record fails its checksum",
  missing: "the file is missing or cut short",
};

/** Records come with the first `keptBytes` of their content, which must be at least 8. */
export function replayWal(
  place: WalPlace,
  bounds: WalBounds | undefined,
  keptBytes = Number.POSITIVE_INFINITY,
): Replay {
  const segments = segmentStarts(place.disk)
    .filter((start) => start >= (bounds?.walStart ?? 0))
    .flatMap((start) => openSegment(place, start) ?? []);
  const damage: WalDamage[] = [];
  const pathOf = (start: number): string => place.disk.pathOf(segmentName(start));

  const items: (ScannedRecord | Gap)[] = [];
  let expectedStart = bounds?.walStart;
  function expectSegment(start: number | undefined): void {
    if (expectedStart === undefined || expectedStart === start) return;
    items.push({
      kind: "missing",
      position: expectedStart,
      end: expectedStart,
      segmentStart: expectedStart,
    });
  }
  for (const segment of segments) {
    const { start } = segment;
    const scan = scanSegment(segment, pathOf(start), keptBytes);
    expectSegment(start);
    for (const item of scan.items) items.push(item);
    const last = scan.items.at(-1);
    expectedStart = last?.kind === "record" ? readU64(last.content, 0) : undefined;
    if (!scan.isPreambleIntact && segment.sizeBytes >= Preamble.sizeBytes) {
      const problem = "the preamble is damaged";
      damage.push({ path: pathOf(start), offset: 0, problem, position: start, end: 0 });
    }
  }
  expectSegment(undefined);

  let syncedPosition = bounds?.syncedPosition ?? 0;
  let lastLsn = 0;
  for (const item of items) {
    if (item.kind !== "record") continue;
    syncedPosition = Math.max(syncedPosition, item.syncedPosition);
    lastLsn = Math.max(lastLsn, item.lsn);
  }

  const records: ScannedRecord[] = [];
  for (const item of items) {
    if (item.kind === "record") {
      if (item.type !== RecordType.segmentEnd) records.push(item);
      continue;
    }
    const { kind, position, segmentStart } = item;
    const offset = position - segmentStart;
    const wasSynced = position < syncedPosition;
    const segment = segments.find(({ start }) => start === segmentStart);
    if (segment && !wasSynced && (kind === "blank" || kind === "torn")) {
      const end = { segment, offset, isTorn: kind === "torn" };
      return { segments, records, damage, lastLsn, end };
    }
    const end = kind === "corrupt" ? item.end : Number.POSITIVE_INFINITY;
    damage.push({ path: pathOf(segmentStart), offset, problem: PROBLEMS[kind], position, end });
  }
  return { segments, records, damage, lastLsn, end: undefined };
}
