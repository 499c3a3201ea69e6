// The CPU cost of the directory's operations, on one simulated node with no real disk or network.
import { Cluster } from "../app/cluster/cluster.ts";
import { Directory } from "../app/directory/directory.ts";
import type { Done } from "../app/directory/log.ts";
import { assert, present } from "../net/assert.ts";
import { type Room, roomNamed } from "../net/ids.ts";
import { PLAIN_SETUP, World } from "../tests/sim/world.ts";

const ROOMS = Array.from({ length: 1000 }, (_, index) => roomNamed(`room-${index}`));
const USERS = Array.from({ length: 50 }, (_, index) => `user-${index}`);
const RECORDS = ROOMS.length * USERS.length;
const CHECKS = 5_000_000;

const world = new World({
  ...PLAIN_SETUP,
  nodeCount: 1,
  groups: [{ id: 0, members: [1] }],
  batchBytes: 256 * 1024,
  cacheBytes: 64 << 20,
  storage: { ...PLAIN_SETUP.storage, segmentBytes: 8 << 20, snapshotBytes: 32 << 20 },
});

function runUntil(isMet: () => boolean): void {
  assert(world.runUntil(isMet, 60_000), "the simulated node makes progress");
}

function load(): Directory {
  const group = present(world.node(1).process?.groups.get(0));
  const directory = new Directory({ group, cluster: new Cluster(1, [1], group.host) });
  world.listeners.splice(0, 1, { onServing() {}, onTick: () => directory.tick(25) });
  runUntil(() => directory.isTrusted);
  return directory;
}

function writeAll(write: (room: Room, user: string, done: Done) => void): void {
  for (const user of USERS) {
    let stored = 0;
    for (const room of ROOMS) write(room, user, (error) => void (error || stored++));
    runUntil(() => stored === ROOMS.length);
  }
}

function measure(label: string, count: number, work: () => void): void {
  const startMs = performance.now();
  work();
  const eachUs = (1000 * (performance.now() - startMs)) / count;
  console.log(`${label.padEnd(44)}${eachUs.toFixed(2).padStart(10)} µs`);
}

function repeat(label: string, count: number, isRight: (index: number) => boolean): void {
  measure(label, count, () => {
    for (let index = 0; index < count; index++) assert(isRight(index), "the answer is right");
  });
}

world.node(1).start();
runUntil(() => world.isSettled);
const directory = load();
const { members, markers, revocations } = directory;
const userAt = (index: number): string => present(USERS[index % USERS.length]);

measure("set a role", RECORDS, () =>
  writeAll((room, user, done) => members.set(room, user, "member", done)),
);
measure("raise a read marker", RECORDS, () =>
  writeAll((room, user, done) => markers.raise(room, user, 7, done)),
);
repeat("roleOf", CHECKS, (at) => members.roleOf(present(ROOMS[at % 997]), userAt(at)) === "member");
repeat("isRevoked", CHECKS, (at) => !revocations.isRevoked({ user: userAt(at), id: "token" }));
repeat(
  "1,000 memberships with markers",
  200,
  (at) => directory.roomsOf(userAt(at)).length === 1000,
);
directory.close();
measure("load a record at start", 2 * RECORDS, () => {
  const loaded = load();
  runUntil(() => loaded.logEvents.progress === RECORDS);
});
