import { type Command, Option } from "commander";
import type { MovesJson, PlanJson } from "../admin/routes/shard-routes.ts";
import { HttpClient } from "./client/http-client.ts";
import { awaitMoves, runMoves } from "./client/moves.ts";
import { resolveTarget } from "./client/target.ts";
import { type ClusterOptions, clusterCommand, examples, groupNumber } from "./options.ts";
import {
  alignColumns,
  counted,
  formatBytes,
  formatNumber,
  note,
  printLines,
  printReport,
} from "./output.ts";

interface RebalanceOptions extends ClusterOptions {
  readonly empty?: number[];
  readonly dryRun?: boolean;
  readonly cancel?: boolean;
}

export function addRebalance(program: Command): void {
  clusterCommand(program, "rebalance")
    .summary("even out the groups by size and traffic")
    .description(
      "Plan the moves that even out the room groups, show the plan, and run it. The moves go on " +
        "if this is interrupted. Needs an admin token.",
    )
    .option(
      "--empty <group>",
      "leave this group with nothing; once for each",
      (text, earlier: number[] = []) => [...earlier, groupNumber(text)],
    )
    .option("--dry-run", "show the plan, and move nothing")
    .addOption(
      new Option("--cancel", "withdraw the moves under way").conflicts(["empty", "dryRun"]),
    )
    .option("--json", "report as JSON")
    .addHelpText(
      "after",
      examples("rebalance --dry-run --data cluster/a", "rebalance --empty 1 --data cluster/a"),
    )
    .action(rebalance);
}

function describePlan({ moves, groups }: PlanJson): string[] {
  const rows = groups.map(({ id, before, after }) => {
    const change = (field: keyof typeof before, format = formatNumber): string =>
      [...new Set([format(before[field]), format(after[field])])].join(" -> ");
    return [
      String(id),
      change("vshards"),
      change("bytes", formatBytes),
      change("events_per_second"),
    ];
  });
  const legs = Map.groupBy(moves, ({ from, to }) => `Group ${from} to group ${to}`);
  return [
    ...alignColumns([["GROUP", "VSHARDS", "SIZE", "EVENTS/S"], ...rows]),
    "",
    ...[...legs].map(([leg, part]) => {
      const sizeBytes = part.reduce((sum, { bytes }) => sum + bytes, 0);
      return `${leg}: ${counted(part.length, "vShard")}, ${formatBytes(sizeBytes)}.`;
    }),
    ...(moves.length === 0 ? ["There is nothing to move."] : []),
  ];
}

async function rebalance(options: RebalanceOptions): Promise<void> {
  const client = new HttpClient(await resolveTarget(options, process.env));
  await client.requireAdmin("rebalance");
  const { moves } = await client.get<MovesJson>("/v1/moves");
  const pending = moves.filter(({ failure }) => failure === null);
  if (options.cancel) {
    await client.delete("/v1/moves");
    const withdrawn = pending.length;
    await printReport(options, { withdrawn }, [`Withdrew ${counted(withdrawn, "move")}.`]);
    return;
  }
  if (pending.length > 0) {
    note(`The plan starts from the end of ${counted(pending.length, "move")} under way.`);
    if (!options.dryRun) await awaitMoves(client, pending);
  }

  const query = options.empty ? `?empty=${options.empty.join(",")}` : "";
  const plan = await client.get<PlanJson>(`/v1/rebalance${query}`);
  if (!options.json) await printLines(describePlan(plan));
  const moved = options.dryRun ? 0 : plan.moves.length;
  if (moved > 0) await runMoves(client, plan.moves);
  const lines = moved > 0 ? [`Moved ${counted(moved, "vShard")}.`] : [];
  await printReport(options, { ...plan, moved }, lines);
}
