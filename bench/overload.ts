import { alignColumns, formatBytes, formatNumber } from "../app/cli/output.ts";
import { present } from "../net/assert.ts";
import { readFlags } from "../tests/cluster/flags.ts";
import { roomName } from "./versus/json-client.ts";
import { plainLines, sendAt } from "./versus/lines.ts";
import { ROOMS, throughput } from "./versus/load-measures.ts";
import { TigerChat } from "./versus/tigerchat.ts";
import { newChannel, Traffic } from "./versus/traffic.ts";
import { anonymousBytes } from "./versus/usage.ts";

const USAGE = `Usage: npm run bench:overload -- [--seconds 20] [--times 10] [--users 100]

Finds what three nodes can take, and then offers --times as much, open-loop: first as ordinary users,
and then as an admin, who has no rate limit. Each send must be acknowledged, refused for a stated
reason, or held back by TCP. Memory must level off, no view may change, and every message is read
back. Needs Linux.`;

const ADMIN_CONNECTIONS = 6;
const CAPACITY_SECONDS = 3;
const TICK_MS = 10;
/** Past this, what a slow client failed to offer is dropped, and the table shows a lower rate. */
const CATCH_UP_MAX_MS = 100;
const SAMPLES = 10;
/** How far the last third's peak may pass the earlier one, since a collected heap comes and goes. */
const GROWTH_FACTOR = 1.25;
/** A send that gets `unavailable` may be stored, and one that gets `rate_limited` must not be. */
const OUTCOMES = ["unanswered", "acknowledged", "rate_limited", "unavailable"];

const flags = readFlags(USAGE, { seconds: 20, times: 10, users: 100 });
const lines = plainLines(ROOMS);

/** Offers sends for `flags.seconds`, and gives the memory of the node with the most, over time. */
async function offer(system: TigerChat, traffic: Traffic, perSecond: number): Promise<number[]> {
  let offered = 0;
  let tickedAtMs = performance.now();
  const timer = setInterval(() => {
    const elapsedMs = Math.min(performance.now() - tickedAtMs, CATCH_UP_MAX_MS);
    tickedAtMs = performance.now();
    for (let due = (perSecond * elapsedMs) / 1000; due > 0; due--) {
      const connection = offered++ % traffic.senders.length;
      if (!traffic.senders[connection]?.isCongested) traffic.send(connection);
    }
  }, TICK_MS);
  const rows = [["SECOND", "OFFERED/S", "HELD BY TCP/S", "REFUSED/S", "ACKNOWLEDGED/S", "RssAnon"]];
  const memory: number[] = [];
  const startedAtMs = performance.now();
  let [lastMs, last] = [startedAtMs, [0, 0, 0, 0]];
  while (memory.length < SAMPLES) {
    await Bun.sleep((flags.seconds * 1000) / SAMPLES);
    const { sent, answered, acknowledged } = traffic;
    const nowMs = performance.now();
    const totals = [offered, offered - sent, answered - acknowledged, acknowledged];
    const rates = totals.map(
      (total, at) => ((total - present(last[at])) * 1000) / (nowMs - lastMs),
    );
    const mostBytes = Math.max(...system.pids.map(anonymousBytes));
    const figures = [(nowMs - startedAtMs) / 1000, ...rates.map(Math.round)];
    memory.push(mostBytes);
    rows.push([...figures.map(formatNumber), formatBytes(mostBytes)]);
    [lastMs, last] = [nowMs, totals];
  }
  clearInterval(timer);
  console.log(alignColumns(rows).join("\n"));
  return memory;
}

/** How many times each send is stored. */
async function readBack(system: TigerChat, traffic: Traffic): Promise<Uint8Array> {
  const copies = new Uint8Array(traffic.sent);
  for (let room = 0; room < traffic.rooms; room++) {
    const node = system.node(room % system.pids.length);
    for (const { body } of await node.history(roomName(traffic.channel, room))) {
      const send = sendAt(body, 0);
      copies[send] = present(copies[send], "the send of a stored message") + 1;
    }
  }
  return copies;
}

async function overload(asUsers: boolean, perSecond: number): Promise<boolean> {
  const connections = asUsers ? flags.users : ADMIN_CONNECTIONS;
  console.log(`\n${asUsers ? "Ordinary users" : "An admin"}, on ${connections} connections`);
  await using system = await TigerChat.start();
  const channel = newChannel(false);
  using traffic = await Traffic.open(system, { channel, lines, connections, asUsers });
  const outcomes: number[] = [];
  traffic.onAnswer = (send, _, refusal = "acknowledged") => {
    while (outcomes.length <= send) outcomes.push(0);
    outcomes[send] = OUTCOMES.indexOf(refusal);
  };
  const viewsBefore = await system.sumOfViews();
  const memory = await offer(system, traffic, perSecond);
  const endedAtMs = performance.now();
  await traffic.untilAnswered();
  const drainSeconds = formatNumber((performance.now() - endedAtMs) / 1000);
  const answers = [["acknowledged", traffic.acknowledged] as const, ...traffic.refusals];
  const tally = answers.map(([name, count]) => `${formatNumber(count)} ${name}`).join(", ");
  console.log(`All were answered ${drainSeconds} s after the load ended: ${tally}.`);

  const viewChanges = (await system.sumOfViews()) - viewsBefore;
  const copies = await readBack(system, traffic);
  const count = (isWrong: (stored: number, outcome?: string) => boolean): number =>
    copies.filter((stored, send) => isWrong(stored, OUTCOMES[present(outcomes[send])])).length;
  const split = SAMPLES - Math.floor(SAMPLES / 3);
  const growth = Math.max(...memory.slice(split)) / Math.max(...memory.slice(0, split));
  const faults = Object.entries({
    "view changes": viewChanges,
    "refused for another reason": count((_, outcome) => outcome === undefined),
    "acknowledged and lost": count((stored, outcome) => outcome === "acknowledged" && stored === 0),
    "refused and stored": count((stored, outcome) => outcome === "rate_limited" && stored > 0),
    "stored twice": count((stored) => stored > 1),
  });
  const verdicts = [
    ...faults.map(([name, count]) => [count === 0, `${name}: ${formatNumber(count)}`] as const),
    [
      growth <= GROWTH_FACTOR,
      `late peak of memory over the earlier: ${growth.toFixed(2)}`,
    ] as const,
  ];
  for (const [holds, text] of verdicts) console.log(`${holds ? "PASS" : "FAIL"}  ${text}`);
  return verdicts.every(([holds]) => holds);
}

async function capacity(): Promise<number> {
  await using system = await TigerChat.start();
  return Math.round((await throughput(system, { lines, seconds: CAPACITY_SECONDS })).value);
}

const perSecond = await capacity();
console.log(`Capacity is ${formatNumber(perSecond)} messages a second. Offering ${flags.times}×.`);
const results = [];
for (const asUsers of [true, false]) results.push(await overload(asUsers, flags.times * perSecond));
process.exit(results.every(Boolean) ? 0 : 1);
