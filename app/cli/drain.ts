import { type Command, Option } from "commander";
import { OperatorError } from "../../net/errors.ts";
import { HttpClient } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import { type ClusterOptions, clusterCommand, durationSeconds, examples } from "./options.ts";
import { counted, printReport } from "./output.ts";

/** Each request asks for less than the client's patience. Asking again changes nothing. */
const REQUEST_MS = 5000;

interface DrainOptions extends ClusterOptions {
  readonly resume?: boolean;
  readonly timeout: number;
}

interface DrainReport {
  readonly status: "drained" | "timeout";
  readonly pending_ops: number;
}

export function addDrain(program: Command): void {
  clusterCommand(program, "drain")
    .summary("take a node out of service, or put it back")
    .description(
      "Have a node hand over its leadership, answer what is pending and send its clients to the " +
        "others. It goes on storing and voting until it is stopped. Needs an admin token.",
    )
    .argument("<node>", "the node's name")
    .option("--resume", "let a drained node take clients again")
    .addOption(
      new Option("--timeout <time>", "how long to wait for it")
        .argParser(durationSeconds)
        .default(30, "30s"),
    )
    .option("--json", "report as JSON")
    .addHelpText("after", examples("drain b --data cluster/a", "drain b --resume --data cluster/a"))
    .action(drain);
}

async function drain(node: string, options: DrainOptions): Promise<void> {
  const client = new HttpClient(await resolveTarget(options, process.env));
  const path = `/v1/nodes/${encodeURIComponent(node)}/drain`;
  if (options.resume) {
    await printReport(options, await client.delete(path), [
      `Node ${node} is taking clients again.`,
    ]);
    return;
  }

  const deadlineMs = performance.now() + options.timeout * 1000;
  let report: DrainReport;
  do {
    const leftMs = Math.max(1, Math.ceil(deadlineMs - performance.now()));
    report = await client.put(`${path}?timeout_ms=${Math.min(leftMs, REQUEST_MS)}`, {});
  } while (report.status !== "drained" && performance.now() < deadlineMs);
  if (report.status !== "drained") {
    throw new OperatorError(
      `node ${node} is still draining, with ${counted(report.pending_ops, "op")} pending`,
      "Check `tigerchat status`. Run this again to wait longer, or with --resume to give up.",
    );
  }
  await printReport(options, report, [`Node ${node} is drained, and safe to stop.`]);
}
