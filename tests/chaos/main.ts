import { randomInt } from "node:crypto";
import { cpSync } from "node:fs";
import { join } from "node:path";
import type { Cluster } from "../cluster/cluster.ts";
import { outputOf } from "../cluster/executable.ts";
import { readFlags } from "../cluster/flags.ts";
import { Network } from "../cluster/network.ts";
import { enterSandbox } from "../cluster/sandbox.ts";
import { check } from "./checker.ts";
import { ROOMY } from "./faults.ts";
import type { History } from "./history.ts";
import { ChaosRun } from "./run.ts";
import { workDoneBy } from "./work-done.ts";

const USAGE = `Usage: npm run chaos -- [--seconds 60] [--seed N] [--shards 2] [--encryption on|off]
                        [--evidence DIR]

Runs three nodes under load, retention, erasures, key rotations and real faults, then checks what the
clients saw and what the disks hold. Needs root.
The seed fixes the order of the faults, but not the machine's timing.
If the run fails, the nodes' folders, their logs and the history are copied to DIR.`;

/** Small, so that snapshots, merges, transfers, purges and scrubs happen all the time. */
const SETTINGS = {
  TIGERCHAT_STORAGE_SEGMENT_BYTES: String(2 * 2 ** 20),
  TIGERCHAT_STORAGE_SNAPSHOT_OPS: "50",
  TIGERCHAT_STORAGE_SNAPSHOT_BYTES: String(2 ** 20),
  TIGERCHAT_STORAGE_SCRUB_INTERVAL_SECONDS: "2",
  TIGERCHAT_STORAGE_ERASE_WITHIN_SECONDS: "8",
  TIGERCHAT_LOG_LEVEL: "debug",
};

/** For the last round, and for reading everything back. */
const OVERTIME_SECONDS = 240;
const SHOWN_PER_RULE = 5;

function printTable(title: string, rows: Iterable<readonly [string, ...number[]]>): void {
  console.log(`\n${title}`);
  for (const [name, ...counts] of rows) {
    const cells = counts.map((count) => count.toLocaleString("en").padStart(10));
    console.log(`  ${name.padEnd(36)}${cells.join("")}`);
  }
}

function printTotals({ faults, workload: { history, refusals, firsts } }: ChaosRun): void {
  const sum = (counts: number[]): number => counts.reduce((total, count) => total + count, 0);
  const { sends, reads, subscribers, copies, calms, nodes, erasures, profileReads } = history;
  const subscriptions = subscribers.flatMap(({ subscriptions }) => subscriptions);
  printTable("Faults", [...faults, ["in all", sum([...faults.values()])]]);
  printTable("Clients", [
    ["sends", sends.length],
    ["acknowledged", sends.filter(({ acks }) => acks.length > 0).length],
    ["acknowledged again", sends.filter(({ acks }) => acks.length > 1).length],
    ["expired", sum([...firsts.values()].map((first) => first - 1))],
    ["erased", erasures.filter(({ doneAtMs }) => doneAtMs !== undefined).length],
    ["retained", sum(copies.map(({ node, events }) => (node === nodes[0] ? events.length : 0)))],
    ["reads", reads.length],
    ["reads of profiles", profileReads.length],
    ["events delivered", sum(subscriptions.map(({ events }) => events.length))],
    ...[...refusals].map(([code, count]) => [`refused as ${code}`, count] as const),
    [
      "longest wait after healing, ms",
      Math.round(Math.max(...calms.map((calm) => calm.untilMs - calm.fromMs))),
    ],
  ]);
}

async function keepEvidence(folder: string, cluster: Cluster, history: History): Promise<void> {
  await cluster.kill();
  cpSync(cluster.root, folder, { recursive: true });
  await Bun.write(join(folder, "history.json"), JSON.stringify(history));
}

const { seconds, seed, shards, encryption, evidence } = readFlags(USAGE, {
  seconds: 60,
  seed: randomInt(1, 2 ** 31),
  shards: 2,
  encryption: "on",
  evidence: "",
});
if (!["on", "off"].includes(encryption)) {
  console.error(`error: --encryption takes on or off\n\n${USAGE}`);
  process.exit(2);
}
await enterSandbox((seconds + OVERTIME_SECONDS) * 1000);
console.log(`Chaos for ${seconds} s with --seed ${seed}`);

const { cluster, network } = await Network.withCluster({
  env: SETTINGS,
  init: ["--shards", String(shards), ...(encryption === "on" ? ["--encrypt"] : [])],
});
// Two nodes can have their disks filled, which is a majority. The third keeps real syncs in play.
const fillable = cluster.nodes.slice(0, 2);
for (const { dataFolder } of fillable)
  await outputOf("mount", "-t", "tmpfs", "-o", ROOMY, "tmpfs", dataFolder);
for (const node of cluster.nodes) node.start();

const chaos = new ChaosRun(cluster, network, fillable, seed);
const stoppage = await chaos.run(seconds).then(
  () => [],
  (error) => [`the run stopped early: ${error.message}`],
);
const { history } = chaos.workload;
const problems = [
  ...cluster.crashes,
  ...stoppage,
  ...check(history).map(({ rule, detail }) => `${rule}: ${detail}`),
];

printTotals(chaos);
printTable("Work done by the nodes, in all groups and in the control group", workDoneBy(cluster));
if (problems.length === 0) {
  console.log("\nPassed: every promise held.");
} else {
  console.error(`\n${cluster.logs()}`);
  console.log(`\nFailed with --seed ${seed}. Problems: ${problems.length}`);
  for (const ofRule of Map.groupBy(problems, (problem) => problem.split(":", 1)[0]).values()) {
    for (const problem of ofRule.slice(0, SHOWN_PER_RULE)) console.log(`  ${problem}`);
  }
  if (evidence) await keepEvidence(evidence, cluster, history);
}
await cluster.kill();
process.exit(problems.length === 0 ? 0 : 1);
