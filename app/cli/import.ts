import type { Command } from "commander";
import { OperatorError } from "../../net/errors.ts";
import { explainSystemError } from "../node/system-error.ts";
import { HttpClient } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import type { ImportPlan } from "./history/import-plan.ts";
import { type ClusterOptions, clusterCommand, examples } from "./options.ts";
import { counted, formatNumber, note, printReport } from "./output.ts";
import { ProgressBar } from "./progress.ts";

interface ImportOptions extends ClusterOptions {
  readonly dryRun?: boolean;
}

const LINE_HELP = `
Each line is a JSON object; timestamp, key and reply_to are optional:
  {"room": "general", "author": "bob", "body": "hi", "timestamp": "2026-01-31T09:00:00Z",
   "key": "2", "reply_to": "1"}`;

export function addImport(program: Command): void {
  clusterCommand(program, "import")
    .summary("load history from JSON Lines")
    .description(
      "Check every line, then store them in order. Running it again stores nothing twice. " +
        "Needs an admin token.",
    )
    .argument("<file>", "the file, or - for standard input")
    .option("--dry-run", "only check the file; no cluster is needed")
    .option("--json", "report as JSON")
    .addHelpText("after", `${LINE_HELP}\n${examples("import history.jsonl --data cluster/a")}`)
    .action(importHistory);
}

async function checkFile(file: string, plan: ImportPlan): Promise<void> {
  const name = file === "-" ? "standard input" : file;
  const source = file === "-" ? Bun.stdin : Bun.file(file);
  const totalBytes = Number.isFinite(source.size) ? source.size : undefined;
  using bar = new ProgressBar("Checking", "bytes");
  let badLines = 0;
  try {
    await plan.read(source.stream(), {
      onProgress: (doneBytes) => bar.update(doneBytes, totalBytes),
      onBadLine(number, cause) {
        badLines++;
        note(`${name}, line ${number}: ${cause}`);
      },
    });
  } catch (error) {
    throw explainSystemError(error, `read ${name}`);
  }
  if (badLines > 0) {
    throw new OperatorError(`${name} has ${counted(badLines, "bad line")}`, "Nothing was sent.");
  }
  if (plan.ignoredFields.size > 0) note(`Ignoring fields: ${[...plan.ignoredFields].join(", ")}`);
}

async function importHistory(file: string, options: ImportOptions): Promise<void> {
  const { ImportPlan } = await import("./history/import-plan.ts");
  const { sendPlan } = await import("./history/importer.ts");
  const target = options.dryRun ? undefined : await resolveTarget(options, process.env);
  using plan = new ImportPlan();
  await checkFile(file, plan);

  const { messages, rooms } = plan.totals();
  const content = `${counted(messages, "message")} in ${counted(rooms, "room")}`;
  if (target === undefined)
    return printReport(options, { messages, rooms }, [`Checked ${content}.`]);

  await new HttpClient(target).requireAdmin("import");
  let stored: number;
  {
    using bar = new ProgressBar("Importing", "messages");
    stored = await sendPlan(plan, target, { onProgress: bar.update, onNotice: note });
  }
  await printReport(options, { messages, rooms, stored, already_there: messages - stored }, [
    `Imported ${content}: ${formatNumber(stored)} stored, ${formatNumber(messages - stored)} already there.`,
  ]);
}
