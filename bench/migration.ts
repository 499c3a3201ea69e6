import type { MovesJson, ShardsJson } from "../app/admin/routes/shard-routes.ts";
import { HttpClient } from "../app/cli/client/http-client.ts";
import { runMoves } from "../app/cli/client/moves.ts";
import { type PipelinedSend, SendPipeline } from "../app/cli/client/send-pipeline.ts";
import type { Target } from "../app/cli/client/target.ts";
import { alignColumns, formatBytes, formatNumber } from "../app/cli/output.ts";
import { present } from "../net/assert.ts";
import { roomNamed } from "../net/ids.ts";
import { Cluster } from "../tests/cluster/cluster.ts";
import { readFlags } from "../tests/cluster/flags.ts";
import { PacedLoad } from "./paced-load.ts";

const USAGE = `Usage: npm run bench:migration -- [--messages 1000000] [--rooms 20] [--rate 1000] [--seconds 8]

Fills the rooms of one vShard with --messages, and moves it to another group of the same three nodes,
while a client on each node sends to those rooms, --rate a second in all. A pause is the longest that
any send waits for its acknowledgement. Beside it is the machine's own noise: the longest pause in
--seconds of the same load with no move. It fails if a send is refused or missing afterwards, or if
the move's pause is over 100 ms.`;

const PAUSE_MAX_MS = 100;
const VSHARD = 0;
const FILL_CONNECTIONS = 6;
const FILL_IN_FLIGHT = 128;
/** For the merges that filling has left. */
const SETTLE_MS = 3000;

const flags = readFlags(USAGE, { messages: 1_000_000, rooms: 20, rate: 1000, seconds: 8 });

function roomsOfVshard(count: number): string[] {
  const names: string[] = [];
  for (let number = 0; names.length < count; number++) {
    if (roomNamed(`room-${number}`).vshard === VSHARD) names.push(`room-${number}`);
  }
  return names;
}

async function fill(target: Target, rooms: readonly string[]): Promise<void> {
  const body = "x".repeat(100);
  let sent = 0;
  async function drive(firstUrlIndex: number): Promise<void> {
    using pipeline = new SendPipeline<PipelinedSend>(target, {
      firstUrlIndex,
      onAnswer(_, answer) {
        if (answer.type === "error") throw new Error(`a send was refused: ${answer.message}`);
      },
      onLost: (url, cause) => console.error(`Reconnecting: ${url}: ${cause}`),
    });
    for (;;) {
      while (pipeline.size < FILL_IN_FLIGHT && sent < flags.messages) {
        const ref = sent++;
        const send = { type: "send", ref, key: ref, room: rooms[ref % rooms.length], body };
        pipeline.submit({ ref, json: JSON.stringify(send) });
      }
      if (pipeline.size === 0) return;
      await pipeline.exchange();
    }
  }
  await Promise.all(Array.from({ length: FILL_CONNECTIONS }, (_, index) => drive(index)));
}

async function measure(cluster: Cluster): Promise<boolean> {
  const { nodes, token } = cluster;
  const urls = nodes.map(({ url }) => url);
  const target = { urls, token: async () => token };
  const client = new HttpClient(target);
  const rooms = roomsOfVshard(flags.rooms);
  console.error(`Storing ${formatNumber(flags.messages)} messages`);
  await fill(target, rooms);
  const { vshards } = await client.get<ShardsJson>("/v1/shards");
  const { group: from, bytes } = present(vshards[VSHARD]);

  const load = await PacedLoad.start({ urls, token, rooms, sendsPerSecond: flags.rate });
  await Bun.sleep(SETTLE_MS);
  const noiseMs = await load.longestWaitDuring(() => Bun.sleep(1000 * flags.seconds));
  console.error("Moving them");
  const [events, startedAtMs] = [flags.messages + load.acknowledged, performance.now()];
  let seconds = 0;
  const pauseMs = await load.longestWaitDuring(async () => {
    await runMoves(client, [{ vshard: VSHARD, to: 3 - from }]);
    seconds = (performance.now() - startedAtMs) / 1000;
  });
  await load.stop();

  const pages = await Promise.all(rooms.map((room) => present(nodes[0]).read(room, { limit: 1 })));
  const stored = pages.reduce((sum, { body }) => sum + body.head, 0);
  const missing = flags.messages + load.acknowledged - stored;
  const { owners } = await client.get<MovesJson>("/v1/moves");
  const bytesPerSecond = ((bytes / flags.messages) * events) / seconds;
  const lines = alignColumns([
    ["Moved", `${formatNumber(events)} messages from group ${from} to group ${owners[VSHARD]}`],
    ["Took", `${formatNumber(seconds)} s, under ${formatNumber(flags.rate)} sends a second`],
    [
      "Copy rate",
      `${formatNumber(Math.round(events / seconds))} messages/s, ${formatBytes(bytesPerSecond)}/s`,
    ],
    ["Longest pause", `${pauseMs.toFixed(0)} ms (the limit is ${PAUSE_MAX_MS})`],
    ["With no move", `${noiseMs.toFixed(0)} ms, in ${flags.seconds} s`],
    ["Failed sends", String(load.failures.length)],
    ["Missing messages", String(missing)],
  ]);
  console.log(lines.join("\n"));
  for (const failure of new Set(load.failures)) console.error(failure);
  return pauseMs <= PAUSE_MAX_MS && load.failures.length === 0 && missing === 0;
}

// A primary that is handed over to spread them would count as a pause of the move's.
const env = { TIGERCHAT_MIGRATION_SPREAD_SECONDS: "0" };
const cluster = await Cluster.init({ init: ["--shards", "2"], env });
let isSound = false;
try {
  await cluster.start();
  isSound = await measure(cluster);
} finally {
  if (cluster.crashes.length > 0) console.error(cluster.logs(), ...cluster.crashes);
  await cluster[Symbol.asyncDispose]();
}
process.exit(isSound && cluster.crashes.length === 0 ? 0 : 1);
