import { HttpClient } from "../app/cli/client/http-client.ts";
import { DEFAULT_LOAD, runLoad } from "../app/cli/client/load.ts";
import type { Target } from "../app/cli/client/target.ts";
import { alignColumns, formatNumber } from "../app/cli/output.ts";
import { present } from "../net/assert.ts";
import { Cluster } from "../tests/cluster/cluster.ts";
import { readFlags } from "../tests/cluster/flags.ts";

const USAGE = `Usage: npm run bench:membership -- [--rooms 1000] [--rounds 7] [--seconds 3]

On three nodes, times GET /v1/me/rooms for a member of many rooms. Then compares that member's send
rate with an admin's, who needs no membership and is not rate limited, in alternating rounds.`;

const USER = "mel";
const PREFIX = "room-";
const MESSAGES_PER_ROOM = 50;
const REQUESTS = 200;
const CHANGES_AT_ONCE = 50;

const flags = readFlags(USAGE, { rooms: 1000, rounds: 7, seconds: 3 });
// So high that the member's sends are counted against the limit, and never refused by it.
const env = { TIGERCHAT_LIMITS_SENDS_PER_SECOND: "1e9", TIGERCHAT_LIMITS_SEND_BURST: "1000000000" };
await using cluster = await Cluster.init({ env });
await cluster.start();

function targetWith(token: string): Target {
  return { urls: cluster.nodes.map(({ url }) => url), token: async () => token };
}

const admin = targetWith(cluster.token);
// The token names none of the rooms, so only the directory can admit its holder.
const member = targetWith(await cluster.tokenFor(USER, "elsewhere"));

function percentile(values: readonly number[], share: number): number {
  return present(values.toSorted((a, b) => a - b)[Math.floor(share * (values.length - 1))]);
}

/** Fills the rooms, makes the user a member of each, and leaves their markers all over them. */
async function prepare(): Promise<void> {
  const messages = flags.rooms * MESSAGES_PER_ROOM;
  await runLoad(admin, {
    ...DEFAULT_LOAD,
    prefix: PREFIX,
    rooms: flags.rooms,
    messages,
    durationSeconds: 600,
  });
  const [asAdmin, asMember] = [new HttpClient(admin), new HttpClient(member)];
  async function join(index: number): Promise<void> {
    await asAdmin.put(`/v1/rooms/${PREFIX}${index}/members/${USER}`, { role: "member" });
    await asMember.put(`/v1/rooms/${PREFIX}${index}/read`, { op: index % MESSAGES_PER_ROOM });
  }
  const waiting = Array.from({ length: flags.rooms }, (_, index) => index);
  while (waiting.length > 0) await Promise.all(waiting.splice(0, CHANGES_AT_ONCE).map(join));
}

/** From the request to the parsed answer, at each node in turn. */
async function timeMyRooms(): Promise<string[]> {
  const clients = member.urls.map((url) => new HttpClient({ ...member, urls: [url] }));
  const timesMs: number[] = [];
  for (let count = 0; count < REQUESTS; count++) {
    const beganAtMs = performance.now();
    const client = present(clients[count % clients.length]);
    const { rooms } = await client.get<{ rooms: { unread: number }[] }>("/v1/me/rooms");
    timesMs.push(performance.now() - beganAtMs);
    if (rooms.filter(({ unread }) => unread > 0).length !== flags.rooms) {
      throw new Error("the answer does not have every room with its unread messages");
    }
  }
  const times = [0.5, 0.9, 0.99, 1].map((share) => percentile(timesMs, share).toFixed(1));
  const label = `GET /v1/me/rooms, ${formatNumber(flags.rooms)} rooms`;
  return alignColumns([
    ["ms", "median", "p90", "p99", "max"],
    [label, ...times],
  ]);
}

async function sendRate(sender: Target): Promise<number> {
  const rooms = Math.min(DEFAULT_LOAD.rooms, flags.rooms);
  const load = { ...DEFAULT_LOAD, prefix: PREFIX, rooms, durationSeconds: flags.seconds, sender };
  const { errors, stored, acknowledged, messages_per_second } = await runLoad(admin, load);
  if (errors > 0 || stored !== acknowledged) {
    throw new Error(`${errors} sends were refused, and ${stored} of ${acknowledged} stored`);
  }
  return messages_per_second;
}

async function compareSendRates(): Promise<string[]> {
  const [ofAdmin, ofMember]: [number[], number[]] = [[], []];
  const turns = [
    [admin, ofAdmin],
    [member, ofMember],
  ] as const;
  await sendRate(member);
  for (let round = 0; round < flags.rounds; round++) {
    for (const [sender, rates] of round % 2 === 0 ? turns : turns.toReversed()) {
      rates.push(await sendRate(sender));
    }
  }
  const row = (label: string, rates: number[]): string[] => [
    label,
    ...[0.5, 0, 1].map((share) => formatNumber(percentile(rates, share))),
  ];
  const share = (100 * percentile(ofMember, 0.5)) / percentile(ofAdmin, 0.5);
  return [
    ...alignColumns([
      ["sends a second", "median", "min", "max"],
      row("admin", ofAdmin),
      row("member", ofMember),
    ]),
    `A member sends at ${share.toFixed(1)}% of an admin's rate.`,
  ];
}

await prepare();
console.log([...(await timeMyRooms()), "", ...(await compareSendRates())].join("\n"));
