// Checks every file of a stopped node. It only reads.
import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Damage } from "../../storage/disk.ts";
import { FileDisk } from "../../storage/file-disk.ts";
import { type JournalPlace, type LoadedJournal, loadJournal } from "../../storage/journal-load.ts";
import { BlockCache } from "../../storage/snapshot/block-cache.ts";
import { FileSet } from "../../storage/snapshot/file-set.ts";
import { decodeManifest, EMPTY_MANIFEST } from "../../storage/snapshot/manifest.ts";
import { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import { type VerifierOf, verifySnapshots } from "../../storage/snapshot/verify.ts";
import { finishTask } from "../../storage/task.ts";
import { segmentName } from "../../storage/wal/segment.ts";
import { verifierOfFiles } from "../roster/roster.ts";
import { type NodeFolder, RESTORE_MARK } from "./folder.ts";
import { groupPath, ownerOf } from "./group-config.ts";
import { storedGroups } from "./identity.ts";
import { checkedKeyring, keysOf } from "./keys.ts";
import { checkLog } from "./verify-log.ts";

export interface GroupReport {
  readonly id: number;
  readonly snapshots: number;
  readonly checkpoint: number;
  readonly head: number;
  readonly records: number;
  readonly damage: Damage[];
  /** What an operator may want to know, and is no damage. */
  readonly notes: Damage[];
}

export interface NodeReport {
  /** Empty for a node that has never held anything. */
  readonly groups: GroupReport[];
  readonly damage: Damage[];
}

/** `folder` must be locked. A wrong or missing key rejects with an `OperatorError`. */
export async function verifyNode(
  folder: NodeFolder,
  onBytes: (sizeBytes: number) => void,
): Promise<NodeReport> {
  const mark = join(folder.dataPath, RESTORE_MARK);
  if (existsSync(mark)) {
    return { groups: [], damage: [{ path: mark, offset: 0, problem: "a restore did not finish" }] };
  }
  const keyring = checkedKeyring(folder, keysOf(folder));
  const verifiers = new Map(
    folder.identity.roster.nodes.map((node) => [node.id, verifierOfFiles(node)]),
  );
  const places = storedGroups(folder.identity).map((group) => {
    const disk = new FileDisk(groupPath(folder, group), { readOnly: true });
    return { disk, group, keyring, owner: ownerOf(folder, group) };
  });
  const groups: GroupReport[] = [];
  if (places.some(({ disk }) => disk.list().length > 0)) {
    for (const place of places) {
      groups.push(await verifyGroup(place, (node) => verifiers.get(node), onBytes));
    }
  }
  return { groups, damage: groups.flatMap(({ damage }) => damage) };
}

async function verifyGroup(
  place: JournalPlace,
  verifierOf: VerifierOf,
  onProgress: (sizeBytes: number) => void,
): Promise<GroupReport> {
  const journal = loadJournal(place);
  const { superblock, replay, state } = journal;
  const { files } = state.manifest.length > 0 ? decodeManifest(state.manifest) : EMPTY_MANIFEST;
  const ofSnapshots = await finishTask(
    place.disk,
    verifySnapshots({ ...place, files, verifierOf, onProgress }),
  );
  const cache = new BlockCache();
  const history = new FileSet(
    files.map((record) => new SnapshotFile(place, record, cache, () => {})),
  );
  try {
    // A gap in the WAL breaks the links across it too, and is reported once.
    const canFollowLog = superblock.found !== undefined && replay.damage.length === 0;
    const base = ofSnapshots.length === 0 ? history : undefined;
    const ofLog = canFollowLog ? checkLog(place.disk, journal, base) : undefined;
    const damage = [
      ...superblock.damage,
      ...replay.damage,
      ...ofSnapshots,
      ...(ofLog ? [ofLog] : []),
    ];
    return {
      id: place.group,
      snapshots: files.length,
      checkpoint: state.checkpoint.op,
      head: Math.max(state.head.op, state.checkpoint.op),
      records: replay.records.length,
      damage: damage.map(({ path, offset, problem }) => ({ path, offset, problem })),
      notes: notesOn(place, journal),
    };
  } finally {
    for (const file of history.files) file.close();
    for (const { file } of replay.segments) file.close();
  }
}

function notesOn({ disk }: JournalPlace, { replay: { end } }: LoadedJournal): Damage[] {
  if (!end?.isTorn) return [];
  const problem =
    "the last write is torn; it was never acknowledged, and the next start cuts it off";
  return [{ path: disk.pathOf(segmentName(end.segment.start)), offset: end.offset, problem }];
}
