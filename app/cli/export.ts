import type { Command } from "commander";
import { HttpClient } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import { type ClusterOptions, clusterCommand, examples, roomName } from "./options.ts";
import { counted, note, printLines } from "./output.ts";
import { ProgressBar } from "./progress.ts";

interface ExportOptions extends ClusterOptions {
  readonly room?: string;
  readonly stale?: boolean;
}

export function addExport(program: Command): void {
  clusterCommand(program, "export")
    .summary("write history as JSON Lines")
    .description("Write history to standard output, room by room, in the form that import reads.")
    .option("--room <room>", "this room only (default: all, which needs an admin token)", roomName)
    .option("--stale", "take the node's own copy, which needs no majority")
    .addHelpText("after", examples("export --data cluster/a > history.jsonl"))
    .action(exportHistory);
}

async function exportHistory(options: ExportOptions): Promise<void> {
  const { exportRooms } = await import("./history/exporter.ts");
  const client = new HttpClient(await resolveTarget(options, process.env));
  using bar = new ProgressBar("Exporting", "messages");
  const { messages, rooms } = await exportRooms(client, {
    room: options.room,
    isStale: options.stale === true,
    write: (lines) => printLines(lines.map((line) => JSON.stringify(line))),
    // On one terminal, the bar would be drawn into the lines.
    onProgress: process.stdout.isTTY ? () => {} : bar.update,
  });
  note(`Exported ${counted(messages, "message")} from ${counted(rooms, "room")}.`);
}
