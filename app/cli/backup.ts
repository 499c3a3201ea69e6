import { existsSync, statSync } from "node:fs";
import type { Command } from "commander";
import { OperatorError } from "../../net/errors.ts";
import type { Disk } from "../../storage/disk.ts";
import type { TakenBackup } from "../backup/take.ts";
import { Failover } from "./client/failover.ts";
import { HttpClient } from "./client/http-client.ts";
import { NodeTrouble, RemoteBackupSource } from "./client/remote-backup-source.ts";
import { resolveTarget, type Target } from "./client/target.ts";
import { type ClusterOptions, clusterCommand, examples } from "./options.ts";
import { alignColumns, counted, formatBytes, note, printReport } from "./output.ts";
import { ProgressBar } from "./progress.ts";

export function addBackup(program: Command): void {
  clusterCommand(program, "backup")
    .summary("copy a running cluster's history to a folder")
    .description(
      "Take a signed copy with every write acknowledged so far. Run again on the same folder, " +
        "it copies only what is new. Needs an admin token.",
    )
    .argument("<path>", "the backup's folder, on this machine; made if absent")
    .option("--json", "report as JSON")
    .addHelpText("after", examples("backup /backups/chat --data cluster/a"))
    .action(backup);
}

/** Tries each node once. */
async function takeFromAny(target: Target, disk: Disk): Promise<TakenBackup> {
  const { takeBackup } = await import("../backup/take.ts");
  using checking = new ProgressBar("Checking", "bytes");
  using copying = new ProgressBar("Copying", "bytes");
  const observer = { onChecked: checking.update, onCopied: copying.update, onNotice: note };
  for (const failover = new Failover(target.urls); ; ) {
    const { url } = failover;
    try {
      return await takeBackup(new RemoteBackupSource(url, target.token), disk, observer);
    } catch (error) {
      if (!(error instanceof NodeTrouble)) throw error;
      await failover.failed(error.message, 0);
      note(`Trying the next node: ${url}: ${error.message}`);
    }
  }
}

async function backup(path: string, options: ClusterOptions): Promise<void> {
  const { FileDisk } = await import("../../storage/file-disk.ts");
  const { fingerprintOf } = await import("../backup/manifest.ts");
  const { lockFolder } = await import("../node/lock.ts");
  if (existsSync(path) && !statSync(path).isDirectory()) {
    throw new OperatorError(`${path} is a file, and a backup is a folder`, "Choose another path.");
  }
  const target = await resolveTarget(options, process.env);
  await new HttpClient(target).requireAdmin("backup");
  const disk = new FileDisk(path);
  lockFolder(path, { ifSupported: true });
  const { manifest, copied, removedCount } = await takeFromAny(target, disk);

  const sizeOf = (files: TakenBackup["copied"]): number =>
    files.reduce((sum, file) => sum + file.size_bytes, 0);
  const { cluster_id, created_at, files, key } = manifest;
  const report = {
    path,
    cluster_id,
    created_at,
    fingerprint: fingerprintOf(manifest),
    key: key?.id ?? null,
    files: files.length,
    size_bytes: sizeOf(files),
    copied_files: copied.length,
    copied_bytes: sizeOf(copied),
    removed_files: removedCount,
  };
  await printReport(options, report, [
    `Backed up cluster ${cluster_id} as of ${created_at} to ${path}.`,
    "",
    ...alignColumns([
      ["Holds", `${counted(files.length, "file")}, ${formatBytes(report.size_bytes)}`],
      ["Copied", `${counted(copied.length, "file")}, ${formatBytes(report.copied_bytes)}`],
      ["Encryption", key ? `key ${key.id}; the key file is not in the backup` : "off"],
      ["Fingerprint", report.fingerprint],
    ]),
  ]);
}
