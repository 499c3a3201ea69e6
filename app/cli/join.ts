import type { Command } from "commander";
import { present } from "../../net/assert.ts";
import { OperatorError } from "../../net/errors.ts";
import { hostAndPort, type NodeAddress, parseAddress } from "../node/address.ts";
import type { AskToJoin } from "../node/joining.ts";
import { Failover } from "./client/failover.ts";
import { attempt } from "./client/http-client.ts";
import { parseUrls } from "./client/target.ts";
import { UsageError } from "./failure.ts";
import { examples } from "./options.ts";
import { counted, printReport, shellWord } from "./output.ts";

/** Long enough for a change of primary. */
const PATIENCE_MS = 3000;

interface JoinOptions {
  readonly data: string;
  readonly node: string;
  readonly url?: string;
  readonly json?: boolean;
}

export function addJoin(program: Command): void {
  program
    .command("join")
    .summary("write the folder of a node that joins a cluster")
    .description(
      "Make a node's keys on this host, have the cluster certify them, and write the node's " +
        "folder. If it is interrupted, run it again.",
    )
    .argument("<code>", "what `tigerchat invite` printed, or - to read it from standard input")
    .requiredOption("--data <folder>", "the folder to write; nothing in it is overwritten")
    .requiredOption(
      "--node <name=host[:port]>",
      "the node's name, and where the others reach it; clients use PORT (7400) and peers PORT + 1",
    )
    .option("--url <urls>", "replicas to ask, instead of those in the code")
    .option("--json", "report as JSON")
    .addHelpText("after", examples("join CODE --data node-d --node d=10.0.0.4"))
    .action(join);
}

function parseNode(text: string): NodeAddress {
  try {
    return parseAddress(text);
  } catch (error) {
    throw error instanceof OperatorError ? new UsageError(error.message, error.hint) : error;
  }
}

function askAt(urls: readonly string[]): AskToJoin {
  return async (request, open) => {
    const failover = new Failover(urls);
    const init: BunFetchRequestInit = {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify(request),
      redirect: "manual",
      // The code's pin proves who answers, and the certificate may be for another name.
      tls: { rejectUnauthorized: false },
    };
    for (;;) {
      const outcome = await attempt(`${failover.url}/v1/join`, "", init);
      if ("refusal" in outcome) throw outcome.refusal;
      const answer = "value" in outcome ? (outcome.value as { welcome?: unknown } | null) : null;
      const welcome = answer && (await open(String(answer.welcome)));
      if (welcome) return welcome;
      const trouble =
        "trouble" in outcome ? outcome.trouble : "it is not the cluster that made the code";
      await failover.failed(trouble, PATIENCE_MS);
    }
  };
}

async function join(text: string, options: JoinOptions): Promise<void> {
  const { parseCode } = await import("../roster/invite-code.ts");
  const { groupsOf, nameOf, nodeNumbered } = await import("../roster/roster.ts");
  const { joinCluster } = await import("../node/joining.ts");
  const address = parseNode(options.node);
  const code = parseCode(text === "-" ? await Bun.stdin.text() : text);
  const urls = options.url ? parseUrls(options.url) : code.urls;
  const { clusterId, nodeId, roster } = await joinCluster(code, address, options.data, askAt(urls));

  const { name, role, isSpare } = present(nodeNumbered(roster, nodeId));
  const groups = groupsOf(roster, nodeId);
  const spares = roster.nodes.filter((node) => node.isSpare).length;
  const url = `http://${hostAndPort(address.host, address.port)}`;
  const report = { cluster_id: clusterId, node: name, role, folder: options.data, url };
  await printReport(options, { ...report, groups: groups.map(({ id }) => id) }, [
    `Node ${name} has joined cluster ${clusterId}. Its role is ${role}.`,
    ...groups.map(
      ({ id, members }) =>
        `Group ${id} is on ${members.map((node) => nameOf(roster, node)).join(", ")}.`,
    ),
    ...(isSpare ? [`A group forms with ${counted(3 - spares, "more replica")}.`] : []),
    "",
    "Keep its folder private, and start it:",
    `  tigerchat start --data ${shellWord(options.data)}  # ${url}`,
  ]);
}
