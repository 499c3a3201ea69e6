// The steps of `restore`. Nothing is written until every check has passed.
import { existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { OperatorError } from "../../net/errors.ts";
import { describeDamage } from "../../storage/disk.ts";
import { keyringOf } from "../backup/backup-folder.ts";
import type { BackupManifest } from "../backup/manifest.ts";
import { DEFAULT_PORT } from "../node/address.ts";
import { type NodeFolder, openFolder, SETTINGS_FILE } from "../node/folder.ts";
import { createCluster } from "../node/folder-writer.ts";
import { keysOf } from "../node/keys.ts";
import { lockFolder } from "../node/lock.ts";
import { checkRestorable, restoreInto } from "../node/restore.ts";
import { explainSystemError } from "../node/system-error.ts";
import { damageIn, openTrusted } from "./checked-backup.ts";
import type { BackupOptions } from "./options.ts";
import { counted, note } from "./output.ts";
import { ProgressBar } from "./progress.ts";

export interface RestoreRequest extends BackupOptions {
  readonly data: string;
  /** Milliseconds since the epoch. */
  readonly at?: number;
}

export interface Restored {
  readonly folders: readonly NodeFolder[];
  readonly manifest: BackupManifest;
  readonly fingerprint: string;
  readonly rooms: number;
  readonly messages: number;
}

/** The folder itself if it is a node's, or else the nodes' folders in it. There may be none. */
function nodePathsIn(path: string): string[] {
  const isNode = (folder: string): boolean => existsSync(join(folder, SETTINGS_FILE));
  if (isNode(path)) return [path];
  try {
    const names = existsSync(path) ? readdirSync(path).sort() : [];
    return names.map((name) => join(path, name)).filter(isNode);
  } catch (error) {
    throw explainSystemError(error, `read ${path}`);
  }
}

function claimFolders(path: string): NodeFolder[] {
  const folders = nodePathsIn(path).map((nodePath) => openFolder(nodePath, process.env));
  if (new Set(folders.map(({ identity }) => identity.clusterId)).size > 1) {
    throw new OperatorError(`${path} holds nodes of several clusters`, "Pass one node's folder.");
  }
  for (const folder of folders) {
    lockFolder(folder.path);
    checkRestorable(folder);
  }
  return folders;
}

export async function restoreBackup(path: string, request: RestoreRequest): Promise<Restored> {
  const { backup, fingerprint, keys, ...opened } = openTrusted(path, request);
  const { manifest } = backup;
  let folders = claimFolders(request.data);
  const ownKeys = folders.map(keysOf);
  const keyring = opened.keyring ?? keyringOf(backup, ownKeys[0]);
  if (manifest.key && !keyring) {
    throw new OperatorError(
      `${path} is encrypted with key ${manifest.key.id} of cluster ${manifest.cluster_id}`,
      "Pass that cluster's key file with --key-file. Nothing was changed.",
    );
  }
  if (manifest.key && ownKeys.includes(undefined)) {
    note("The backup is encrypted and the new cluster is not: its files will be in the clear.");
  }
  if (request.at !== undefined && request.at > Date.parse(manifest.created_at)) {
    note(`The backup ends at ${manifest.created_at}, before the time asked for.`);
  }

  const damage = await damageIn(backup, keyring);
  for (const place of damage) note(describeDamage(place));
  if (damage.length > 0) {
    throw new OperatorError(
      `${path} is damaged in ${counted(damage.length, "place")}`,
      "Nothing was changed. Restore from another copy.",
    );
  }

  if (folders.length === 0) {
    const node = { name: "dev", host: "127.0.0.1", port: DEFAULT_PORT, path: request.data };
    await createCluster([node], 1, manifest.key ? keys : undefined);
    folders = claimFolders(request.data);
  }
  using bar = new ProgressBar("Restoring", "events");
  const restoration = { backup, keyring, untilMs: request.at, onProgress: bar.update };
  return { folders, manifest, fingerprint, ...(await restoreInto(folders, restoration)) };
}
