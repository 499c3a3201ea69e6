import { expect, test } from "bun:test";
import { Command } from "../../net/frame.ts";
import { roomNamed } from "../../net/ids.ts";
import { EDGE, GENERAL, ShardedFixture } from "../../tests/sharded-fixture.ts";
import { unreadQuery } from "../rooms/message-queries.ts";
import { Moved } from "../rooms/moved.ts";
import { pageQuery } from "../rooms/queries.ts";

/** Subscribes as an edge does: events are taken when they come next, and a skip is read past. */
function subscribe(process) {
  const access = process.router.of(GENERAL);
  const ops = [];
  const take = (events) => {
    for (const { roomOp } of events) if (roomOp === ops.length + 1) ops.push(roomOp);
  };
  const catchUp = () => {
    const args = { roomId: GENERAL.id, after: ops.length, limit: 1000 };
    access.read(pageQuery, args, "stale", (page) => (page.events ? take(page.events) : catchUp()));
  };
  const onEvents = (events) => (events[0].roomOp > ops.length + 1 ? catchUp() : take(events));
  access.watch(GENERAL, { onEvents, onSkip: catchUp });
  return ops;
}

/** Drops what `isLost` picks, until the interceptor is removed. */
function lose({ world }, isLost) {
  world.network.interceptor = (from, to, packet, deliver) => isLost(from, to, packet) || deliver();
}

test("subscribers on any node follow a room through moves and the loss of their feed", () => {
  const cluster = new ShardedFixture();
  const subscribers = [EDGE, 1, 4, 7].map((id) => subscribe(cluster.world.node(id).process));
  const sender = cluster.keepSending(5);
  cluster.wait(100).move(2).wait(100);
  cluster.world.node(5).kill();
  cluster.wait(500).move(1).wait(100);
  const { length } = sender.stop();
  cluster.wait(200);
  expect(subscribers.map((ops) => ops.length)).toEqual([length, length, length, length]);
  expect(cluster.count("feed_lost")).toBeGreaterThan(0);
});

test("a node whose own replica is stuck is fed by another", () => {
  const cluster = new ShardedFixture();
  const node = [1, 2, 3]
    .map((id) => cluster.world.node(id))
    .find((n) => n !== cluster.world.primary(1));
  const ops = subscribe(node.process);
  const isLog = ({ command }) => [Command.prepare, Command.entries].includes(command);
  lose(cluster, (_, to, packet) => to === node.id && isLog(packet));
  cluster.fill(5).until(() => ops.length === 5);
  expect(node.replica(1).machine.appliedOp).toBe(0);
});

test("an edge sends nothing to an idle group, and finds its new primary when it must", () => {
  const cluster = new ShardedFixture().fill(1);
  const packets = [];
  lose(cluster, (from, to, packet) => void (from === EDGE && to <= 3 && packets.push(packet)));
  cluster.world.primary(1).pause();
  cluster.wait(3000);
  expect(packets).toEqual([]);
  expect(cluster.write(cluster.draft("after")).roomOp).toBe(2);
});

test("a node that has not heard of a move is redirected by the ghost", () => {
  const cluster = new ShardedFixture({ migration: { ghostMs: 60_000 } }).fill(1).beginMove(2);
  lose(cluster, (from, to) => to === EDGE && from >= 7);
  cluster.wait(1000);
  expect(cluster.edge.router.routes.of(GENERAL.vshard).group).toBe(1);
  expect(cluster.write(cluster.draft("found")).roomOp).toBe(2);

  const source = cluster.edge.groups.get(1);
  const args = { roomId: GENERAL.id, after: 0, limit: 1 };
  const read = (done) => source.readOwned([GENERAL.vshard], pageQuery, args, "fresh", done);
  for (const begin of [read, (done) => source.write(cluster.draft("astray"), done)]) {
    const outcome = cluster.outcome(begin);
    expect(outcome).toBeInstanceOf(Moved);
    expect(outcome.holding).toMatchObject({ state: "fenced", peer: 2, epoch: 1 });
  }
});

test("a send that is delayed while its vShard goes away and comes back can't pass an earlier one", () => {
  const cluster = new ShardedFixture().fill(1).beginMove(2);
  const router = cluster.edge.router.of(GENERAL);
  const operator = cluster.world.node(7).process.migrations;
  const outcomes = [];
  lose(cluster, (from, to) => to === EDGE && from >= 7);
  cluster.until(() => cluster.stateIn(2) === "owned");
  router.write(cluster.draft("first"), (outcome) => outcomes.push(["first", outcome.roomOp]));
  cluster.wait(0.06);
  lose(cluster, (from, to, { command }) =>
    from === EDGE ? command === Command.request : to === EDGE && from >= 7,
  );
  router.write(cluster.draft("second"), (outcome) => outcomes.push(["second", outcome.roomOp]));
  cluster.wait(100).run((done) => operator.move([{ vshard: GENERAL.vshard, to: 1 }], done));
  cluster.until(() => cluster.stateIn(1) === "owned");
  cluster.world.network.interceptor = undefined;
  cluster.until(() => outcomes.length === 2);
  expect(outcomes).toEqual([
    ["first", 2],
    ["second", 3],
  ]);
});

test("sends that wait too long for the new owner fail, and the later ones of their lane too", () => {
  const cluster = new ShardedFixture().fill(1).beginMove(2);
  cluster.until(() => cluster.stateIn(1) === "fenced");
  for (const id of [4, 5, 6]) cluster.world.node(id).kill();
  const [codes, lane] = [[], {}];
  const send = (lane) =>
    cluster.edge.router.of(GENERAL).write(cluster.draft("x"), (o) => codes.push(o.code), lane);
  send(lane);
  cluster.wait(4500);
  send(lane);
  send({});
  cluster.wait(700);
  expect(codes).toEqual(["unavailable", "unavailable"]);
  for (const id of [4, 5, 6]) cluster.world.node(id).start();
  cluster.until(() => codes.length === 3);
  expect([codes[2], cluster.page().head]).toEqual([undefined, 2]);
});

test("a query about rooms of several groups is answered in the order asked", () => {
  const rooms = [roomNamed("a"), GENERAL, roomNamed("b")];
  const cluster = new ShardedFixture();
  for (const [at, room] of rooms.entries()) cluster.fill(at + 1, room);
  cluster.beginMove(2).until(() => cluster.stateIn(1) === "fenced");
  const argsOf = (items) => ({ rooms: items.map(({ room }) => ({ roomId: room.id, readOp: 0 })) });
  const items = rooms.map((room) => ({ room }));
  const read = (done) => cluster.edge.router.readEach(items, unreadQuery, argsOf, "fresh", done);
  for (const _ of ["during the move", "after it"]) {
    expect(cluster.run(read).map(({ unread }) => unread)).toEqual([1, 2, 3]);
  }
});

test("work waits for a group that the node has yet to add, and an emptied one can be removed", () => {
  const cluster = new ShardedFixture().fill(1).move(2);
  const { allGroups, groups, router } = cluster.edge;
  cluster.outcome((done) => allGroups.remove(2, done));
  const outcomes = [];
  router.of(GENERAL).write(cluster.draft("held"), (outcome) => outcomes.push(outcome.roomOp));
  expect(cluster.wait(500) && outcomes).toEqual([]);
  cluster.outcome((done) => allGroups.remove(1, done));
  allGroups.add(groups.get(2));
  expect(cluster.wait(500) && outcomes).toEqual([2]);
});
