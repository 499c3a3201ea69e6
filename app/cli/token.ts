import { type Command, Option } from "commander";
import { durationSeconds, examples, roomName, userId } from "./options.ts";
import { printLines } from "./output.ts";

interface TokenOptions {
  readonly data: string;
  readonly user: string;
  readonly rooms?: string[];
  readonly admin?: boolean;
  readonly ttl: number;
}

export function addToken(program: Command): void {
  program
    .command("token")
    .summary("print a token for a user")
    .description("Print a JWT that every node of the cluster accepts. No node need be running.")
    .requiredOption("--data <folder>", "the folder of any of the cluster's nodes")
    .requiredOption("--user <id>", "whose token it is", userId)
    .option(
      "--rooms <names>",
      "rooms it opens, comma-separated; a trailing * matches a prefix",
      (text, earlier: string[] = []) => [
        ...earlier,
        ...text.split(",").map((name) => roomName(name.trim())),
      ],
    )
    .option("--admin", "let it do everything")
    .addOption(
      new Option("--ttl <time>", "how long it lasts, such as 90s, 15m or 30d")
        .argParser(durationSeconds)
        .default(3600, "1h"),
    )
    .addHelpText("after", examples("token --data cluster/a --user alice --rooms 'general,team-*'"))
    .action(token);
}

async function token({ data, user, rooms, admin, ttl }: TokenOptions): Promise<void> {
  const { openFolder } = await import("../node/folder.ts");
  const { issueToken } = await import("../edge/auth/issue-token.ts");
  const { tokenKey } = openFolder(data, process.env).identity;
  await printLines([
    await issueToken(tokenKey, { user, rooms, admin, ttlSeconds: Math.ceil(ttl) }),
  ]);
}
