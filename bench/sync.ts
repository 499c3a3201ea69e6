// What anti-entropy and a mirror cost, on simulated nodes: bytes are exact, and times are this
// process's CPU time for all the nodes together, with no real disk or network.
// `bun bench/sync.ts [ROOMS]`
import type { AntiEntropy } from "../app/sync/anti-entropy.ts";
import { assert, present } from "../net/assert.ts";
import { ChatError } from "../net/errors.ts";
import { Command, FRAME_HEADER_BYTES, SIGNATURE_BYTES } from "../net/frame.ts";
import { authorNamed, type Room, roomNamed } from "../net/ids.ts";
import type { Setup } from "../tests/sim/environment.ts";
import { Services } from "../tests/sim/services.ts";
import { PLAIN_SETUP, World } from "../tests/sim/world.ts";

const ROOM_COUNT = Number(process.argv[2] ?? 1_000_000);
const BACKLOG_EVENTS = 300_000;
/** Each round has a mark of its own, as if the cluster took 20,000 sends a second. */
const SENDS_PER_ROUND = 100_000;
const ROUNDS = 5;
const BATCH = 2000;
/** Each domain has its turn once in this time, by default. */
const ROTATION_MS = 90_000;
const [AUTHOR, BODY] = [authorNamed("ann"), "x".repeat(100)];

let sequence = 0n;

function start(members: number[], parts: Partial<Setup>): World {
  const world = new World({
    ...PLAIN_SETUP,
    nodeCount: members.length,
    groups: [0, 1].map((id) => ({ id, members })),
    founders: [1],
    batchBytes: 256 * 1024,
    cacheBytes: 32 << 20,
    storage: {
      ...PLAIN_SETUP.storage,
      segmentBytes: 8 << 20,
      snapshotBytes: 16 << 20,
      archive: { scrubIntervalMs: 86_400_000, scrubBytesPerSecond: 0 },
    },
    ...parts,
  });
  world.listeners.push(new Services(world));
  for (const node of world.nodes) node.start();
  until(world, () => world.isSettled && world.nodes.every((n) => n.process?.directory?.isTrusted));
  return world;
}

function until(world: World, isMet: () => boolean): void {
  assert(world.runUntil(isMet, 3_600_000), `this comes true: ${isMet}`);
}

function cpuMs(work: () => void): number {
  const before = process.cpuUsage();
  work();
  const { user, system } = process.cpuUsage(before);
  return (user + system) / 1000;
}

function send(world: World, count: number, roomAt: (index: number) => Room): void {
  const group = present(world.node(1).process?.groups.get(1));
  for (let sent = 0, stored = 0; sent < count; ) {
    for (const end = Math.min(count, sent + BATCH); sent < end; sent++) {
      const keys = { id: world.random.bytes(16), sequence: ++sequence, parentId: undefined };
      const draft = { room: roomAt(sent), author: AUTHOR, ...keys, flags: 0, body: BODY };
      group.write(draft, (outcome) => void (outcome instanceof ChatError || stored++));
    }
    until(world, () => stored === sent);
  }
}

function syncOf(world: World, node: number): AntiEntropy {
  return present(world.node(node).process?.sync);
}

/** Has `node` compare its rooms with node 1's until they agree. Gives each exchange's frame sizes. */
function agree(world: World, node: number): number[][] {
  const { exchanges, scoreboard } = syncOf(world, node);
  const domain = present(exchanges.domains.values().find((d) => d.name === "Messages" && d.group));
  const standing = scoreboard.standingOf(1, domain);
  const frames = new Map<number, number[]>();
  world.network.interceptor = (_from, _to, { command, group, op, body }, deliver) => {
    const sizeBytes = FRAME_HEADER_BYTES + body.length + SIGNATURE_BYTES;
    if (command === Command.sync && group === 1) frames.getOrInsert(op, []).push(sizeBytes);
    deliver();
  };
  standing.agreedAtMs = undefined;
  exchanges.request(domain, 1);
  until(world, () => standing.agreedAtMs !== undefined);
  world.network.interceptor = undefined;
  return [...frames.values()];
}

function sum(numbers: readonly number[]): number {
  return numbers.reduce((total, number) => total + number, 0);
}

