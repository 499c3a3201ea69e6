import { type Command, Option } from "commander";
import type { RetentionJson } from "../edge/http/retention-routes.ts";
import { HttpClient, roomPath } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import { UsageError } from "./failure.ts";
import {
  type ClusterOptions,
  clusterCommand,
  durationSeconds,
  examples,
  integerIn,
  roomName,
} from "./options.ts";
import { counted, printReport } from "./output.ts";

type Limit = number | "none";

interface RetentionOptions extends ClusterOptions {
  readonly room?: string;
  readonly maxAge?: Limit;
  readonly maxCount?: Limit;
  readonly inherit?: boolean;
}

const UNITS = [
  ["day", 86_400],
  ["hour", 3600],
  ["minute", 60],
] as const;

function orNone(parse: (text: string) => number): (text: string) => Limit {
  return (text) => (text === "none" ? text : Math.ceil(parse(text)));
}

export function addRetention(program: Command): void {
  clusterCommand(program, "retention")
    .summary("show or set how long history is kept")
    .description(
      "Show the cluster's or a room's limits, or change those given. What is past a limit is " +
        "deleted for good. Needs an admin token.",
    )
    .option("--room <room>", "this room's policy (default: the cluster's)", roomName)
    .option("--max-age <time>", "such as 12h or 90d, or none", orNone(durationSeconds))
    .option(
      "--max-count <count>",
      "the newest events to keep in a room, or none",
      orNone(integerIn(1, Number.MAX_SAFE_INTEGER)),
    )
    .addOption(
      new Option("--inherit", "let the room follow the cluster's policy again").conflicts([
        "maxAge",
        "maxCount",
      ]),
    )
    .option("--json", "report as JSON")
    .addHelpText(
      "after",
      examples(
        "retention --max-age 90d --data cluster/a",
        "retention --room audit --max-age none --data cluster/a",
      ),
    )
    .action(retention);
}

function describeAge(seconds: number): string {
  const [unit, size] = UNITS.find(([, size]) => seconds % size === 0) ?? ["second", 1];
  return counted(seconds / size, unit);
}

function describePolicy(room: string | undefined, policy: RetentionJson): string {
  const { max_age_seconds: age, max_count: count, inherited } = policy;
  const subject = room === undefined ? "A room with no policy of its own" : `Room ${room}`;
  const events = count === null ? "every event" : `its newest ${counted(count, "event")}`;
  const time = age !== null ? ` for ${describeAge(age)}` : count === null ? " for ever" : "";
  return `${subject} keeps ${events}${time}${inherited ? ", by the cluster's policy" : ""}.`;
}

async function retention(options: RetentionOptions): Promise<void> {
  const { room, maxAge, maxCount, inherit } = options;
  if (inherit && room === undefined) throw new UsageError("--inherit needs --room");
  const client = new HttpClient(await resolveTarget(options, process.env));
  const path = `${room === undefined ? "/v1" : roomPath(room)}/retention`;
  let policy = await (inherit
    ? client.delete<RetentionJson>(path)
    : client.get<RetentionJson>(path));
  if (maxAge !== undefined || maxCount !== undefined) {
    const limit = (given: Limit | undefined, current: number | null): number | null =>
      given === "none" ? null : (given ?? current);
    policy = await client.put<RetentionJson>(path, {
      max_age_seconds: limit(maxAge, policy.max_age_seconds),
      max_count: limit(maxCount, policy.max_count),
    });
  }
  await printReport(options, policy, [describePolicy(room, policy)]);
}
