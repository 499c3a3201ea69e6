import { type Command, Option } from "commander";
import { roomNamed, VSHARD_COUNT } from "../../net/ids.ts";
import type { MovesJson } from "../admin/routes/shard-routes.ts";
import { HttpClient } from "./client/http-client.ts";
import { runMoves } from "./client/moves.ts";
import { resolveTarget } from "./client/target.ts";
import { UsageError } from "./failure.ts";
import {
  type ClusterOptions,
  clusterCommand,
  examples,
  groupNumber,
  integerIn,
  roomName,
} from "./options.ts";
import { printReport } from "./output.ts";

interface MigrateOptions extends ClusterOptions {
  readonly room?: string;
  readonly vshard?: number;
  readonly to: number;
}

export function addMigrate(program: Command): void {
  clusterCommand(program, "migrate")
    .summary("move one vShard to another group")
    .description(
      "Move a vShard, with all its rooms, while they are in use, and wait until it has arrived. " +
        "The move goes on if this is interrupted. Needs an admin token.",
    )
    .addOption(
      new Option("--room <room>", "move this room's vShard")
        .argParser(roomName)
        .conflicts("vshard"),
    )
    .option("--vshard <number>", "move this vShard", integerIn(0, VSHARD_COUNT - 1))
    .requiredOption("--to <group>", "the room group to move it to", groupNumber)
    .option("--json", "report as JSON")
    .addHelpText("after", examples("migrate --room general --to 2 --data cluster/a"))
    .action(migrate);
}

async function migrate(options: MigrateOptions): Promise<void> {
  const { room, to } = options;
  const vshard = room === undefined ? options.vshard : roomNamed(room).vshard;
  if (vshard === undefined) throw new UsageError("nothing to move", "Pass --room or --vshard.");
  const client = new HttpClient(await resolveTarget(options, process.env));
  await client.requireAdmin("migrate");
  const from = (await client.get<MovesJson>("/v1/moves")).owners[vshard];
  await runMoves(client, [{ vshard, to }]);
  await printReport(options, { vshard, from, to }, [
    from === to
      ? `vShard ${vshard} is in group ${to} already.`
      : `Moved vShard ${vshard} from group ${from} to group ${to}.`,
  ]);
}