function median(numbers: readonly number[]): number {
  return present(numbers.toSorted((a, b) => a - b)[numbers.length >> 1]);
}

function print(what: string, figure: string): void {
  console.log(`${what.padEnd(58)}${figure}`);
}

/** Does `work` while the mirror, which is node 2, can't be reached. */
function whileCutOff(world: World, work: () => void): void {
  world.network.block(1, 2);
  world.network.reset(1, 2);
  work();
  world.network.heal();
  until(world, () => !!world.node(2).process?.mirror?.following.every(({ source }) => source));
}

function measureMirror(): void {
  const world = start([1], { nodeCount: 2, mirror: 2 });
  const roomAt = (index: number): Room => roomNamed(`room-${index}`);
  whileCutOff(world, () => send(world, BACKLOG_EVENTS, () => roomAt(0)));
  const backlogMs = cpuMs(() => agree(world, 2));
  print("catch up on one room", `${Math.round(BACKLOG_EVENTS / backlogMs)},000 events a second`);

  whileCutOff(world, () => send(world, ROOM_COUNT, roomAt));
  const startMs = world.clock.nowMs;
  const fillMs = cpuMs(() => agree(world, 2));
  const pacedSeconds = Math.round((world.clock.nowMs - startMs) / 1000);
  print(`fill ${ROOM_COUNT} rooms`, `${Math.round(fillMs / 1000)} s, paced over ${pacedSeconds} s`);

  const frames = agree(world, 2).flat();
  print("agreement", `${frames.length} frames, ${sum(frames)} bytes`);
  assert(frames.length === 2 && sum(frames) < 1000, "agreement takes one round trip and 1 kB");

  whileCutOff(world, () => send(world, 10, (index) => roomAt(1 + index)));
  let exchanges: number[][] = [];
  const mendMs = cpuMs(() => {
    exchanges = agree(world, 2);
  });
  const sizeBytes = sum(exchanges.flat());
  print("ten rooms differ, until they agree", `${sizeBytes} bytes, ${Math.round(mendMs)} ms`);
  assert(sizeBytes < 200_000, "ten differences take under 200 kB");
}

/**
 * All that sync adds to a send is a call for each room of each entry. That is too little to show
 * between two runs, so the same calls are timed alone.
 */
function measureSends(roomCount: number): void {
  const world = start([1, 2, 3], { mirror: 0, sync: { intervalMs: Number.POSITIVE_INFINITY } });
  const rooms = Array.from({ length: roomCount }, (_, index) => roomNamed(`room-${index}`));
  const group = present(world.node(1).process?.groups.get(1));
  const replica = present(syncOf(world, 1).replicaOf(group));
  const { store } = present(group.local).machine;
  const [sendMs, noteMs, compareMs]: [number[], number[], number[]] = [[], [], []];
  for (let round = 0; round < ROUNDS; round++) {
    sendMs.push(cpuMs(() => send(world, SENDS_PER_ROUND, (at) => present(rooms[at % roomCount]))));
    world.clock.run(600);
    compareMs.push(cpuMs(() => [2, 3].map((node) => agree(world, node))));

    const live = rooms.map(({ id }) => store.open(id, 0));
    replica.markNow();
    noteMs.push(
      cpuMs(() => {
        for (let at = 0; at < SENDS_PER_ROUND; at++)
          store.beforeChange(present(live[at % roomCount]));
      }),
    );
  }
  const microseconds = (timeMs: number): string => ((1000 * timeMs) / SENDS_PER_ROUND).toFixed(3);
  const [replicaMs, addedMs] = [median(sendMs) / 3, median(noteMs)];
  const share = ((100 * addedMs) / replicaMs).toFixed(1);
  const costs = `${microseconds(addedMs)} of ${microseconds(replicaMs)} µs, ${share}%`;
  print(`${roomCount} busy rooms: added to a send, on each replica`, costs);
  const load = ((100 * median(compareMs)) / 3 / ROTATION_MS).toFixed(3);
  print(`${roomCount} busy rooms: comparing, on each replica`, `${load}% of a core`);
}

measureMirror();
for (const roomCount of [64, 10_000]) measureSends(roomCount);
