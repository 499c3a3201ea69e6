import { type Command, Option } from "commander";
import { HttpClient } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import { UsageError } from "./failure.ts";
import { type ClusterOptions, clusterCommand, examples, groupNumber } from "./options.ts";
import { printReport } from "./output.ts";

interface RetireOptions extends ClusterOptions {
  readonly group?: number;
  readonly node?: string;
}

export function addRetire(program: Command): void {
  clusterCommand(program, "retire")
    .summary("take an empty group, or a node in no group, out of the cluster")
    .description(
      "Retire a room group that `rebalance --empty` has emptied, or a node that is in no group. " +
        "Neither can be undone. Needs an admin token.",
    )
    .addOption(
      new Option("--group <group>", "stop this group, and delete its files")
        .argParser(groupNumber)
        .conflicts("node"),
    )
    .option("--node <node>", "drain this node, and withdraw its keys")
    .option("--json", "report as JSON")
    .addHelpText(
      "after",
      examples("retire --group 2 --data cluster/a", "retire --node d --data cluster/a"),
    )
    .action(retire);
}

async function retire(options: RetireOptions): Promise<void> {
  const { group, node } = options;
  if (group === undefined && node === undefined) {
    throw new UsageError("nothing to retire", "Pass --group or --node.");
  }
  const client = new HttpClient(await resolveTarget(options, process.env));
  await client.requireAdmin("retire");
  if (node === undefined) {
    await printReport(options, await client.delete(`/v1/groups/${group}`), [
      `Group ${group} is retired.`,
    ]);
    return;
  }
  await printReport(options, await client.delete(`/v1/nodes/${encodeURIComponent(node)}`), [
    `Node ${node} is retired. Stop it, and delete its folder: that still holds the cluster's secrets.`,
  ]);
}
