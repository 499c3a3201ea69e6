// biome-ignore-all lint/correctness/useYield: nothing here has to wait
import { expect, test } from "bun:test";
import fc from "fast-check";
import { roomNamed, VSHARD_COUNT } from "../../net/ids.ts";
import { GroupFixture } from "../../tests/group-fixture.ts";
import { finish } from "../../tests/sync-fixture.ts";
import { eraseOrder, roomRetentionOrder, trimOrder } from "../rooms/writes.ts";
import { RoomTree } from "./room-tree.ts";

const ROOMS = ["a", "b", "c", "d"].map(roomNamed);
const EVERYTHING = new Uint8Array(VSHARD_COUNT).fill(1);
const UNPACED = {
  *spend() {},
  *read(read) {
    return read();
  },
};

function treeOf({ machine: { store } }, scope = EVERYTHING, versionsMax = undefined) {
  return new RoomTree({ store, scope, pace: UNPACED, seed: 1, versionsMax, isCurrent: () => true });
}

function summaryAt(tree, op) {
  const { tree: merkle, digests } = finish(() => tree.standAt(op));
  return [finish((pace) => merkle.rehash(pace)).toHex(), merkle.count, Bun.hash(digests)];
}

function rebuilt(sim, scope) {
  const tree = treeOf(sim, scope);
  tree.mark(0);
  return summaryAt(tree, 0);
}

test("at any mark, a tree that is kept up equals one that was rebuilt then", () => {
  const actions = ["send", "send", "erase", "trim", "policy", "checkpoint", "mark", "compare"];
  const step = fc.tuple(fc.constantFrom(...actions), fc.constantFrom(...ROOMS), fc.nat(3));
  fc.assert(
    fc.property(fc.array(step, { minLength: 30, maxLength: 60 }), (steps) => {
      const sim = new GroupFixture();
      const tree = treeOf(sim);
      sim.machine.store.observe(tree);
      let marks = [];
      for (const [op, [action, room, number]] of [...steps, ["compare", ROOMS[0], 0]].entries()) {
        if (action === "send") sim.send("text", { room });
        else if (action === "erase") sim.writeAll([eraseOrder(room, number + 1)]);
        else if (action === "trim") sim.write(trimOrder(room, number + 1));
        else if (action === "checkpoint") sim.checkpoint();
        else if (action === "policy") {
          const policy = number > 1 ? { maxAgeSeconds: 0, maxCount: 100 * number } : undefined;
          sim.write(roomRetentionOrder(room, policy));
        } else {
          tree.mark(op);
          marks = [...marks, [op, rebuilt(sim)]].slice(-4);
          if (action === "mark") continue;
          marks = marks.slice(Math.min(number, marks.length - 1));
          expect(summaryAt(tree, marks[0][0])).toEqual(marks[0][1]);
        }
      }
    }),
    { numRuns: 25 },
  );
}, 60_000);

test("it keeps nothing for rooms that have not changed since it was compared", () => {
  const sim = new GroupFixture();
  const tree = treeOf(sim);
  sim.machine.store.observe(tree);
  sim.send("text");
  expect(tree.hasNotes).toBe(true);
  tree.mark(1);
  expect([summaryAt(tree, 1)[1], tree.hasNotes]).toEqual([1, false]);
});

test("past its bound it drops its notes and marks, and what it has shown is void", () => {
  const sim = new GroupFixture();
  const tree = treeOf(sim, EVERYTHING, 3);
  sim.machine.store.observe(tree);
  tree.mark(0);
  const view = finish(() => tree.standAt(0));
  for (const room of ROOMS.slice(0, 3)) sim.send("text", { room });
  expect([tree.isSpent, view.isVoid]).toEqual([false, false]);
  for (const room of ROOMS.toReversed()) sim.send("text", { room });
  expect([tree.isSpent, view.isVoid, tree.hasNotes]).toEqual([true, true, false]);
  expect(() => summaryAt(tree, 0)).toThrow("no mark");
});

test("a room that changes after every mark keeps five versions", () => {
  const sim = new GroupFixture();
  const tree = treeOf(sim, EVERYTHING, 5);
  sim.machine.store.observe(tree);
  for (let op = 0; op < 20; op++) {
    tree.mark(op);
    sim.send("text");
  }
  expect(tree.isSpent).toBe(false);
});

test("it covers only the vShards that it is given", () => {
  const sim = new GroupFixture();
  const scope = EVERYTHING.map((_, vshard) => Number(vshard === ROOMS[0].vshard));
  sim.send("text", { room: ROOMS[0] });
  const alone = rebuilt(sim);
  sim.send("text", { room: ROOMS[1] });
  expect(rebuilt(sim, scope)).toEqual(alone);
  expect(rebuilt(sim)).not.toEqual(alone);
});
