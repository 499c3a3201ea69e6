import type { RosterJson } from "../app/admin/routes/roster-routes.ts";
import type { PlanJson } from "../app/admin/routes/shard-routes.ts";
import { HttpClient } from "../app/cli/client/http-client.ts";
import { runMoves } from "../app/cli/client/moves.ts";
import { alignColumns, formatBytes, formatNumber } from "../app/cli/output.ts";
import { present } from "../net/assert.ts";
import { Cluster } from "../tests/cluster/cluster.ts";
import { eventually } from "../tests/cluster/eventually.ts";
import { readFlags } from "../tests/cluster/flags.ts";
import type { NodeProcess } from "../tests/cluster/node-process.ts";
import { PacedLoad } from "./paced-load.ts";

const USAGE = `Usage: npm run bench:growth -- [--groups 3] [--rate 600] [--rooms 300] [--seconds 5]

Grows a cluster by three nodes and one room group at a time, and rebalances it. At each size it
reports what a node sends to its peers: idle, and while clients on every node send --rate messages a
second in all, spread over --rooms. The load is the same at every size. The first three nodes also
have the control group. It fails if a send does.`;

const GROUP_NODES = 3;
/** For ghosts to be swept, and links to fall quiet. */
const SETTLE_MS = 1500;

const flags = readFlags(USAGE, { groups: 3, rate: 600, rooms: 300, seconds: 5 });
const rooms = Array.from({ length: flags.rooms }, (_, index) => `room-${index}`);

interface Traffic {
  readonly frames: number;
  readonly bytes: number;
}

async function sentBy({ url }: NodeProcess, token: string): Promise<Traffic & { atMs: number }> {
  const response = await fetch(`${url}/metrics`, { headers: { Authorization: `Bearer ${token}` } });
  const text = await response.text();
  function sent(what: string): number {
    const line = new RegExp(`^tigerchat_peer_${what}_total\\{direction="sent"\\} (\\S+)`, "m");
    return Number(present(line.exec(text), `the count of ${what} sent`)[1]);
  }
  return { frames: sent("frames"), bytes: sent("bytes"), atMs: performance.now() };
}

/** For each node, a second. */
function watch({ nodes, token }: Cluster): Promise<Traffic[]> {
  return Promise.all(
    nodes.map(async (node) => {
      const before = await sentBy(node, token);
      await Bun.sleep(1000 * flags.seconds);
      const after = await sentBy(node, token);
      const rate = (field: keyof Traffic): number =>
        (1000 * (after[field] - before[field])) / (after.atMs - before.atMs);
      return { frames: rate("frames"), bytes: rate("bytes") };
    }),
  );
}

function cellsOf(traffic: readonly Traffic[]): string[] {
  return (["frames", "bytes"] as const).flatMap((field) => {
    const rates = traffic.map((node) => node[field]);
    const mean = rates.reduce((sum, rate) => sum + rate, 0) / rates.length;
    return [mean, Math.max(...rates)]
      .map(Math.round)
      .map(field === "bytes" ? formatBytes : formatNumber);
  });
}

async function addGroup(cluster: Cluster): Promise<void> {
  for (let count = 0; count < GROUP_NODES; count++) await cluster.join("replica");
  await cluster.start();
  const client = new HttpClient({
    urls: [present(cluster.nodes[0]).url],
    token: async () => cluster.token,
  });
  await eventually("the new group to open", async () => {
    const { groups } = await client.get<RosterJson>("/v1/roster");
    return groups.every(({ state }) => state === "open");
  });
  await runMoves(client, (await client.get<PlanJson>("/v1/rebalance")).moves);
}

const cluster = await Cluster.init({ env: { TIGERCHAT_MIGRATION_GHOST_MS: "100" } });
const rows = [["GROUPS", "NODES", "SENDS/S", "FRAMES/S", "BUSIEST", "BYTES/S", "BUSIEST"]];
const failures: string[] = [];
try {
  await cluster.start();
  for (let groups = 1; groups <= flags.groups; groups++) {
    if (groups > 1) await addGroup(cluster);
    const { nodes, token } = cluster;
    const size = [String(groups), String(nodes.length)];
    console.error(`Measuring ${nodes.length} nodes`);
    await Bun.sleep(SETTLE_MS);
    rows.push([...size, "0", ...cellsOf(await watch(cluster))]);

    const urls = nodes.map(({ url }) => url);
    const load = await PacedLoad.start({ urls, token, rooms, sendsPerSecond: flags.rate });
    await Bun.sleep(SETTLE_MS);
    const [before, startedAtMs] = [load.acknowledged, performance.now()];
    const traffic = await watch(cluster);
    const rate = (1000 * (load.acknowledged - before)) / (performance.now() - startedAtMs);
    rows.push([...size, formatNumber(Math.round(rate)), ...cellsOf(traffic)]);
    await load.stop();
    failures.push(...load.failures);
  }
  console.log(
    ["Sent to peers by the mean node, and the busiest:", ...alignColumns(rows)].join("\n"),
  );
  for (const failure of new Set(failures)) console.error(failure);
} finally {
  if (cluster.crashes.length > 0) console.error(cluster.logs(), ...cluster.crashes);
  await cluster[Symbol.asyncDispose]();
}
process.exit(failures.length === 0 && cluster.crashes.length === 0 ? 0 : 1);
