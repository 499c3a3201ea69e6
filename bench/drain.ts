import { alignColumns } from "../app/cli/output.ts";
import { present } from "../net/assert.ts";
import { Cluster } from "../tests/cluster/cluster.ts";
import { readFlags } from "../tests/cluster/flags.ts";
import type { NodeProcess } from "../tests/cluster/node-process.ts";
import { drain, Senders } from "../tests/cluster/rolling-restart.ts";

const USAGE = `Usage: npm run bench:drain -- [--rounds 5] [--sends 4] [--shards 1]

Restarts three nodes in turn, each time the primary, while a client that began on each node keeps
--sends sends in flight. A pause is the longest that any one client waits between two
acknowledgements, its move to another node included. It fails if a send does, or if a drain's
pause is over 100 ms. The last column is the machine's own noise: the worst pause in as long a time
with no drain.`;

const PAUSE_MAX_MS = 100;
/** About as long as a node takes to stop. */
const STOP_MS = 150;

const { rounds, sends, shards } = readFlags(USAGE, { rounds: 5, sends: 4, shards: 1 });
const cluster = await Cluster.init({ init: ["--shards", String(shards)] });

const WAYS: Readonly<Record<string, (node: NodeProcess) => Promise<unknown>>> = {
  "drain, then SIGTERM": async (node) => {
    await drain(node, present(cluster.others(node)[0]));
    await node.stop();
  },
  "SIGTERM alone": (node) => node.stop(),
};

const rows = [
  ["STOPPED BY", "RESTARTS", "MEDIAN PAUSE", "WORST PAUSE", "FAILED SENDS", "WORST WITH NO DRAIN"],
];
let isSound = true;
try {
  await cluster.start();
  for (const [way, stop] of Object.entries(WAYS)) {
    const senders = new Senders(cluster, { inFlight: sends, sendsBetween: 100 * sends });
    const pausesMs: number[] = [];
    let noiseMs = 0;
    while (pausesMs.length < 3 * rounds) {
      const primary = await cluster.primary();
      noiseMs = Math.max(noiseMs, await senders.pauseDuring(() => Bun.sleep(STOP_MS)));
      const pauseMs = await senders.pauseDuring(() => stop(primary));
      console.error(`${way} ${pausesMs.push(pauseMs)}: ${pauseMs.toFixed(0)} ms`);
      await cluster.start();
    }
    await senders.stop(await cluster.primary());
    pausesMs.sort((a, b) => a - b);
    const [medianMs, worstMs] = [present(pausesMs[pausesMs.length >> 1]), Math.max(...pausesMs)];
    const figures = [medianMs, worstMs].map((ms) => `${ms.toFixed(0)} ms`);
    rows.push([
      way,
      String(pausesMs.length),
      ...figures,
      String(senders.failures.length),
      `${noiseMs.toFixed(0)} ms`,
    ]);
    isSound &&= senders.failures.length === 0 && worstMs <= PAUSE_MAX_MS;
  }
  console.log(alignColumns(rows).join("\n"));
} finally {
  if (cluster.crashes.length > 0) console.error(cluster.logs(), ...cluster.crashes);
  await cluster[Symbol.asyncDispose]();
}
process.exit(isSound && cluster.crashes.length === 0 ? 0 : 1);
