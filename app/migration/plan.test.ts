import { expect, test } from "bun:test";
import fc from "fast-check";
import { ALL_VSHARDS } from "../rooms/holding.ts";
import { planRebalance } from "./plan.ts";

function cluster(groupOf, loads = {}) {
  const idle = { events: 0, bytes: 0, eventsPerSecond: 0 };
  return ALL_VSHARDS.map((vshard) => ({
    vshard,
    group: groupOf(vshard),
    ...idle,
    ...loads[vshard],
  }));
}

function after(vshards, moves) {
  const targets = new Map(moves.map(({ vshard, to }) => [vshard, to]));
  return vshards.map((figures) => ({
    ...figures,
    group: targets.get(figures.vshard) ?? figures.group,
  }));
}

test("an even cluster is left alone, whatever a few messages do", () => {
  const vshards = cluster((vshard) => 1 + (vshard % 2), {
    0: { bytes: 5000, eventsPerSecond: 0.1 },
  });
  expect(planRebalance(vshards, [1, 2])).toEqual([]);
});

test("a new group gets its share, and nothing else moves", () => {
  const moves = planRebalance(
    cluster((vshard) => 1 + (vshard % 2)),
    [1, 2, 3],
  );
  expect(new Set(moves.map(({ to }) => to))).toEqual(new Set([3]));
  expect(moves.length).toBeWithin(310, 342);
});

test.each(["bytes", "eventsPerSecond"])(
  "two vShards with all the %s are parted in one move",
  (figure) => {
    const vshards = cluster((vshard) => 1 + (vshard % 2), {
      0: { [figure]: 1e9 },
      2: { [figure]: 1e9 },
    });
    expect(planRebalance(vshards, [1, 2])).toMatchObject([{ vshard: 0, from: 1, to: 2 }]);
  },
);

test("a new group gets half of a few busy vShards, and half of the idle ones", () => {
  const busy = Array.from({ length: 64 }, (_, at) => [
    16 * at,
    { bytes: 1e8, eventsPerSecond: 15 },
  ]);
  const moves = planRebalance(
    cluster(() => 1, Object.fromEntries(busy)),
    [1, 2],
  );
  expect(moves.filter(({ bytes }) => bytes > 0).length).toBeWithin(30, 34);
  expect(moves.length).toBeWithin(486, 513);
});

test("a plan empties the groups that are left out, and moves no vShard twice or in place", () => {
  const load = fc.record({ bytes: fc.nat(1e9), eventsPerSecond: fc.nat(1000) });
  const loads = fc.dictionary(fc.nat(1023).map(String), load);
  const groups = fc.subarray([1, 2, 3, 4], { minLength: 1 });
  fc.assert(
    fc.property(loads, groups, (loads, groups) => {
      const vshards = cluster((vshard) => 1 + (vshard % 3), loads);
      const moves = planRebalance(vshards, groups);
      expect(new Set(moves.map(({ vshard }) => vshard)).size).toBe(moves.length);
      expect(moves.filter(({ from, to }) => from === to)).toEqual([]);
      expect(after(vshards, moves).every(({ group }) => groups.includes(group))).toBe(true);
    }),
    { numRuns: 30 },
  );
});

test("a plan needs a group", () => {
  expect(() =>
    planRebalance(
      cluster(() => 1),
      [],
    ),
  ).toThrow("at least one room group must remain");
});
