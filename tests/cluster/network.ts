// A network namespace for each node, on one bridge, with a firewall between them.
import { mkdtempSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Cluster, type ClusterOptions } from "./cluster.ts";
import { outputOf } from "./executable.ts";
import type { NodeProcess } from "./node-process.ts";
import { isInSandbox } from "./sandbox.ts";

const SUBNET = "10.77.0";
const FIREWALL = `table bridge faults {
  set cuts { type ipv4_addr . ipv4_addr; }
  chain forward { type filter hook forward priority 0; ip saddr . ip daddr @cuts drop; }
}`;

function words(text: string): string[] {
  return text.split(" ");
}

function addressOf(node: NodeProcess): string {
  return new URL(node.url).hostname;
}

/** Makes a namespace that is held by the file at `path`, and gives the words that enter it. */
async function addHost(path: string, link: string, address: string): Promise<string[]> {
  const enter = ["nsenter", `--net=${path}`];
  writeFileSync(path, "");
  await outputOf("unshare", `--net=${path}`, "true");
  await outputOf(...words(`ip link add ${link} type veth peer name eth0 netns`), path);
  await outputOf(...words(`ip link set ${link} master switch up`));
  await outputOf(...enter, ...words(`ip address add ${address}/24 dev eth0`));
  for (const name of ["lo", "eth0"]) await outputOf(...enter, ...words(`ip link set ${name} up`));
  return enter;
}

/** The script itself sits on the bridge, so its clients reach every node through any partition. */
export class Network {
  /** Makes the network and a cluster of three on it, not yet started. Once in each sandbox. */
  static async withCluster(
    options: Pick<ClusterOptions, "init" | "env"> = {},
  ): Promise<{ network: Network; cluster: Cluster }> {
    if (!isInSandbox()) throw new Error("a network is only made after enterSandbox");
    await outputOf(...words("ip link add switch type bridge"));
    await outputOf(...words(`ip address add ${SUBNET}.254/24 dev switch`));
    for (const name of ["lo", "switch"]) await outputOf(...words(`ip link set ${name} up`));
    await outputOf("nft", FIREWALL);

    const hosts = [1, 2, 3].map((number) => ({ address: `${SUBNET}.${number}`, port: 7400 }));
    const cluster = await Cluster.init({ ...options, hosts });
    const folder = mkdtempSync(join(tmpdir(), "network-"));
    for (const node of cluster.nodes) {
      node.launcher = await addHost(join(folder, node.name), `to-${node.name}`, addressOf(node));
    }
    return { network: new Network(), cluster };
  }

  private constructor() {}

  /** Silently drops the packets that go from any of `senders` to any of `receivers`. */
  cutOneWay(senders: readonly NodeProcess[], receivers: readonly NodeProcess[]): Promise<void> {
    return this.#cut(senders.flatMap((from) => receivers.map((to) => [from, to] as const)));
  }

  /** Silently drops the packets between `node` and each of `peers`, both ways. */
  cut(node: NodeProcess, peers: readonly NodeProcess[]): Promise<void> {
    return this.#cut(peers.flatMap((peer) => [[node, peer] as const, [peer, node] as const]));
  }

  async heal(): Promise<void> {
    await outputOf("nft", "flush set bridge faults cuts");
  }

  async #cut(paths: (readonly [NodeProcess, NodeProcess])[]): Promise<void> {
    for (const [from, to] of paths) from.note(`cut off from sending to ${to.name}`);
    const elements = paths.map(([from, to]) => `${addressOf(from)} . ${addressOf(to)}`);
    await outputOf("nft", `add element bridge faults cuts { ${elements.join(", ")} }`);
  }
}
