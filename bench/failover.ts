import { type LoadReport, runLoad } from "../app/cli/client/load.ts";
import { alignColumns } from "../app/cli/output.ts";
import { present } from "../net/assert.ts";
import { readFlags } from "../tests/cluster/flags.ts";
import { Network } from "../tests/cluster/network.ts";
import type { NodeProcess } from "../tests/cluster/node-process.ts";
import { enterSandbox } from "../tests/cluster/sandbox.ts";

const USAGE = `Usage: npm run bench:failover -- [--failovers 20]

Measures the write pause when the primary is killed, frozen or cut off. A client on each of the
other two nodes sends without rest, and a failover's pause is the longest that either of them waits
between two acknowledgements. Needs root.`;

const LOAD = { connections: 1, inFlight: 4, rooms: 4, bodyBytes: 100, durationSeconds: 1.5 };
const FAULT_AT_SECONDS = 0.5;
const FAILOVER_TIMEOUT_MS = 30_000;

interface Fault {
  readonly name: string;
  begin(primary: NodeProcess): unknown;
  end(primary: NodeProcess): unknown;
}

const { failovers } = readFlags(USAGE, { failovers: 20 });
await enterSandbox(3 * failovers * FAILOVER_TIMEOUT_MS);
const { cluster, network } = await Network.withCluster();

const FAULTS: readonly Fault[] = [
  { name: "killed", begin: (node) => node.kill(), end: (node) => node.start() },
  { name: "frozen", begin: (node) => node.freeze(), end: (node) => node.thaw() },
  {
    name: "cut off",
    begin: (node) => network.cut(node, cluster.others(node)),
    end: () => network.heal(),
  },
];

/** Fails the primary under load, and gives the report of the client on each other node. */
async function failOver(fault: Fault): Promise<LoadReport[]> {
  const primary = await cluster.primary();
  const survivors = cluster.others(primary);
  // At a random moment, so that the faults fall evenly between heartbeats.
  const faultAtSeconds = FAULT_AT_SECONDS + Math.random() / 10;
  const due = Promise.withResolvers<void>();
  const onProgress = (seconds: number): void => {
    if (seconds >= faultAtSeconds) due.resolve();
  };
  const [, ...reports] = await Promise.all([
    due.promise.then(() => fault.begin(primary)),
    ...survivors.map(({ url }) =>
      runLoad({ urls: [url], token: async () => cluster.token }, LOAD, { onProgress }),
    ),
  ]);
  await cluster.settled(survivors);
  await fault.end(primary);
  // A read returns only once the node has caught up, so the next failover starts from health.
  await cluster.settled();
  await primary.history("none");
  return reports;
}

function median(sorted: readonly number[]): number {
  const middle = (sorted.length - 1) / 2;
  return (present(sorted[Math.floor(middle)]) + present(sorted[Math.ceil(middle)])) / 2;
}

await cluster.start();
const rows = [["PRIMARY", "FAILOVERS", "MEDIAN", "WORST", "FAILED SENDS"]];
let isSound = true;
for (const fault of FAULTS) {
  const pausesMs: number[] = [];
  let failures = 0;
  for (let count = 1; count <= failovers; count++) {
    const reports = await failOver(fault);
    const pauseMs = Math.max(...reports.map((report) => report.longest_pause_ms));
    console.error(`${fault.name} ${count}: ${pauseMs.toFixed(0)} ms`);
    pausesMs.push(pauseMs);
    for (const { errors, reconnects, stored, acknowledged } of reports) {
      // The load answers `unavailable` by reconnecting.
      failures += errors + reconnects + Math.abs(stored - acknowledged);
    }
  }
  pausesMs.sort((a, b) => a - b);
  const figures = [median(pausesMs), Math.max(...pausesMs)].map((ms) => `${ms.toFixed(0)} ms`);
  rows.push([fault.name, String(failovers), ...figures, String(failures)]);
  isSound &&= failures === 0;
}
console.log(alignColumns(rows).join("\n"));
isSound &&= cluster.crashes.length === 0;
if (!isSound) console.error(cluster.logs(), ...cluster.crashes);
await cluster.kill();
process.exit(isSound ? 0 : 1);
