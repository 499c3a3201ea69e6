import type { Command } from "commander";
import { OperatorError } from "../../net/errors.ts";
import { hostAndPort } from "../node/address.ts";
import { durationSeconds, examples } from "./options.ts";
import { printReport } from "./output.ts";

const ANSWER_TIMEOUT_MS = 3000;
const RETRY_MS = 100;
const LOOPBACK_OF: Readonly<Record<string, string>> = { "0.0.0.0": "127.0.0.1", "::": "127.0.0.1" };

interface HealthOptions {
  readonly data: string;
  /** In seconds. */
  readonly wait?: number;
  readonly json?: boolean;
}

export function addHealth(program: Command): void {
  program
    .command("health")
    .summary("check that this machine's node can serve writes")
    .description("Exit with 0 if the node whose folder this is can serve writes, or else with 1.")
    .requiredOption("--data <folder>", "the folder of a node on this machine")
    .option("--wait <duration>", "keep asking for this long, such as 5m", durationSeconds)
    .option("--json", "report as JSON")
    .addHelpText("after", examples("health --data cluster/a --wait 5m"))
    .action(health);
}

/** Why the node at `url` can't serve writes, if it can't. */
async function problemOf(url: string): Promise<string | undefined> {
  try {
    const response = await fetch(`${url}/readyz`, {
      signal: AbortSignal.timeout(ANSWER_TIMEOUT_MS),
      // Docker hands its proxy variables to every container.
      proxy: false,
      // The certificate is for the node's public name. Nothing secret is sent, and it stays here.
      tls: { rejectUnauthorized: false },
    });
    const body = (await response.json()) as { error?: { message?: string } };
    return response.ok ? undefined : (body.error?.message ?? `status ${response.status}`);
  } catch {
    return `no node answers at ${url}`;
  }
}

async function health(options: HealthOptions): Promise<void> {
  const { openFolder } = await import("../node/folder.ts");
  const { self, listenHost } = openFolder(options.data, process.env);
  // Not the address that peers use, which a container may be unable to reach from inside.
  const address = hostAndPort(LOOPBACK_OF[listenHost] ?? listenHost, self.clientPort);
  const url = `${new URL(self.url).protocol}//${address}`;
  const deadlineMs = performance.now() + (options.wait ?? 0) * 1000;
  let problem = await problemOf(url);
  while (problem !== undefined && performance.now() < deadlineMs) {
    await Bun.sleep(RETRY_MS);
    problem = await problemOf(url);
  }
  if (problem !== undefined) throw new OperatorError(`node ${self.name} is not ready: ${problem}`);
  await printReport(options, { node: self.name, ready: true }, [`Node ${self.name} is ready.`]);
}
