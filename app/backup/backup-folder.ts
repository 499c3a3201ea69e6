// A backup on disk: reading it, and checking it. Nothing here writes.

import { fromUtf8 } from "../../net/bytes.ts";
import { OperatorError } from "../../net/errors.ts";
import { formatUuid, isHiddenRoom } from "../../net/ids.ts";
import { type Verifier, verifierFor } from "../../net/signing.ts";
import type { Keyring } from "../../storage/cipher.ts";
import type { Damage, Disk, DiskFile } from "../../storage/disk.ts";
import { FileDisk } from "../../storage/file-disk.ts";
import { keyCheckValue, keyringFor, type MasterKeys } from "../../storage/keyring.ts";
import { snapshotName } from "../../storage/snapshot/framing.ts";
import { decodeManifest, type Manifest } from "../../storage/snapshot/manifest.ts";
import { verifySnapshots } from "../../storage/snapshot/verify.ts";
import { finishTask } from "../../storage/task.ts";
import {
  BACKUP_NODE_ID,
  type BackupManifest,
  backupFileName,
  MANIFEST_FILE,
  parseManifest,
  type StoredFile,
} from "./manifest.ts";
import { decodeShare } from "./shares.ts";

const MANIFEST_MAX_BYTES = 16 * 1024 * 1024;
const READ_BYTES = 1024 * 1024;

/** Told of each further stretch of bytes that has been dealt with. */
export type OnBytes = (sizeBytes: number) => void;

export interface BackupGroup extends Manifest {
  readonly id: number;
  /** Its snapshots, under the names that they have in a node's folder. */
  readonly disk: Disk;
  /** What a restore takes from it. It may have copies of other vShards, whole or not. */
  readonly vshards: ReadonlySet<number>;
  readonly hasDirectory: boolean;
  isControlRoom(roomId: Uint8Array): boolean;
}

export interface Backup {
  readonly disk: Disk;
  readonly manifest: BackupManifest;
  readonly groups: readonly BackupGroup[];
}

/** One group's part of a backup's folder, read only. */
class GroupDisk extends FileDisk {
  readonly #names: ReadonlyMap<string, string>;

  /** `names` gives the name in the backup for each name in a node's folder. */
  constructor(path: string, names: ReadonlyMap<string, string>) {
    super(path, { readOnly: true });
    this.#names = names;
  }

