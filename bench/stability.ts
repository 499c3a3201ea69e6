import { DEFAULT_LOAD, runLoad } from "../app/cli/client/load.ts";
import { alignColumns, formatNumber } from "../app/cli/output.ts";
import { present } from "../net/assert.ts";
import { readFlags } from "../tests/cluster/flags.ts";
import { Network } from "../tests/cluster/network.ts";
import type { NodeProcess } from "../tests/cluster/node-process.ts";
import { enterSandbox } from "../tests/cluster/sandbox.ts";

const USAGE = `Usage: npm run bench:stability -- [--seconds 60] [--cut-seconds 10]

Counts view changes at full load: first with no fault, then while one backup is cut off and for as
long again after it comes back. There should be none. Needs root.`;

const OVERTIME_SECONDS = 180;

const { seconds, "cut-seconds": cutSeconds } = readFlags(USAGE, { seconds: 60, "cut-seconds": 10 });
await enterSandbox((seconds + 2 * cutSeconds + OVERTIME_SECONDS) * 1000);
const { cluster, network } = await Network.withCluster();

/** Views only rise, so this misses no change however brief. */
async function sumOfViews(): Promise<number> {
  return (await cluster.settled()).reduce((sum, { view }) => sum + view, 0);
}

const rows = [["CASE", "SECONDS", "MESSAGES/S", "LONGEST PAUSE", "FAILED SENDS", "VIEW CHANGES"]];
let isStable = true;

async function measure(
  name: string,
  nodes: readonly NodeProcess[],
  durationSeconds: number,
  disturb?: () => Promise<void>,
): Promise<void> {
  console.error(`${name}: ${durationSeconds} s`);
  const viewsBefore = await sumOfViews();
  const target = { urls: nodes.map(({ url }) => url), token: async () => cluster.token };
  const [report] = await Promise.all([
    runLoad(target, { ...DEFAULT_LOAD, durationSeconds }),
    disturb?.(),
  ]);
  const viewChanges = (await sumOfViews()) - viewsBefore;
  const failures =
    report.errors + report.reconnects + Math.abs(report.stored - report.acknowledged);
  const pause = `${report.longest_pause_ms.toFixed(0)} ms`;
  const rate = formatNumber(report.messages_per_second);
  rows.push([name, durationSeconds, rate, pause, failures, viewChanges].map(String));
  isStable &&= viewChanges === 0 && failures === 0;
}

await cluster.start();
await measure("full load", cluster.nodes, seconds);

// Cutting off a node that leads any group would rightly change that group's view.
const primaries = (await cluster.settled()).map(({ primary }) => primary);
const backup = present(cluster.nodes.find(({ name }) => !primaries.includes(name)));
await measure("a backup cut off", cluster.others(backup), 1 + 2 * cutSeconds, async () => {
  await Bun.sleep(1000);
  await network.cut(backup, cluster.others(backup));
  await Bun.sleep(cutSeconds * 1000);
  await network.heal();
});

console.log(alignColumns(rows).join("\n"));
isStable &&= cluster.crashes.length === 0;
if (!isStable) console.error(cluster.logs(), ...cluster.crashes);
await cluster.kill();
process.exit(isStable ? 0 : 1);
