import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { alignColumns, formatBytes, formatNumber } from "../app/cli/output.ts";
import { assert, present } from "../net/assert.ts";
import { eventually } from "../tests/cluster/eventually.ts";
import { readFlags } from "../tests/cluster/flags.ts";
import type { NodeProcess } from "../tests/cluster/node-process.ts";
import { put } from "../tests/cluster/operator.ts";
import { Follower } from "./versus/audience.ts";
import { roomName } from "./versus/json-client.ts";
import { plainLines, sendAt } from "./versus/lines.ts";
import { median, sum } from "./versus/statistics.ts";
import { NODES } from "./versus/system.ts";
import { TigerChat } from "./versus/tigerchat.ts";
import { newChannel, Traffic } from "./versus/traffic.ts";
import { anonymousBytes, descriptors, watchCpu } from "./versus/usage.ts";

const USAGE = `Usage: npm run bench:soak -- [--minutes 30] [--rate 300]

Gives three nodes a moderate load for a long time: --rate sends a second, subscribers that come and go,
and reads, under a retention policy. Fails if memory, open files or disk use is greater in the last
quarter of the run than in the second, or if a subscriber or a reader gets anything wrong. The first
quarter is for the caches and the rooms to fill, which takes some minutes. Needs Linux.`;

const ROOMS = 50;
const RETAINED_PER_ROOM = 200;
const SUBSCRIBERS = 200;
const BURSTS_PER_SECOND = 20;
const RECONNECTS_PER_SECOND = 5;
const READS_PER_SECOND = 10;
const SAMPLES = 120;
const PRINTED_SAMPLES = 10;
const MIB = 2 ** 20;

function diskBytes({ dataFolder }: NodeProcess): number {
  const paths = readdirSync(dataFolder, { recursive: true, encoding: "utf8" });
  // A running node may remove a file at any moment.
  const sizeOf = (path: string) => statSync(path, { throwIfNoEntry: false })?.size ?? 0;
  return sum(paths.map((path) => sizeOf(join(dataFolder, path))));
}

/** `noise` is how much a level figure may rise: by the heap's cycle, or by one WAL segment. */
const GAUGES = [
  {
    name: "RssAnon",
    read: (node: NodeProcess) => anonymousBytes(present(node.pid)),
    format: formatBytes,
    noise: (early: number) => early / 10,
  },
  {
    name: "open files",
    read: (node: NodeProcess) => descriptors(present(node.pid)),
    format: formatNumber,
    noise: () => 15,
  },
  { name: "disk", read: diskBytes, format: formatBytes, noise: () => 20 * MIB },
];

const { minutes, rate } = readFlags(USAGE, { minutes: 30, rate: 300 });
const below = (limit: number): number => Math.floor(Math.random() * limit);

await using system = await TigerChat.start();
const { nodes } = system.cluster;
const policy = await put(system.node(0), "/v1/retention", { max_count: RETAINED_PER_ROOM });
assert(policy.status === 200, "the retention policy is set");
const channel = newChannel(true);
const lines = plainLines(ROOMS);
using traffic = await Traffic.open(system, { channel, lines, connections: NODES });
const followers = Array.from({ length: SUBSCRIBERS }, (_, user) => {
  return new Follower(system, channel, user, ROOMS);
});
await Promise.all(followers.map((follower, user) => follower.connect(user % NODES)));

const counts = { reconnects: 0, reads: 0, wrongReads: 0 };
let isRunning = true;

async function repeat(perSecond: number, act: () => unknown): Promise<void> {
  while (isRunning) await Promise.all([act(), Bun.sleep(1000 / perSecond)]);
}

function sendDue(): void {
  while (traffic.sent < (rate * (performance.now() - startedAtMs)) / 1000) traffic.send();
}

async function reconnect(): Promise<void> {
  const follower = present(followers[below(SUBSCRIBERS)]);
  follower.drop();
  await follower.connect(below(NODES));
  counts.reconnects++;
}

async function read(): Promise<void> {
  const room = below(ROOMS);
  const after = Math.max(0, Math.floor(traffic.sent / ROOMS) - below(2 * RETAINED_PER_ROOM));
  const page = await system.node(below(NODES)).read(roomName(channel, room), { after, limit: 50 });
  const isRight =
    page.status === 200 &&
    page.body.events.every(({ op, body }) => sendAt(body, 0) === (op - 1) * ROOMS + room);
  counts.reads++;
  if (!isRight) counts.wrongReads++;
}

/** Each sample has every gauge of every node. */
const samples: number[][][] = [];

async function sample(): Promise<void> {
  while (samples.length < SAMPLES) {
    await Bun.sleep((minutes * 60_000) / SAMPLES);
    samples.push(GAUGES.map((gauge) => nodes.map(gauge.read)));
    if (samples.length % (SAMPLES / PRINTED_SAMPLES) !== 0) continue;
    const figures = GAUGES.map(({ name, read, format }) => {
      return `${name} ${nodes.map((node) => format(read(node))).join(", ")}`;
    });
    console.log(`${formatNumber((minutes * samples.length) / SAMPLES)} min: ${figures.join("; ")}`);
  }
  isRunning = false;
}

const viewsBefore = await system.sumOfViews();
const [startedAtMs, cpuSince] = [performance.now(), watchCpu(system.pids)];
await Promise.all([
  sample(),
  repeat(BURSTS_PER_SECOND, sendDue),
  repeat(RECONNECTS_PER_SECOND, reconnect),
  repeat(READS_PER_SECOND, read),
]);
const cores = (1000 * sum(cpuSince())) / (performance.now() - startedAtMs);
await traffic.verify();
await eventually("the subscribers to catch up", () =>
  followers.every((follower) => follower.lagBehind(traffic.sent) === 0),
);
for (const follower of followers) follower.drop();

const rows = [["GAUGE", "NODE", "SECOND QUARTER", "LAST QUARTER", "VERDICT"]];
let hasGrown = false;
for (const [gauge, { name, format, noise }] of GAUGES.entries()) {
  for (const [index, node] of nodes.entries()) {
    const series = samples.map((sample) => present(sample[gauge]?.[index]));
    const early = median(series.slice(SAMPLES / 4, SAMPLES / 2));
    const late = median(series.slice(-SAMPLES / 4));
    const isLevel = late - early <= noise(early);
    hasGrown ||= !isLevel;
    rows.push([name, node.name, format(early), format(late), isLevel ? "level" : "GROWING"]);
  }
}
const wrongDeliveries = sum(followers.map(({ faults }) => faults));
const totals = Object.entries({
  "messages acknowledged": traffic.acknowledged,
  deliveries: sum(followers.map(({ cursor }) => cursor)),
  "wrong deliveries": wrongDeliveries,
  reconnects: counts.reconnects,
  reads: counts.reads,
  "wrong or refused reads": counts.wrongReads,
  "view changes": (await system.sumOfViews()) - viewsBefore,
  "CPU of all nodes, % of a core": 100 * cores,
}).map(([name, value]) => [name, formatNumber(value)]);
console.log(["", ...alignColumns(rows), "", ...alignColumns(totals)].join("\n"));
if (hasGrown || wrongDeliveries + counts.wrongReads > 0) process.exitCode = 1;
