import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { type EventPage, HttpClient } from "../app/cli/client/http-client.ts";
import { type PipelinedSend, SendPipeline } from "../app/cli/client/send-pipeline.ts";
import type { Target } from "../app/cli/client/target.ts";
import { alignColumns, formatBytes, formatNumber } from "../app/cli/output.ts";
import { assert, present } from "../net/assert.ts";
import { Cluster } from "../tests/cluster/cluster.ts";
import { wipe } from "../tests/cluster/damage.ts";
import { eventually } from "../tests/cluster/eventually.ts";
import { readFlags } from "../tests/cluster/flags.ts";
import type { NodeProcess } from "../tests/cluster/node-process.ts";
import { anonymousBytes } from "./versus/usage.ts";

const USAGE = `Usage: npm run bench:history -- [--messages 1000000,10000000] [--rooms 10,100000]
                                [--pages 500] [--body-bytes 100]

For each count of rooms, grows one three-node cluster through each count of messages, and measures it
at each. The send rate is that of all the growth from the size before, with its merges. At the end a
node is wiped, and catches up while writes go on. It needs Linux, and in TMPDIR about 2 kB a message.`;

const CONNECTIONS = 6;
const IN_FLIGHT = 128;
const PAGE_EVENTS = 100;
const PATIENCE_MS = 20 * 60_000;
/** The disks are at rest once the nodes have written nothing for this long. */
const QUIET_MS = 1500;
/** For the comparison with its peers that a node begins with. Its scrubber goes on for longer. */
const AFTER_RESTART_MS = 20_000;
const READS_PER_PAGE = 5;

const flags = readFlags(USAGE, {
  messages: "1000000,10000000",
  rooms: "10,100000",
  pages: 500,
  "body-bytes": 100,
});

function countsIn(list: string): number[] {
  if (/^[1-9]\d*(?:,[1-9]\d*)*$/.test(list)) return list.split(",").map(Number);
  console.error(`error: ${list} is not a list of whole numbers\n\n${USAGE}`);
  process.exit(2);
}

function targetOf(cluster: Cluster, nodes: readonly NodeProcess[]): Target {
  return { urls: nodes.map(({ url }) => url), token: async () => cluster.token };
}

/** Sends numbered messages to the rooms in turn, so that every room's head is known. */
class Writer {
  sent = 0;
  readonly #body = "x".repeat(flags["body-bytes"]);

  constructor(readonly rooms: number) {}

  headOf(room: number): number {
    return Math.ceil((this.sent - room) / this.rooms);
  }

  /** Sends for as long as `goesOn`, and gives the messages a second. */
  async run(target: Target, goesOn: () => boolean): Promise<number> {
    const [sentBefore, startedAtMs] = [this.sent, performance.now()];
    await Promise.all(
      Array.from({ length: CONNECTIONS }, (_, n) => this.#drive(target, n, goesOn)),
    );
    return Math.round(((this.sent - sentBefore) * 1000) / (performance.now() - startedAtMs));
  }

  async #drive(target: Target, firstUrlIndex: number, goesOn: () => boolean): Promise<void> {
    using pipeline = new SendPipeline<PipelinedSend>(target, {
      firstUrlIndex,
      onAnswer(_, answer) {
        if (answer.type === "error") throw new Error(`a send was refused: ${answer.message}`);
      },
      onLost: (url, cause) => console.error(`Reconnecting: ${url}: ${cause}`),
    });
    for (;;) {
      while (pipeline.size < IN_FLIGHT && goesOn()) {
        const ref = this.sent++;
        const fields = `"ref":${ref},"key":${ref},"room":"room-${ref % this.rooms}"`;
        pipeline.submit({ ref, json: `{"type":"send",${fields},"body":"${this.#body}"}` });
      }
      if (pipeline.size === 0) return;
      await pipeline.exchange();
    }
  }
}

function writtenBytes({ pid }: NodeProcess): number {
  const text = readFileSync(`/proc/${pid}/io`, "utf8");
  return Number(present(/^write_bytes:\s*(\d+)/m.exec(text))[1]);
}

function diskBytes({ dataFolder }: NodeProcess, prefix = ""): number {
  return readdirSync(dataFolder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile() && entry.name.startsWith(prefix))
    .reduce((sum, entry) => sum + statSync(join(entry.parentPath, entry.name)).size, 0);
}

/** Waits for the merges that the load has left. */
async function untilQuiet(cluster: Cluster): Promise<void> {
  const written = (): string => cluster.nodes.map(writtenBytes).join();
  async function isQuiet(): Promise<boolean> {
    const before = written();
    await Bun.sleep(QUIET_MS);
    return written() === before;
  }
  await eventually("the disks to come to rest", isQuiet, PATIENCE_MS);
}

/** The sorted times of random pages, each read once before so that the cache is warm. */
async function pageTimesMs(client: HttpClient, writer: Writer): Promise<number[][]> {
  const pages = Array.from({ length: flags.pages }, () => {
    const room = Math.floor(Math.random() * Math.min(writer.rooms, writer.sent));
    const head = writer.headOf(room);
    const after = Math.floor(Math.random() * Math.max(0, head - PAGE_EVENTS));
    return {
      head,
      after,
      path: `/v1/rooms/room-${room}/events?after=${after}&limit=${PAGE_EVENTS}`,
    };
  });
  for (const { path } of pages) await client.get(path);
  // Several rounds tell a slow page from a request that met a pause of the machine or the collector.
  const timesMs = pages.map((): number[] => []);
  for (let round = 0; round < READS_PER_PAGE; round++) {
    for (const [index, { head, after, path }] of pages.entries()) {
      const startedAtMs = performance.now();
      const page = await client.get<EventPage>(path);
      timesMs[index]?.push(performance.now() - startedAtMs);
      const isWhole =
        page.head === head && page.events.length === Math.min(PAGE_EVENTS, head - after);
      assert(isWhole, "a room has exactly the messages that were sent");
    }
  }
  return timesMs.map((times) => times.sort((a, b) => a - b));
}

