import { DEFAULT_LOAD, runLoad } from "../app/cli/client/load.ts";
import { alignColumns, formatNumber } from "../app/cli/output.ts";
import { assert, present } from "../net/assert.ts";
import { Cluster } from "../tests/cluster/cluster.ts";
import { readFlags } from "../tests/cluster/flags.ts";

const USAGE = `Usage: npm run build && bun bench/sync-rate.ts [--pairs 5] [--seconds 100] [--interval 30]

Measures the send rate of three real nodes with anti-entropy at --interval seconds, and with it off.
Each run has a new cluster, and the two kinds take turns to go first. Each domain has its turn once in
three intervals, so a run should be longer than that. The nodes' CPU time for a send is steadier than
the rate on a busy machine, and the difference in it is the share that anti-entropy takes.`;

const flags = readFlags(USAGE, { pairs: 5, seconds: 100, interval: 30 });

interface Run {
  readonly rate: number;
  readonly cpuUs: number;
  readonly exchanges: number;
}

/** Summed over the nodes. */
async function totalsOf({ nodes, token }: Cluster): Promise<{ cpuUs: number; exchanges: number }> {
  const totals = { cpuUs: 0, exchanges: 0 };
  for (const { url } of nodes) {
    const headers = { Authorization: `Bearer ${token}` };
    const text = await (await fetch(`${url}/metrics`, { headers })).text();
    const value = (line: RegExp): number => Number(present(line.exec(text))[1]);
    totals.cpuUs += 1e6 * value(/^process_cpu_seconds_total (\S+)/m);
    totals.exchanges += value(/^tigerchat_sync_exchanges_total\{result="finished"\} (\S+)/m);
  }
  return totals;
}

async function measure(intervalSeconds: number): Promise<Run> {
  const env = { TIGERCHAT_SYNC_INTERVAL_SECONDS: String(intervalSeconds) };
  await using cluster = await Cluster.init({ env });
  await cluster.start();
  const target = { urls: cluster.nodes.map(({ url }) => url), token: async () => cluster.token };
  const before = await totalsOf(cluster);
  const report = await runLoad(target, { ...DEFAULT_LOAD, durationSeconds: flags.seconds });
  const after = await totalsOf(cluster);
  assert(report.errors === 0 && report.stored === report.acknowledged, "every send is stored");
  return {
    rate: report.messages_per_second,
    cpuUs: (after.cpuUs - before.cpuUs) / report.acknowledged,
    exchanges: after.exchanges - before.exchanges,
  };
}

/** The median of the pairs' percentages, and their range. */
function spreadOf(shares: readonly number[]): string {
  const sorted = shares.toSorted((a, b) => a - b);
  const at = (index: number): number => 100 * present(sorted.at(index));
  const median = (at(sorted.length >> 1) + at((sorted.length - 1) >> 1)) / 2;
  return `${median.toFixed(1)}% (from ${at(0).toFixed(1)}% to ${at(-1).toFixed(1)}%)`;
}

const pairs: { off: Run; on: Run }[] = [];
for (let pair = 0; pair < flags.pairs; pair++) {
  console.error(`Measuring pair ${pair + 1} of ${flags.pairs}`);
  if (pair % 2 === 0) pairs.push({ off: await measure(0), on: await measure(flags.interval) });
  else pairs.push({ on: await measure(flags.interval), off: await measure(0) });
}
const rows = pairs.map(({ off, on }) =>
  [off.rate, on.rate, off.cpuUs, on.cpuUs, on.exchanges].map(formatNumber),
);
console.log(
  [
    ...alignColumns([["SENDS/S OFF", "ON", "CPU µs/SEND OFF", "ON", "EXCHANGES"], ...rows]),
    `Send rate lost: ${spreadOf(pairs.map(({ off, on }) => 1 - on.rate / off.rate))}`,
    `Share of the nodes' CPU: ${spreadOf(pairs.map(({ off, on }) => 1 - off.cpuUs / on.cpuUs))}`,
  ].join("\n"),
);
