import { describe, expect, test } from "bun:test";
import { roomNamed } from "../../net/ids.ts";
import { isErased } from "../../net/message.ts";
import { GENERAL, ShardedFixture } from "../../tests/sharded-fixture.ts";
import { eventsJson } from "../edge/event-json.ts";
import { ALL_VSHARDS } from "../rooms/holding.ts";
import { retentionQuery } from "../rooms/queries.ts";
import { checkpointOrder, eraseOrder, roomRetentionOrder, trimOrder } from "../rooms/writes.ts";
import { Webhooks } from "../webhooks/webhooks.ts";

const SLOW = { migration: { copyBytesPerSecond: 50_000 } };

function copiedHead(cluster) {
  return cluster.store(2).facts(GENERAL.id)?.head ?? 0;
}

function countingFrom(first, count) {
  return Array.from({ length: count }, (_, at) => first + at);
}

test("a room goes there and back with its ops, hashes, times, keys, erasures and policy", () => {
  const cluster = new ShardedFixture().fill(300);
  const kept = cluster.draft("kept");
  const policy = { maxAgeSeconds: 0, maxCount: 5000 };
  const { roomOp } = cluster.write(kept);
  cluster.write(trimOrder(GENERAL, 101));
  cluster.write(eraseOrder(GENERAL, 150));
  cluster.write(roomRetentionOrder(GENERAL, policy));
  const logged = (group) => {
    const store = cluster.store(group);
    return store.loggedEvents(store.facts(GENERAL.id), 101, 1000).map((event) => event.loggedAtMs);
  };
  const [page, times] = [cluster.page(), logged(1)];

  for (const [from, to] of [
    [1, 2],
    [2, 1],
  ]) {
    cluster.move(to).until(() => cluster.stateIn(from) === "none");
    for (const _ of ["in memory", "in a snapshot"]) {
      expect([cluster.page(), logged(to)]).toEqual([page, times]);
      expect(cluster.write(kept)).toMatchObject({ roomOp, isRepeat: true });
      cluster.write(checkpointOrder());
      cluster.wait(100);
    }
    const args = { roomId: GENERAL.id };
    const read = (done) =>
      cluster.edge.router.of(GENERAL).read(retentionQuery, args, "fresh", done);
    expect(cluster.run(read).ofRoom).toEqual(policy);
    cluster.wait(3000);
    expect([from, to].map((group) => cluster.holds(group, "<general 200>"))).toEqual([false, true]);
  }
  expect(cluster.edge.router.routes.of(GENERAL.vshard)).toEqual({ group: 1, epoch: 2 });
});

describe.each([
  ["the source's primary", 1],
  ["the target's primary", 2],
  ["the coordinator", 0],
])("no send fails or changes place when %s is killed", (_, group) => {
  test.each([
    ["in the base copy", (cluster) => copiedHead(cluster) > 100],
    ["in the tail", (cluster) => copiedHead(cluster) > 420],
    ["at the fence", (cluster) => cluster.stateIn(1) === "fenced"],
    ["before the route is recorded", (cluster) => cluster.stateIn(2) === "owned"],
  ])("%s", (_, isDue) => {
    const cluster = new ShardedFixture(SLOW).fill(400);
    const sender = cluster.keepSending(10);
    cluster.beginMove(2).until(() => isDue(cluster));
    cluster.world.primary(group).kill();
    expect(cluster.endMove()).toEqual({ state: "arrived" });
    const outcomes = sender.stop();
    expect(outcomes).toMatchObject(
      countingFrom(401, outcomes.length).map((roomOp) => ({ roomOp, isRepeat: false })),
    );
    expect(cluster.page().head).toBe(400 + outcomes.length);
    cluster.until(() => cluster.stateIn(1) === "none");
  });
});

