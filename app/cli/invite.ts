import { type Command, Option } from "commander";
import { HttpClient } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import { UsageError } from "./failure.ts";
import { type ClusterOptions, clusterCommand, durationSeconds, examples } from "./options.ts";
import { note, printReport } from "./output.ts";

interface InviteOptions extends ClusterOptions {
  readonly role?: string;
  readonly replace?: string;
  readonly ttl: number;
}

export function addInvite(program: Command): void {
  clusterCommand(program, "invite")
    .summary("print a one-time code with which a host joins")
    .description(
      "Print a code for `tigerchat join`. Whoever uses it becomes a node, and so an admin: keep it " +
        "private. Needs an admin token.",
    )
    .addOption(
      new Option("--role <role>", "what the node will be").choices(["replica", "edge", "mirror"]),
    )
    .option("--replace <node>", "the stopped node whose place the host takes")
    .addOption(
      new Option("--ttl <time>", "how long it lasts, up to 7d")
        .argParser(durationSeconds)
        .default(3600, "1h"),
    )
    .option("--json", "report as JSON")
    .addHelpText(
      "after",
      examples("invite --role replica --data cluster/a", "invite --replace c --data cluster/a"),
    )
    .action(invite);
}

async function invite(options: InviteOptions): Promise<void> {
  const { role, replace, ttl } = options;
  if (role === undefined && replace === undefined) {
    throw new UsageError(
      "the invite has no role",
      "Pass --role replica, edge or mirror, or --replace NODE.",
    );
  }
  const client = new HttpClient(await resolveTarget(options, process.env));
  await client.requireAdmin("invite");
  const made = await client.post<{ code: string; expires_at: string }>(
    "/v1/invites",
    { role, replace, ttl_seconds: Math.ceil(ttl) },
    crypto.randomUUID(),
  );
  await printReport(options, made, [made.code]);
  if (!options.json && process.stdout.isTTY) note(`It works once, until ${made.expires_at}.`);
}