  override list(): string[] {
    const stored = super.list();
    return [...this.#names].flatMap(([name, alias]) => (stored.includes(alias) ? name : []));
  }

  override pathOf(name: string): string {
    return super.pathOf(this.#names.get(name) ?? name);
  }
}

/** The manifest in `disk`, if there is one. A changed one throws an `OperatorError`. */
export function readManifest(disk: Disk): BackupManifest | undefined {
  const file = disk.open(MANIFEST_FILE);
  if (!file) return undefined;
  try {
    const bytes = new Uint8Array(Math.min(file.sizeBytes(), MANIFEST_MAX_BYTES));
    const text = fromUtf8(bytes.subarray(0, file.read(0, bytes)));
    return parseManifest(text, disk.pathOf(MANIFEST_FILE));
  } finally {
    file.close();
  }
}

/** Checks the manifest's signature, and no other file yet. Throws an `OperatorError`. */
export function openBackup(path: string): Backup {
  const disk = new FileDisk(path, { readOnly: true });
  const manifest = readManifest(disk);
  if (!manifest) {
    throw new OperatorError(
      `${path} is not a finished backup: ${disk.pathOf(MANIFEST_FILE)} is missing`,
      "Pass a folder that `tigerchat backup` wrote.",
    );
  }
  const groups = manifest.groups.map(({ id, snapshots, vshards, control_rooms }): BackupGroup => {
    const own = decodeManifest(Uint8Array.fromBase64(snapshots));
    const names = own.files.map(
      (record) => [snapshotName(record), backupFileName(manifest.key, id, record)] as const,
    );
    return {
      ...own,
      id,
      disk: new GroupDisk(path, new Map(names)),
      vshards: new Set(decodeShare(vshards)),
      hasDirectory: control_rooms.length > 0,
      isControlRoom: (roomId) => isHiddenRoom(roomId) && control_rooms.includes(formatUuid(roomId)),
    };
  });
  return { disk, manifest, groups };
}

/** The keyring of an encrypted backup, if `keys` has its key. */
export function keyringOf({ manifest }: Backup, keys: MasterKeys | undefined): Keyring | undefined {
  const fits = keys?.keys.some((key) => keyCheckValue(key).toHex() === manifest.key?.check);
  return keys && fits ? keyringFor(keys, BACKUP_NODE_ID) : undefined;
}

/** Compares a file with its size and hash in the manifest, which takes no key. */
export function checkStored(disk: Disk, stored: StoredFile, onBytes: OnBytes): Damage | undefined {
  const path = disk.pathOf(stored.name);
  const file = disk.open(stored.name);
  if (!file) return { path, offset: 0, problem: "the file is missing" };
  try {
    const sizeBytes = file.sizeBytes();
    if (sizeBytes !== stored.size_bytes) {
      const problem =
        sizeBytes < stored.size_bytes ? "the file is cut short" : "bytes follow its end";
      return { path, offset: Math.min(sizeBytes, stored.size_bytes), problem };
    }
    if (hashOf(file, onBytes) === stored.sha256) return undefined;
    return { path, offset: 0, problem: "the file does not match its hash in the signed manifest" };
  } finally {
    file.close();
  }
}

/** A node's number does not name its key: a replacement has the number and other keys. */
function verifierOfSigners({ nodes, files }: BackupManifest): Verifier {
  const keys = [
    ...nodes.map((node) => node.public_key),
    ...files.flatMap((f) => f.signed_by ?? []),
  ];
  const verifiers = [...new Set(keys)].map((key) => verifierFor(Uint8Array.fromHex(key)));
  return { verify: (bytes, signature) => verifiers.some((one) => one.verify(bytes, signature)) };
}

function hashOf(file: DiskFile, onBytes: OnBytes): string {
  const hasher = new Bun.SHA256();
  const buffer = new Uint8Array(READ_BYTES);
  for (let offset = 0; ; ) {
    const count = file.read(offset, buffer);
    if (count === 0) return hasher.digest("hex");
    hasher.update(buffer.subarray(0, count));
    onBytes(count);
    offset += count;
  }
}

/**
 * Checks every file against the manifest, and then its blocks, signature and hash chains. That
 * second step is left out for an encrypted backup with no `keyring`.
 */
export async function checkBackup(
  { disk, manifest, groups }: Backup,
  keyring: Keyring | undefined,
  onProgress: (doneBytes: number, totalBytes: number) => void,
): Promise<Damage[]> {
  const readable = manifest.key && !keyring ? [] : groups;
  const totalBytes = [
    ...manifest.files.map((file) => file.size_bytes),
    ...readable.flatMap(({ files }) => files.map((file) => file.contentBytes)),
  ].reduce((sum, sizeBytes) => sum + sizeBytes, 0);
  let doneBytes = 0;
  function onBytes(sizeBytes: number): void {
    doneBytes += sizeBytes;
    onProgress(doneBytes, totalBytes);
  }

  const found = manifest.files.flatMap((stored) => checkStored(disk, stored, onBytes) ?? []);
  // Bytes that nobody signed are not parsed.
  if (found.length > 0) return found;
  const verifier = verifierOfSigners(manifest);
  for (const { disk, files } of readable) {
    const verifierOf = () => verifier;
    const task = verifySnapshots({ disk, keyring, files, verifierOf, onProgress: onBytes });
    found.push(...(await finishTask(disk, task)));
  }
  return found;
}