test("what is erased behind the copy is erased in it, also across a change of primary", () => {
  const cluster = new ShardedFixture(SLOW).fill(600);
  cluster.beginMove(2).until(() => copiedHead(cluster) > 100);
  cluster.write(eraseOrder(GENERAL, 1));
  cluster.world.primary(1).kill();
  cluster.until(() => cluster.count("migration_resumed") > 0);
  cluster.write(eraseOrder(GENERAL, 2));
  cluster.endMove();
  const erased = cluster.page().events.filter(({ message }) => isErased(message));
  expect(erased.map(({ roomOp }) => roomOp)).toEqual([1, 2]);
  expect(cluster.wait(4000).holds(2, "<general 1>")).toBe(false);
});

test("a trim that overtakes the copy makes it skip ahead", () => {
  const cluster = new ShardedFixture({ ...SLOW, storage: { snapshotOps: 2 } }).fill(900);
  cluster.beginMove(2).until(() => copiedHead(cluster) > 100);
  cluster.write(trimOrder(GENERAL, 800));
  const page = cluster.page();
  cluster.endMove();
  expect(cluster.page()).toEqual(page);
  expect(cluster.wait(4000).page()).toEqual(page);
  expect(cluster.holds(2, "<general 1>")).toBe(false);
});

test("a move that is withdrawn leaves the room where it was, and no copy", () => {
  const cluster = new ShardedFixture(SLOW).fill(900);
  cluster.beginMove(2).until(() => copiedHead(cluster) > 100);
  const [progress] = cluster.run((done) => cluster.edge.migrations.progress(done));
  expect(progress).toMatchObject({ from: 1, to: 2, phase: "base", totalEvents: 900 });
  cluster.run((done) => cluster.edge.migrations.cancel([GENERAL.vshard], done));
  cluster.until(() => cluster.stateIn(2) === "none").wait(3000);
  expect([cluster.stateIn(1), cluster.holds(2, "<general 1>")]).toEqual(["owned", false]);
  expect(cluster.move(2).page().events).toHaveLength(900);
});

test("a move to a group that stays down is given up, and says why", () => {
  const cluster = new ShardedFixture({ migration: { giveUpMs: 1000 } }).fill(3);
  for (const id of [4, 5, 6]) cluster.world.node(id).kill();
  const cause = "no node of group 2 can be reached";
  expect(cluster.beginMove(2).endMove()).toEqual({ state: "failed", cause });
  expect(cluster.write(cluster.draft("still here")).roomOp).toBe(4);
});

test("a copy that takes long is not given up for a failure at its start", () => {
  const migration = { copyBytesPerSecond: 20_000, giveUpMs: 3000 };
  const cluster = new ShardedFixture({ migration }).fill(900);
  for (const id of [4, 5, 6]) cluster.world.node(id).kill();
  cluster.beginMove(2).until(() => cluster.count("migration_failed") > 0);
  for (const id of [4, 5, 6]) cluster.world.node(id).start();
  expect(cluster.wait(migration.giveUpMs + 500).stateIn(2)).toBe("receiving");
  expect(cluster.endMove()).toEqual({ state: "arrived" });
});

test("moves that wait are not given up for the time that the control group was down", () => {
  const cluster = new ShardedFixture({ migration: { giveUpMs: 8000 } });
  cluster.beginMove(2, countingFrom(0, 300)).until(() => cluster.count("migration_fenced") > 0);
  for (const id of [7, 8, 9]) cluster.world.node(id).kill();
  cluster.wait(15_000);
  for (const id of [7, 8, 9]) cluster.world.node(id).start();
  cluster.endMove();
  expect(cluster.edge.router.routes.vshardsOf(2)).toHaveLength(300);
});

test("a ghost is kept while its target can't be reached", () => {
  const cluster = new ShardedFixture().fill(3).move(2);
  for (const id of [4, 5, 6]) cluster.world.node(id).kill();
  expect(cluster.wait(10_000).stateIn(1)).toBe("fenced");
  for (const id of [4, 5, 6]) cluster.world.node(id).start();
  cluster.until(() => cluster.stateIn(1) === "none");
});

