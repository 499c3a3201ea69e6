import { type Command, Option } from "commander";
import { HttpClient } from "./client/http-client.ts";
import { resolveTarget } from "./client/target.ts";
import { type ClusterOptions, clusterCommand, durationSeconds, examples } from "./options.ts";
import { note, printReport } from "./output.ts";

export function addAdminLink(program: Command): void {
  clusterCommand(program, "admin-link")
    .summary("print a one-time link to the admin page")
    .description(
      "Print a link with which one person can become an admin, or replace a forgotten password. " +
        "Needs an admin token.",
    )
    .addOption(
      new Option("--ttl <time>", "how long it lasts, up to 7d")
        .argParser(durationSeconds)
        .default(3600, "1h"),
    )
    .option("--json", "report as JSON")
    .addHelpText("after", examples("admin-link --data cluster/a"))
    .action(adminLink);
}

async function adminLink(options: ClusterOptions & { ttl: number }): Promise<void> {
  const client = new HttpClient(await resolveTarget(options, process.env));
  const link = await client.post<{ url: string; expires_at: string }>(
    "/v1/admin-links",
    { ttl_seconds: Math.ceil(options.ttl) },
    crypto.randomUUID(),
  );
  await printReport(options, link, [link.url]);
  if (!options.json) note(`It works once, until ${link.expires_at}.`);
}
