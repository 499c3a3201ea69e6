import { expect, test } from "bun:test";
import { roomNamed } from "../../net/ids.ts";
import { ServicesFixture } from "../../tests/services-fixture.ts";
import { NAME_DELIVERIES_MAX } from "./audiences.ts";
import { GRACE_MS, LINGER_MS } from "./presence.ts";
import { TYPING_MS, TYPISTS_PER_ROOM } from "./typing.ts";

const GENERAL = roomNamed("general");

/** Node 3 watches the room. */
function begin() {
  const sim = new ServicesFixture().wait(500);
  const at = (id) => sim.node(id).live;
  const updates = [];
  const unwatch = at(3).watch(GENERAL, (update) => updates.push(update));
  sim.envelopes.length = 0;
  return { sim, at, updates, unwatch };
}

test("a user is present while any node has them, and a quick move shows no change", () => {
  const { sim, at, updates } = begin();
  const leaves = [at(1).enter(GENERAL, "ann lee"), at(1).enter(GENERAL, "ann lee")];
  const vanish = at(1).appear("ann lee");
  sim.wait(500);
  expect(at(2).isOnline("ann lee")).toBe(true);
  expect(updates.splice(0)).toEqual([
    { presence: { count: 1, joined: ["ann lee"], left: [], isPartial: false } },
  ]);

  leaves[0]();
  leaves[0]();
  sim.wait(2 * LINGER_MS);
  leaves[1]();
  sim.wait(LINGER_MS / 2);
  const leave = at(2).enter(GENERAL, "ann lee");
  sim.wait(2 * LINGER_MS);
  expect(updates).toEqual([]);

  leave();
  vanish();
  sim.wait(LINGER_MS + 1000);
  expect(updates).toMatchObject([{ presence: { count: 0, left: ["ann lee"] } }]);
  expect(at(2).online(10)).toEqual({ count: 0, users: [] });
});

test("a dead node's users leave, unless they move to another in time", () => {
  const { sim, at, updates } = begin();
  for (const user of ["ann", "bob"]) at(1).enter(GENERAL, user);
  sim.wait(500).kill(1).wait(1000);
  at(2).enter(GENERAL, "bob");
  sim.wait(GRACE_MS);
  expect(updates.slice(1)).toMatchObject([{ presence: { joined: [], left: ["ann"] } }]);

  sim.start(1).wait(500);
  expect(at(1).presentIn(GENERAL, 10).users).toEqual(["bob"]);
});

test.each([
  ["a link that closed", true, LINGER_MS + 500],
  ["frames that were lost", false, 12_000],
])("presence mends itself after %s, with no flicker", (_, isNoticed, cutMs) => {
  const { sim, at, updates } = begin();
  at(1).enter(GENERAL, "stays");
  const leave = at(1).enter(GENERAL, "goes");
  sim.wait(500).isolate(1, isNoticed);
  leave();
  at(1).enter(GENERAL, "comes");
  sim.wait(cutMs).heal().wait(12_000);
  expect(updates.slice(1).flatMap(({ presence }) => presence.left)).toEqual(["goes"]);
  expect(at(3).presentIn(GENERAL, 10).users).toEqual(["stays", "comes"]);
});

test("10,000 users arriving at once cost a few frames, and a few updates each", () => {
  const { sim, at, updates } = begin();
  for (let index = 0; index < 10_000; index++) {
    at(1).appear(`user-${index}`);
    at(1).enter(GENERAL, `user-${index}`);
    at(3).watch(GENERAL, () => {});
  }
  sim.wait(5000);
  expect(at(2).online(0).count).toBe(10_000);
  expect(sim.envelopes.filter(({ sender, to }) => sender === 1 && to === 3)).toHaveLength(10);
  expect(updates.length).toBeLessThanOrEqual(2);
  expect(updates.at(-1).presence).toMatchObject({ count: 10_000, isPartial: true });
  expect(updates[0].presence.joined.length * 10_000).toBeLessThanOrEqual(NAME_DELIVERIES_MAX);
});

test("typing is passed on at a bounded rate, and stops or expires", () => {
  const { sim, at, updates } = begin();
  for (let key = 0; key < 100; key++) {
    at(1).setTyping(GENERAL, "ann", true);
    sim.wait(90);
  }
  expect(sim.envelopes.filter(({ to }) => to === 3)).toHaveLength(5);
  at(2).setTyping(GENERAL, "bob", true);
  sim.wait(500);
  at(1).setTyping(GENERAL, "ann", false);
  sim.wait(TYPING_MS + 500);
  expect(updates.map(({ typing }) => typing)).toEqual([["ann"], ["ann", "bob"], ["bob"], []]);

  for (let index = 0; index < 50; index++) at(1).setTyping(GENERAL, `user-${index}`, true);
  sim.wait(500);
  expect(at(3).typingIn(GENERAL)).toHaveLength(TYPISTS_PER_ROOM);
});

test("read receipts reach a room's watchers on any node, until they stop watching", () => {
  const { sim, updates, unwatch } = begin();
  const { markers } = sim.node(1).directory;
  sim.run((done) => markers.raise(GENERAL, "ann", 7, done));
  sim.run((done) => markers.raise(roomNamed("other"), "ann", 8, done));
  sim.wait(500);
  unwatch();
  sim.run((done) => markers.raise(GENERAL, "ann", 9, done));
  sim.wait(500);
  expect(updates).toEqual([{ reads: { markers: [{ user: "ann", op: 7 }], isPartial: false } }]);
});

test("a user's connections are listed and closed across nodes, and adding one sends nothing", () => {
  const { sim, at } = begin();
  const closed = [];
  for (const [id, user] of [
    [1, "ann"],
    [2, "ann"],
    [2, "bob"],
  ]) {
    const remove = at(id).connections.add({
      user,
      describe: () => ({ address: `client-${id}` }),
      disconnect(reason) {
        closed.push(`${user}@${id}: ${reason}`);
        remove();
      },
    });
  }
  expect(sim.wait(500).envelopes).toEqual([]);
  const list = (user) => sim.run((done) => at(3).connections.list(user, done));
  expect(list("ann")).toEqual({
    count: 2,
    silentNodes: [],
    connections: [1, 2].map((node) => ({ node, details: { address: `client-${node}` } })),
  });
  sim.run((done) => at(3).connections.disconnect("ann", "bye", done));
  expect(closed.toSorted()).toEqual(["ann@1: bye", "ann@2: bye"]);
  expect([list("ann").count, list("bob").count]).toEqual([0, 1]);
});
