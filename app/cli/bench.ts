import { type Command, Option } from "commander";
import { OperatorError } from "../../net/errors.ts";
import { BODY_MAX_BYTES } from "../../net/message.ts";
import { DEFAULT_LOAD, type LoadReport, runLoad } from "./client/load.ts";
import { resolveTarget } from "./client/target.ts";
import {
  type ClusterOptions,
  clusterCommand,
  durationSeconds,
  examples,
  integerIn,
  roomName,
} from "./options.ts";
import { alignColumns, formatNumber, note, printReport } from "./output.ts";
import { ProgressBar } from "./progress.ts";

interface BenchOptions extends ClusterOptions {
  readonly connections: number;
  readonly inFlight: number;
  readonly rooms: number;
  readonly prefix?: string;
  readonly bodyBytes: number;
  readonly duration: number;
}

export function addBench(program: Command): void {
  const { connections, inFlight, rooms, bodyBytes, durationSeconds: seconds } = DEFAULT_LOAD;
  clusterCommand(program, "bench")
    .summary("measure durable sends a second")
    .description("Send as fast as the cluster acknowledges. The messages stay in its history.")
    .option("--connections <count>", "spread over the URLs", integerIn(1, 1000), connections)
    .option("--in-flight <count>", "unanswered sends on each", integerIn(1, 1024), inFlight)
    .option("--rooms <count>", "rooms to write to", integerIn(1, 100_000), rooms)
    .option("--prefix <text>", "how their names begin (default: a fresh one)", roomName)
    .option("--body-bytes <size>", "the size of a body", integerIn(1, BODY_MAX_BYTES), bodyBytes)
    .addOption(
      new Option("--duration <time>", "how long to send for")
        .argParser(durationSeconds)
        .default(seconds, `${seconds}s`),
    )
    .option("--json", "report as JSON")
    .addHelpText("after", examples("bench --data cluster/a --duration 30s"))
    .action(bench);
}

function describeReport(report: LoadReport): string[] {
  const list = (figures: Readonly<Record<string, number>>, unit: string): string =>
    Object.entries(figures)
      .map(([name, value]) => `${name} ${formatNumber(value)}${unit}`)
      .join(", ");
  return alignColumns([
    ["Rate", `${formatNumber(report.messages_per_second)} messages a second`],
    ["Acknowledged", `${formatNumber(report.acknowledged)} in ${formatNumber(report.seconds)} s`],
    ["Stored", `${formatNumber(report.stored)}, by the heads of the rooms ${report.prefix}*`],
    ["Latency", list(report.latency_ms, " ms").replace("p999", "p99.9")],
    ["Longest pause", `${formatNumber(report.longest_pause_ms)} ms`],
    ["Errors", list(report.errors_by_code, "") || "none"],
    ["Reconnects", formatNumber(report.reconnects)],
  ]);
}

async function bench(options: BenchOptions): Promise<void> {
  const target = await resolveTarget(options, process.env);
  const { connections, inFlight, rooms, prefix, bodyBytes, duration } = options;
  let report: LoadReport;
  {
    using bar = new ProgressBar("Sending", "s");
    const load = { connections, inFlight, rooms, prefix, bodyBytes, durationSeconds: duration };
    report = await runLoad(target, load, { onProgress: bar.update, onNotice: note });
  }
  await printReport(options, report, describeReport(report));

  if (report.stored !== report.acknowledged) {
    throw new OperatorError(
      `the rooms gained ${report.stored} messages, but ${report.acknowledged} were acknowledged`,
    );
  }
  if (report.errors > 0) throw new OperatorError(`${report.errors} of the sends were refused`);
}
