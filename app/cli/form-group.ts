import type { Command } from "commander";
import type { GroupJson, RosterJson } from "../admin/routes/roster-routes.ts";
import { HttpClient } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import { UsageError } from "./failure.ts";
import { type ClusterOptions, clusterCommand, examples } from "./options.ts";
import { printReport } from "./output.ts";

export function addFormGroup(program: Command): void {
  clusterCommand(program, "form-group")
    .summary("form a room group on three replicas")
    .description(
      "Form a room group on three replicas, which may be in other groups too. Three that have " +
        "just joined form one by themselves. Needs an admin token.",
    )
    .argument("<nodes...>", "the three nodes' names")
    .option("--json", "report as JSON")
    .addHelpText("after", examples("form-group b c d --data cluster/a"))
    .action(formGroup);
}

async function formGroup(nodes: string[], options: ClusterOptions): Promise<void> {
  if (nodes.length !== 3) throw new UsageError(`a group has 3 nodes, not ${nodes.length}`);
  const client = new HttpClient(await resolveTarget(options, process.env));
  await client.requireAdmin("form-group");
  const { next_group: id } = await client.get<RosterJson>("/v1/roster");
  const group = await client.post<GroupJson>("/v1/groups", { nodes, id }, crypto.randomUUID());
  await printReport(options, group, [
    `Group ${group.id} is on ${group.nodes.join(", ")}, and opens once all three are up.`,
    "Give it its share with: tigerchat rebalance",
  ]);
}
