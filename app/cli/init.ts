import { existsSync } from "node:fs";
import { join } from "node:path";
import type { Command } from "commander";
import { present } from "../../net/assert.ts";
import { OperatorError } from "../../net/errors.ts";
import {
  checkDistinct,
  hostAndPort,
  isLoopback,
  type NodeAddress,
  parseAddress,
} from "../node/address.ts";
import type { FoundingNode } from "../node/folder-writer.ts";
import { UsageError } from "./failure.ts";
import { examples, integerIn } from "./options.ts";
import { counted, note, printReport, shellWord } from "./output.ts";

const GROUPS_MAX = 64;

interface InitOptions {
  readonly node: string[];
  readonly shards: number;
  readonly encrypt?: boolean;
  readonly ifAbsent?: boolean;
  readonly json?: boolean;
}

export function addInit(program: Command): void {
  program
    .command("init")
    .summary("write the folders of a new cluster")
    .description("Write a folder DIR/NAME, with keys and settings, for each of 1 or 3 nodes.")
    .argument("<dir>", "where to put the folders; nothing in it is overwritten")
    .requiredOption(
      "--node <name=host[:port]>",
      "a node, once for each; clients use PORT (7400) and peers PORT + 1",
      (text, earlier: string[] = []) => [...earlier, text],
    )
    .option("--shards <count>", "replica groups for rooms", integerIn(1, GROUPS_MAX), 1)
    .option("--encrypt", "encrypt the nodes' files and the backups")
    .option("--if-absent", "succeed, and write nothing, if any of these nodes is there already")
    .option("--json", "report as JSON")
    .addHelpText(
      "after",
      examples("init cluster --node a=10.0.0.1 --node b=10.0.0.2 --node c=10.0.0.3"),
    )
    .action(init);
}

function parseNodes(texts: readonly string[]): NodeAddress[] {
  try {
    const addresses = texts.map(parseAddress);
    checkDistinct(addresses);
    if (addresses.length === 1 || addresses.length === 3) return addresses;
  } catch (error) {
    throw error instanceof OperatorError ? new UsageError(error.message, error.hint) : error;
  }
  throw new UsageError(
    `a cluster has 1 or 3 nodes, not ${texts.length}`,
    "Three nodes keep working when one fails.",
  );
}

/** Reports on a cluster that is there already. False if there is none. */
async function keepExisting(
  dir: string,
  founders: readonly FoundingNode[],
  options: InitOptions,
): Promise<boolean> {
  const { SETTINGS_FILE } = await import("../node/folder.ts");
  const missing = founders.filter(({ path }) => !existsSync(join(path, SETTINGS_FILE)));
  if (missing.length === founders.length) return false;
  // New keys would not be the ones that its peers know. It is no failure: the others can run.
  for (const { name, path } of missing) {
    note(`Node ${name} is missing: put its identity/ and ${SETTINGS_FILE} back in ${path}.`);
  }
  const report = { existing: true, missing: missing.map(({ name }) => name) };
  await printReport(options, report, [`${dir} holds a cluster already. Nothing was written.`]);
  return true;
}

async function init(dir: string, options: InitOptions): Promise<void> {
  const founders = parseNodes(options.node).map((node) => ({
    ...node,
    path: join(dir, node.name),
  }));
  if (options.ifAbsent && (await keepExisting(dir, founders, options))) return;

  const { createCluster } = await import("../node/folder-writer.ts");
  const { withNewKey } = await import("../../storage/keyring.ts");
  const { keyFileIn } = await import("../node/keys.ts");
  const keys = options.encrypt ? withNewKey() : undefined;
  const clusterId = await createCluster(founders, options.shards, keys);
  const keyFile = keys && keyFileIn(present(founders[0]).path);

  const nodes = founders.map(({ name, host, port, path }) => ({
    name,
    folder: path,
    url: `http://${hostAndPort(host, port)}`,
  }));
  const isLocal = founders.every(({ host }) => isLoopback(host));
  const report = { cluster_id: clusterId, shards: options.shards, nodes, key_file: keyFile };
  await printReport(options, report, [
    `Made cluster ${clusterId}: ${counted(nodes.length, "node")}, ${counted(options.shards, "room group")}.`,
    "",
    isLocal ? "Start each node:" : "Copy each folder to its host, keep it private, and start it:",
    ...nodes.map(({ folder, url }) => `  tigerchat start --data ${shellWord(folder)}  # ${url}`),
    ...(keyFile
      ? ["", `Keep a copy of ${keyFile}: no file or backup can be read without it.`]
      : []),
  ]);
}
