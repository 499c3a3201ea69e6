// What `restore` and `verify` share: opening a backup, and deciding whether to trust it.
import { OperatorError } from "../../net/errors.ts";
import type { Keyring } from "../../storage/cipher.ts";
import type { Damage } from "../../storage/disk.ts";
import type { MasterKeys } from "../../storage/keyring.ts";
import { type Backup, checkBackup, keyringOf, openBackup } from "../backup/backup-folder.ts";
import { fingerprintOf } from "../backup/manifest.ts";
import { readKeyFile } from "../node/keys.ts";
import type { BackupOptions } from "./options.ts";
import { ProgressBar } from "./progress.ts";

export interface OpenedBackup {
  readonly backup: Backup;
  readonly fingerprint: string;
  /** Those of `--key-file`. */
  readonly keys: MasterKeys | undefined;
  readonly keyring: Keyring | undefined;
}

/** Throws an `OperatorError` unless the manifest is intact and fits `--signer` and `--key-file`. */
export function openTrusted(path: string, { signer, keyFile }: BackupOptions): OpenedBackup {
  const backup = openBackup(path);
  const fingerprint = fingerprintOf(backup.manifest);
  if (signer !== undefined && signer !== fingerprint) {
    throw new OperatorError(
      `${path} is signed by the cluster with fingerprint ${fingerprint}, not ${signer}`,
      "It is another cluster's backup, or someone has replaced it.",
    );
  }
  const keys = keyFile === undefined ? undefined : readKeyFile(keyFile);
  const keyring = keyringOf(backup, keys);
  const { key } = backup.manifest;
  if (key && keys && !keyring) {
    throw new OperatorError(
      `${keyFile} lacks the key that ${path} is encrypted with (key ${key.id}, check ${key.check})`,
      "Pass the key file that the cluster had when the backup was taken.",
    );
  }
  return { backup, fingerprint, keys, keyring };
}

export async function damageIn(backup: Backup, keyring: Keyring | undefined): Promise<Damage[]> {
  using bar = new ProgressBar("Verifying", "bytes");
  return await checkBackup(backup, keyring, bar.update);
}
