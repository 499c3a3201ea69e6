// Writes one group of a new cluster from a backup: snapshots, and a log that starts at their end.
// The content is a pure function of the backup and the cluster, so all nodes get the very same.
import { concatBytes, NO_BYTES } from "../../net/bytes.ts";
import { crc32c } from "../../net/crc32c.ts";
import { isHiddenRoom, VSHARD_COUNT, vshardOf } from "../../net/ids.ts";
import { encodeAll } from "../../net/layout.ts";
import { Journal, type JournalOptions } from "../../storage/journal.ts";
import type { Identity } from "../../storage/snapshot/block-file.ts";
import { DEFAULT_WRITE_OPTIONS, writeTemporary } from "../../storage/snapshot/content-writer.ts";
import { FileRecord, snapshotName } from "../../storage/snapshot/framing.ts";
import type { RoomChange } from "../../storage/snapshot/history.ts";
import { encodeManifest, FILES_MAX, type Manifest } from "../../storage/snapshot/manifest.ts";
import { writeRooms } from "../../storage/snapshot/write.ts";
import { folderSynced, type Task } from "../../storage/task.ts";
import { Ledger, readLedger } from "../rooms/ledger.ts";
import { partOf, retainedCount, type Selection, selectedRooms } from "./restored-rooms.ts";

/** Writing a file takes some 40 bytes of memory for each event of its largest vShard. */
const VSHARD_EVENTS_PER_FILE = 1_000_000;
/** About what one checkpoint holds. It places the restored history among the merge tiers. */
const BYTES_PER_WEIGHT = 16 * 1024 * 1024;

export interface Census {
  /** Those that clients can see. */
  readonly rooms: number;
  readonly messages: number;
  /** Hidden ones too. */
  readonly events: number;
  readonly largestVshardEvents: number;
  readonly hasRoomRetention: boolean;
}

export interface GroupPlan extends Selection {
  /** The backup's groups that `parts` are of. The first one's retention policy is kept. */
  readonly sources: readonly Manifest[];
  readonly census: Census;
  readonly seed: number;
  /** Past this, the group is written as several files, which bounds memory. */
  readonly vshardEventsPerFile?: number;
}

export interface GroupPlace extends Identity, Omit<JournalOptions, "onProgress" | "onDamage"> {}

export function takeCensus(selection: Selection): Census {
  const eventsByVshard = new Array<number>(VSHARD_COUNT).fill(0);
  const census = { rooms: 0, messages: 0, events: 0, hasRoomRetention: false };
  for (const { state } of selectedRooms(selection)) {
    const count = retainedCount(state);
    const vshard = vshardOf(state.id);
    eventsByVshard[vshard] = (eventsByVshard[vshard] ?? 0) + count;
    census.events += count;
    census.hasRoomRetention ||= state.attributes.length > 0;
    if (isHiddenRoom(state.id) || state.head === 0) continue;
    census.rooms++;
    census.messages += count;
  }
  return { ...census, largestVshardEvents: Math.max(...eventsByVshard) };
}

/** Fills an empty folder. `onEvents` is told of each further count of events. */
export function* writeGroup(
  place: GroupPlace,
  plan: GroupPlan,
  onEvents: (count: number) => void,
): Task {
  const files = yield* writeFiles(place, plan, onEvents);
  const untilOp = files.at(-1)?.untilOp ?? 0;
  const state = ledgerOf(plan);
  // No primary ever leads view 0, which marks this as a beginning and not as a committed entry.
  const checksum = crc32c(concatBytes([state, encodeAll(FileRecord, files)]));
  const checkpoint = { op: untilOp, view: 0, checksum };
  const sizeBytes = files.reduce((sum, file) => sum + file.contentBytes, 0);
  // One range, so the nodes merge the files once they run.
  const range = { afterOp: 0, untilOp, weight: Math.ceil(sizeBytes / BYTES_PER_WEIGHT) };
  const manifest = encodeManifest({ checkpoint, state, plan: [range], files });

  // A new journal has amnesia, and keeps it: the node takes no part until it has asked its peers.
  const journal = yield* Journal.open({ ...place, onProgress() {}, onDamage() {} });
  yield (resume) => journal.saveCheckpoint(checkpoint, manifest, resume);
  yield (resume) => journal.close(resume);
}

function* writeFiles(
  place: GroupPlace,
  plan: GroupPlan,
  onEvents: (count: number) => void,
): Task<FileRecord[]> {
  const { sources, census, seed, vshardEventsPerFile = VSHARD_EVENTS_PER_FILE } = plan;
  const wanted = Math.ceil(census.largestVshardEvents / vshardEventsPerFile);
  const parts = Math.max(1, Math.min(wanted, FILES_MAX / 2));
  // Ops go on from the backup's, so that a later backup's files never share a name with these.
  const lastOp = sources.reduce((sum, { checkpoint }) => sum + checkpoint.op, parts);

  function* changes(part: number): Generator<RoomChange> {
    for (const room of selectedRooms(plan)) {
      const change = partOf(room, part, parts, onEvents);
      if (change) yield change;
    }
  }

  const destination = { ...place, options: DEFAULT_WRITE_OPTIONS };
  const files: FileRecord[] = [];
  for (let part = 0; part < parts; part++) {
    const range = { afterOp: part, untilOp: part + 1 < parts ? part + 1 : lastOp };
    files.push(
      yield* writeTemporary(destination, range, (out) => writeRooms(out, seed, changes(part))),
    );
    place.disk.rename(snapshotName(range, ".tmp"), snapshotName(range));
  }
  yield folderSynced;
  return files;
}

function ledgerOf({ sources, census, seed }: GroupPlan): Uint8Array {
  const ledgers = sources.map(({ state }) => readLedger(state));
  return Ledger.encode({
    seed,
    timestampUs: Math.max(0, ...ledgers.map(({ timestampUs }) => timestampUs)),
    retention: (ledgers[0] ?? readLedger(NO_BYTES)).retention,
    hasRoomRetention: census.hasRoomRetention,
    storedEvents: census.events,
    expiredEvents: 0,
    staleSinceUs: 0,
    staleAfterOp: 0,
    purgedOp: 0,
  });
}
