import { type Command, InvalidArgumentError } from "commander";
import { ChatError } from "../../net/errors.ts";
import { parseTimestamp } from "../edge/timestamps.ts";
import { backupOptions, examples } from "./options.ts";
import { alignColumns, counted, printReport, shellWord } from "./output.ts";
import type { RestoreRequest } from "./restore-backup.ts";

interface RestoreOptions extends RestoreRequest {
  readonly json?: boolean;
}

export function addRestore(program: Command): void {
  const command = program
    .command("restore")
    .summary("build a new cluster from a backup")
    .description("Verify a backup, then load it into a new cluster. It never overwrites data.")
    .argument("<path>", "a folder that backup wrote")
    .requiredOption(
      "--data <folder>",
      "init's DIR, or one node's folder in it; if absent, a one-node cluster is made there",
    )
    .option("--at <time>", "leave out what was stored after this time, in RFC 3339", timeMs);
  backupOptions(command)
    .option("--json", "report as JSON")
    .addHelpText(
      "after",
      examples(
        "restore /backups/chat --data cluster",
        "restore /backups/chat --data yesterday --at 2026-12-19T18:00:00Z",
      ),
    )
    .action(restore);
}

function timeMs(text: string): number {
  try {
    return Math.floor(parseTimestamp(text) / 1000);
  } catch (error) {
    if (!(error instanceof ChatError)) throw error;
    throw new InvalidArgumentError("Expected a time with a zone, such as 2026-12-19T18:00:00Z.");
  }
}

async function restore(path: string, options: RestoreOptions): Promise<void> {
  const { restoreBackup } = await import("./restore-backup.ts");
  const { folders, manifest, fingerprint, rooms, messages } = await restoreBackup(path, options);
  const asOf = new Date(Math.min(Date.parse(manifest.created_at), options.at ?? Infinity));
  const restored = folders.map(({ self }) => self.name);
  const others = (folders[0]?.peers ?? [])
    .map(({ name }) => name)
    .filter((name) => !restored.includes(name));
  const report = {
    source_cluster_id: manifest.cluster_id,
    cluster_id: folders[0]?.identity.clusterId,
    as_of: asOf,
    fingerprint,
    rooms,
    messages,
    folders: folders.map((folder) => folder.path),
  };
  await printReport(options, report, [
    `Restored ${counted(messages, "message")} in ${counted(rooms, "room")}, as of ${asOf.toISOString()}.`,
    "",
    ...alignColumns([
      ["From cluster", manifest.cluster_id],
      [
        "Fingerprint",
        `${fingerprint}, ${options.signer ? "as required" : "not checked: see --signer"}`,
      ],
    ]),
    "",
    others.length > 0
      ? `Start it, and ${others.join(" and ")} too. A node that was not restored fetches the history.`
      : "Start it:",
    ...folders.map(
      ({ path, self }) => `  tigerchat start --data ${shellWord(path)}  # ${self.url}`,
    ),
  ]);
}