test("all 1024 vShards move in a few batches", () => {
  const cluster = new ShardedFixture({ batchBytes: 65_536, storage: { segmentBytes: 1 << 20 } });
  const rooms = countingFrom(1, 40).map((number) => roomNamed(`room ${number}`));
  for (const room of rooms) cluster.fill(2, room);
  cluster.move(2, ALL_VSHARDS);
  expect(cluster.count("migration_finished")).toBeLessThan(16);
  const { vshards, silentGroups } = cluster.run((done) => cluster.edge.migrations.figures(done));
  expect([silentGroups, vshards.filter(({ group }) => group === 2).length]).toEqual([[], 1024]);
  expect(vshards.reduce((sum, { events }) => sum + events, 0)).toBe(80);
});

test.each([
  [[{ vshard: 1024, to: 2 }], "a vShard is a number from 0 to 1023"],
  [[{ vshard: 1, to: 0 }], "the cluster has no room group 0"],
  [
    [
      { vshard: 1, to: 2 },
      { vshard: 2, to: 3 },
    ],
    "the cluster has no room group 3",
  ],
  [
    [
      { vshard: 1, to: 2 },
      { vshard: 1, to: 1 },
    ],
    "a vShard is named twice",
  ],
])("%j is refused whole", (moves, message) => {
  const cluster = new ShardedFixture();
  const { migrations } = cluster.edge;
  expect(cluster.outcome((done) => migrations.move(moves, done)).message).toBe(message);
  expect(migrations.pending).toEqual([]);
});

test("the new owner delivers the webhooks that the old one still owed", () => {
  const delivered = [];
  let isUp = true;
  const listener = {
    onServing(node, process) {
      process.webhooks = new Webhooks({
        ...process,
        host: process.groups.get(0).host,
        groups: () => [1, 2].map((id) => process.groups.get(id)),
        eventJson: (room, event) => eventsJson(room, [event]),
        post({ body }, done) {
          if (isUp) delivered.push([node.id <= 3 ? 1 : 2, JSON.parse(body).op]);
          node.after(1, () => done(isUp ? undefined : "it is down"));
          return () => {};
        },
      });
    },
    onTick: ({ process }) => process.webhooks.tick(25),
  };
  const cluster = new ShardedFixture({ listener });
  cluster.run((done) => cluster.edge.webhooks.endpoints.add({ url: "http://localhost/" }, done));
  cluster.fill(2).wait(2000);
  isUp = false;
  cluster.fill(2).move(2);
  isUp = true;
  cluster.wait(10_000);
  expect(delivered).toEqual([
    [1, 1],
    [1, 2],
    [2, 3],
    [2, 4],
  ]);
});

test("primaries spread over the nodes, and then stay put", () => {
  const groups = [0, 1, 2, 3].map((id) => ({ id, members: [1, 2, 3] }));
  const cluster = new ShardedFixture({ nodeCount: 3, groups, migration: { spreadMs: 500 } });
  const leaders = () => new Set([1, 2, 3].map((id) => cluster.world.primary(id)?.id));
  expect(leaders().size).toBe(1);
  expect(cluster.wait(5000) && leaders()).toEqual(new Set([1, 2, 3]));
  const sheds = cluster.count("leadership_shed");
  expect(cluster.wait(5000).count("leadership_shed")).toBe(sheds);
});

test("leading the control group as well as one room group is no reason to hand over", () => {
  const groups = [0, 1].map((id) => ({ id, members: [1, 2, 3] }));
  const cluster = new ShardedFixture({ nodeCount: 3, groups, migration: { spreadMs: 500 } });
  expect(cluster.world.primary(0)?.id).toBe(cluster.world.primary(1)?.id);
  cluster.wait(5000);
  expect(cluster.world.counts.get("leadership_shed")).toBeUndefined();
});