/** From starting the nodes after `kill -9` until each has served a read with all the history. */
async function restartMs(nodes: readonly NodeProcess[], writer: Writer): Promise<number> {
  await Promise.all(nodes.map((node) => node.kill()));
  const room = (writer.sent - 1) % writer.rooms;
  const startedAtMs = performance.now();
  await Promise.all(
    nodes.map(async (node) => {
      await node.start().ready();
      const { head } = (await node.read(`room-${room}`, { limit: 1 })).body;
      assert(head === writer.headOf(room), "a restart loses nothing");
      // A fresh read may be answered by a peer.
      const own = () => node.read(`room-${room}`, { limit: 1, stale: true });
      await eventually("its own copy", async () => (await own()).body.head === head);
    }),
  );
  return performance.now() - startedAtMs;
}

async function catchUp(cluster: Cluster, writer: Writer): Promise<string> {
  const node = present(cluster.others(await cluster.primary())[0]);
  await node.kill();
  wipe(node);
  const size = writer.sent;
  const lastRoom = (size - 1) % writer.rooms;
  const head = writer.headOf(lastRoom);
  let isBehind = true;
  const writing = writer.run(targetOf(cluster, cluster.others(node)), () => isBehind);
  const startedAtMs = performance.now();
  node.start();
  // A ready node follows the primary's log, and a stale read shows its own copy.
  async function hasCaughtUp(): Promise<boolean> {
    assert(node.isRunning, "the wiped node keeps running");
    if (!(await node.status())?.groups.every(({ status }) => status === "normal")) return false;
    return (await node.read(`room-${lastRoom}`, { limit: 1, stale: true })).body.head >= head;
  }
  await eventually("the wiped node to catch up", hasCaughtUp, PATIENCE_MS).finally(() => {
    isBehind = false;
  });
  const seconds = formatNumber((performance.now() - startedAtMs) / 1000);
  return (
    `${formatNumber(writer.rooms)} rooms: a wiped node caught up on ${formatNumber(size)} messages ` +
    `in ${seconds} s, while the others took ${formatNumber(await writing)} messages a second.`
  );
}

const rows = [
  [
    "ROOMS",
    "MESSAGES",
    "SENDS/S",
    "PEAK RssAnon",
    "RESTART ONE",
    "RESTART ALL",
    "RssAnon AFTER",
    "PAGE P50",
    "SLOWEST PAGE",
    "SLOWEST READ",
    "DISK",
    "SNAPSHOTS",
    "WRITTEN/STORED",
  ],
];
const catchUps: string[] = [];
const sizes = countsIn(flags.messages).sort((a, b) => a - b);

for (const rooms of countsIn(flags.rooms)) {
  await using cluster = await Cluster.init();
  try {
    await cluster.start();
    const writer = new Writer(rooms);
    const target = targetOf(cluster, cluster.nodes);
    const first = present(cluster.nodes[0]);
    const mostMemory = (): number =>
      Math.max(...cluster.nodes.map(({ pid }) => anonymousBytes(present(pid))));
    let totalWrittenBytes = 0;

    for (const size of sizes) {
      console.error(`${formatNumber(rooms)} rooms: growing to ${formatNumber(size)} messages`);
      let peakBytes = 0;
      const sampler = setInterval(() => {
        peakBytes = Math.max(peakBytes, mostMemory());
      }, 100);
      const rate = await writer.run(target, () => writer.sent < size);
      await untilQuiet(cluster);
      clearInterval(sampler);
      totalWrittenBytes += writtenBytes(first);
      const [disk, snapshots] = [diskBytes(first), diskBytes(first, "snapshot-")];

      const restartOfOne = await restartMs([await cluster.primary()], writer);
      const restartOfAll = await restartMs(cluster.nodes, writer);
      await Bun.sleep(AFTER_RESTART_MS);
      const reads = await pageTimesMs(new HttpClient(target), writer);
      const timesMs = reads
        .map((times) => present(times[READS_PER_PAGE >> 1]))
        .sort((a, b) => a - b);
      const ms = (value: number | undefined): string => `${formatNumber(present(value))} ms`;
      rows.push([
        ...[rooms, size, rate].map(formatNumber),
        formatBytes(peakBytes),
        ms(restartOfOne),
        ms(restartOfAll),
        formatBytes(mostMemory()),
        ms(timesMs[timesMs.length >> 1]),
        ms(timesMs.at(-1)),
        ms(Math.max(...reads.flat())),
        formatBytes(disk),
        formatBytes(snapshots),
        formatNumber(totalWrittenBytes / disk),
      ]);
      console.error(rows.at(-1)?.join(" | "));
    }
    catchUps.push(await catchUp(cluster, writer));
    assert(cluster.crashes.length === 0, "no node exits by itself");
  } catch (error) {
    console.error(cluster.logs(), ...cluster.crashes);
    throw error;
  }
}

console.log([...alignColumns(rows), "", ...catchUps].join("\n"));
console.log(`
Memory is that of the node with the most: while growing, and after the restart and the page reads.
Disk figures are one node's. A page is up to ${PAGE_EVENTS} events, read fresh over HTTP;
its time is the median of ${READS_PER_PAGE} reads.`);
