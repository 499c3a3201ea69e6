// Where a node's encryption keys are, and whether they open its files.
import { readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { OperatorError } from "../../net/errors.ts";
import type { Keyring } from "../../storage/cipher.ts";
import { FileDisk } from "../../storage/file-disk.ts";
import { checkKeys } from "../../storage/key-checks.ts";
import { keyringFor, type MasterKeys, parseKeyFile } from "../../storage/keyring.ts";
import { BlockFile } from "../../storage/snapshot/block-file.ts";
import { parseSnapshotName } from "../../storage/snapshot/framing.ts";
import { Superblock } from "../../storage/superblock.ts";
import { IDENTITY_FOLDER, type NodeFolder } from "./folder.ts";
import { groupPath, ownerOf } from "./group-config.ts";
import { storedGroups } from "./identity.ts";
import { explainSystemError } from "./system-error.ts";

/** The key file's name in `identity/`, unless the settings put it elsewhere. */
export const KEY_FILE = "storage.keys";

/** Where `init --encrypt` puts the key file of the node whose folder this is. */
export function keyFileIn(folderPath: string): string {
  return join(folderPath, IDENTITY_FOLDER, KEY_FILE);
}

/** Undefined if the node does not encrypt. */
export function keyFileOf({ path, settings, identity }: NodeFolder): string | undefined {
  const usual = identity.isEncrypted ? keyFileIn(path) : undefined;
  const file = settings.storage.key_file ?? usual;
  return file && resolve(path, file);
}

/** Throws an `OperatorError`. */
export function readKeyFile(path: string): MasterKeys {
  try {
    return parseKeyFile(readFileSync(path, "utf8"), path);
  } catch (error) {
    const failure = explainSystemError(error, `read the key file ${path}`);
    if (!(failure instanceof OperatorError) || failure === error) throw failure;
    throw new OperatorError(
      failure.message,
      "Put it back, or point storage.key_file at it. Nothing was changed.",
    );
  }
}

/** Undefined if the node does not encrypt. Throws an `OperatorError`. */
export function keysOf(folder: NodeFolder): MasterKeys | undefined {
  const file = keyFileOf(folder);
  return file === undefined ? undefined : readKeyFile(file);
}

/**
 * The node's keyring, once it is known to open the files of every group, so that a wrong key is
 * found before any group has written. It only reads. Throws an `OperatorError`.
 */
export function checkedKeyring(
  folder: NodeFolder,
  keys: MasterKeys | undefined,
): Keyring | undefined {
  const keyring = keys && keyringFor(keys, folder.self.id);
  for (const id of storedGroups(folder.identity)) {
    const disk = new FileDisk(groupPath(folder, id), { readOnly: true });
    const { found } = new Superblock(disk, ownerOf(folder, id));
    if (found) checkKeys(keyring, found.keyChecks, disk.pathOf(""));
    for (const name of disk.list()) {
      const range = parseSnapshotName(name);
      if (range?.suffix === "") BlockFile.open({ disk, keyring }, name, range)?.close();
    }
  }
  return keyring;
}
