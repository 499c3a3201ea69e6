// Fills the folders of a new cluster from a backup that has been checked.
import { randomInt } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { present } from "../../net/assert.ts";
import { concatBytes, equalBytes, readU32, toUtf8 } from "../../net/bytes.ts";
import { OperatorError } from "../../net/errors.ts";
import { vshardOf } from "../../net/ids.ts";
import { signerFromSeed } from "../../net/signing.ts";
import type { Keyring } from "../../storage/cipher.ts";
import { FileDisk } from "../../storage/file-disk.ts";
import { keyringFor } from "../../storage/keyring.ts";
import { BlockCache } from "../../storage/snapshot/block-cache.ts";
import { FileSet } from "../../storage/snapshot/file-set.ts";
import { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import { finishTask } from "../../storage/task.ts";
import type { Backup, BackupGroup } from "../backup/backup-folder.ts";
import { rosterRoomId } from "../backup/former-cluster.ts";
import { type GroupPlan, takeCensus, writeGroup } from "../backup/restored-group.ts";
import { isHoldingRoom } from "../rooms/holding.ts";
import { CONTROL_GROUP } from "../routing/groups.ts";
import { foundingShare } from "../routing/routes.ts";
import { replacePrivateFile, syncFolder } from "./durable-file.ts";
import { type NodeFolder, RESTORE_MARK } from "./folder.ts";
import { groupPath, ownerOf } from "./group-config.ts";
import { type Identity, ownGroups } from "./identity.ts";
import { keysOf } from "./keys.ts";
import { explainSystemError } from "./system-error.ts";

const GROUP_FOLDER = /^group-\d+$/;

export interface Restoration {
  readonly backup: Backup;
  /** Opens the backup. The new nodes write under their own keys. */
  readonly keyring: Keyring | undefined;
  readonly untilMs: number | undefined;
  /** Counts events, over all the folders. */
  onProgress(done: number, total: number): void;
}

function groupFoldersOf({ dataPath }: NodeFolder): string[] {
  const names = existsSync(dataPath) ? readdirSync(dataPath) : [];
  return names.filter((name) => GROUP_FOLDER.test(name)).map((name) => join(dataPath, name));
}

/** Throws an `OperatorError` unless the node holds nothing, or only what a broken-off restore left. */
export function checkRestorable(folder: NodeFolder): void {
  if (folder.identity.roster.revision > 0) {
    throw new OperatorError(
      `${folder.path} belongs to a cluster whose nodes or groups have changed since it was founded`,
      "Nothing was changed. Restore into a new cluster from `tigerchat init`.",
    );
  }
  if (groupFoldersOf(folder).length === 0 || existsSync(join(folder.dataPath, RESTORE_MARK)))
    return;
  throw new OperatorError(
    `${folder.dataPath} is not empty: this node has been started or restored before`,
    "Nothing was changed. Restore into a new cluster from `tigerchat init`, or a folder that does not exist.",
  );
}

/** `folders` are of one cluster, locked, and restorable. On a failure they are left empty. */
export async function restoreInto(
  folders: readonly NodeFolder[],
  restoration: Restoration,
): Promise<{ rooms: number; messages: number }> {
  const { backup, keyring, onProgress } = restoration;
  const cache = new BlockCache();
  // A read that meets damage throws, which is all that is needed here.
  const open = ({ disk, files }: BackupGroup): FileSet =>
    new FileSet(
      files.map((record) => new SnapshotFile({ disk, keyring }, record, cache, () => {})),
    );
  const sources = backup.groups.map((group) => ({ ...group, history: open(group) }));
  try {
    const plans = planGroups(present(folders[0]).identity, sources, restoration);
    const sum = (field: "rooms" | "messages" | "events"): number =>
      [...plans.values()].reduce((total, { census }) => total + census[field], 0);
    const total = sum("events") * folders.length;
    let done = 0;
    for (const folder of folders) {
      await writeNode(folder, plans, (count) => {
        done += count;
        onProgress(done, total);
      });
    }
    for (const folder of folders) removeMark(folder);
    return { rooms: sum("rooms"), messages: sum("messages") };
  } catch (error) {
    for (const folder of folders) {
      removeGroups(folder);
      removeMark(folder);
    }
    throw explainSystemError(error, `write ${folders.map(({ dataPath }) => dataPath).join(", ")}`);
  } finally {
    for (const file of sources.flatMap(({ history }) => history.files)) file.close();
  }
}

function planGroups(
  identity: Identity,
  backupGroups: readonly (BackupGroup & { history: FileSet })[],
  { backup, untilMs }: Restoration,
): Map<number, GroupPlan> {
  const oldRoster = rosterRoomId(backup.manifest.cluster_id);
  const plans = new Map<number, GroupPlan>();
  for (const { id } of ownGroups(identity)) {
    const isControl = id === CONTROL_GROUP;
    const sources = backupGroups.filter((group) =>
      isControl ? group.hasDirectory : group.vshards.size > 0,
    );
    const parts = sources.map(({ history, vshards, isControlRoom }) => ({
      history,
      includes(roomId: Uint8Array): boolean {
        if (isControl) return isControlRoom(roomId) && !equalBytes(roomId, oldRoster);
        const vshard = vshardOf(roomId);
        const isHere = vshards.has(vshard) && foundingShare(identity.roster.founders, id)(vshard);
        return isHere && !isControlRoom(roomId) && !isHoldingRoom(roomId);
      },
    }));
    const selection = { parts, untilMs };
    plans.set(id, {
      ...selection,
      sources,
      census: takeCensus(selection),
      seed: seedOf(identity, id),
    });
  }
  return plans;
}

/** The same on every node, and unknown to clients, who could otherwise choose keys that collide. */
function seedOf({ tokenKey }: Identity, group: number): number {
  const text = concatBytes([toUtf8(`tigerchat seed of group ${group}`), tokenKey]);
  return readU32(Bun.CryptoHasher.hash("sha256", text), 0);
}

async function writeNode(
  folder: NodeFolder,
  plans: ReadonlyMap<number, GroupPlan>,
  onEvents: (count: number) => void,
): Promise<void> {
  const { dataPath, self, identity, settings } = folder;
  const keys = keysOf(folder);
  mkdirSync(dataPath, { recursive: true, mode: 0o700 });
  replacePrivateFile(join(dataPath, RESTORE_MARK), "Run tigerchat restore again.\n");
  removeGroups(folder);
  for (const [group, plan] of plans) {
    const disk = new FileDisk(groupPath(folder, group));
    const place = {
      disk,
      group,
      owner: ownerOf(folder, group),
      keyring: keys && keyringFor(keys, self.id),
      nodeId: self.id,
      signer: signerFromSeed(identity.signingSeed),
      segmentBytes: settings.storage.segment_bytes,
      randomU32: () => randomInt(2 ** 32),
    };
    await finishTask(disk, writeGroup(place, plan, onEvents));
  }
}

function removeGroups(folder: NodeFolder): void {
  for (const path of groupFoldersOf(folder)) rmSync(path, { recursive: true });
}

function removeMark({ dataPath }: NodeFolder): void {
  if (!existsSync(dataPath)) return;
  rmSync(join(dataPath, RESTORE_MARK), { force: true });
  syncFolder(dataPath);
}
