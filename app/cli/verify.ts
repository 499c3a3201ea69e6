import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Command } from "commander";
import { OperatorError } from "../../net/errors.ts";
import { type Damage, describeDamage } from "../../storage/disk.ts";
import { UsageError } from "./failure.ts";
import { type BackupOptions, backupOptions, examples } from "./options.ts";
import { alignColumns, counted, formatNumber, printReport } from "./output.ts";
import { ProgressBar } from "./progress.ts";

interface VerifyOptions extends BackupOptions {
  readonly data?: string;
  readonly json?: boolean;
}

interface Findings {
  readonly damage: readonly Damage[];
  /** More fields for `--json`. */
  readonly facts: object;
  readonly lines: readonly string[];
  readonly remedy: string;
}

export function addVerify(program: Command): void {
  const command = program
    .command("verify")
    .summary("check a stopped node's files, or a backup")
    .description("Check every checksum, signature and hash chain. It changes nothing.")
    .argument("[path]", "a folder that backup wrote")
    .option("--data <folder>", "a stopped node's folder");
  backupOptions(command)
    .option("--json", "report as JSON")
    .addHelpText("after", examples("verify --data cluster/a", "verify /backups/chat"))
    .action(verify);
}

async function checkNode(path: string, { signer, keyFile }: BackupOptions): Promise<Findings> {
  if (signer !== undefined || keyFile !== undefined) {
    const hint = "A node's key file is its storage.key_file.";
    throw new UsageError("--signer and --key-file are for a backup", hint);
  }
  const { openFolder } = await import("../node/folder.ts");
  const { lockFolder } = await import("../node/lock.ts");
  const { verifyNode } = await import("../node/verify.ts");
  const folder = openFolder(path, process.env);
  lockFolder(folder.path);
  using bar = new ProgressBar("Verifying", "bytes");
  let doneBytes = 0;
  const { groups, damage } = await verifyNode(folder, (sizeBytes) => {
    doneBytes += sizeBytes;
    bar.update(doneBytes, undefined);
  });
  const notes = groups.flatMap((group) => group.notes);
  const table = alignColumns([
    ["GROUP", "SNAPSHOTS", "CHECKPOINT", "WAL RECORDS", "HEAD"],
    ...groups.map((group) =>
      [group.id, group.snapshots, group.checkpoint, group.records, group.head].map(formatNumber),
    ),
  ]);
  return {
    damage,
    facts: { notes, groups: groups.map(({ damage: _, notes: __, ...counts }) => counts) },
    lines: [
      ...(groups.length > 0 ? table : [`Node ${folder.self.name} holds no data yet.`]),
      ...notes.map((place) => `note: ${describeDamage(place)}`),
    ],
    remedy:
      folder.self.role === "mirror"
        ? "Start the mirror: when it meets the damage, it refills from the cluster."
        : folder.peers.length > 0
          ? "Start the node: it repairs itself from its peers."
          : "This node has no peers to repair itself from. Keep a copy of the folder, and see whether it starts; if not, restore a backup.",
  };
}

async function checkBackupAt(path: string, options: BackupOptions): Promise<Findings> {
  const { damageIn, openTrusted } = await import("./checked-backup.ts");
  const { backup, fingerprint, keyring } = openTrusted(path, options);
  const { cluster_id, created_at, files, key } = backup.manifest;
  const isOpened = !key || keyring !== undefined;
  return {
    damage: await damageIn(backup, keyring),
    facts: { cluster_id, created_at, fingerprint, files: files.length, chains_checked: isOpened },
    lines: alignColumns([
      ["Backup of", `cluster ${cluster_id}, as of ${created_at}`],
      ["Fingerprint", fingerprint],
      ["Files", formatNumber(files.length)],
      ...(isOpened ? [] : [["Encrypted", "pass --key-file to check the key and the chains too"]]),
    ]),
    remedy: "Run backup on this folder again: it replaces damaged files.",
  };
}

async function verify(backupPath: string | undefined, options: VerifyOptions): Promise<void> {
  const path = backupPath ?? options.data;
  if (path === undefined || (backupPath !== undefined && options.data !== undefined)) {
    throw new UsageError("name one thing to verify", "Pass --data FOLDER, or a backup's PATH.");
  }
  // What the folder holds decides, however it was named.
  const { MANIFEST_FILE } = await import("../backup/manifest.ts");
  const { SETTINGS_FILE } = await import("../node/folder.ts");
  const holds = (name: string): boolean => existsSync(join(path, name));
  const isNode = backupPath === undefined ? !holds(MANIFEST_FILE) : holds(SETTINGS_FILE);
  const { damage, facts, lines, remedy } = await (isNode ? checkNode : checkBackupAt)(
    path,
    options,
  );

  const [first] = damage;
  const ok = first === undefined;
  await printReport(options, { ok, damage, ...facts }, [
    ...lines,
    "",
    ...(ok ? ["No damage was found."] : damage.map((place) => `damage: ${describeDamage(place)}`)),
  ]);
  if (ok) return;
  throw new OperatorError(
    `found damage in ${counted(damage.length, "place")}, first in ${first.path}`,
    remedy,
  );
}
