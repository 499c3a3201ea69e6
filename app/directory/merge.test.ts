import { expect, test } from "bun:test";
import { blake3 } from "@noble/hashes/blake3.js";
import fc from "fast-check";
import { roomNamed } from "../../net/ids.ts";
import { hex } from "../../tests/golden.ts";
import { decodeRecord, defineCounter, encodeRecord, registerId } from "./kind.ts";
import { MEMBER, memberId, ROLES } from "./members.ts";
import { USER_PROFILE } from "./profiles.ts";
import { Table } from "./table.ts";

const KEY = [roomNamed("general").key, "ann"];
const COUNTER = defineCounter("test_counter");

// Few distinct clocks, so that ties are common.
const hlc = fc.constantFrom(0n, 1n, 2n, 1n << 57n);
const member = fc.tuple(fc.constantFrom(...ROLES), hlc, hlc, fc.constantFrom("", "general"));
const register = fc.tuple(hlc, fc.option(fc.uint8Array({ minLength: 1, maxLength: 2 })));

function merged(kind, states) {
  const table = new Table();
  for (const [index, state] of states.entries()) {
    const record = decodeRecord(encodeRecord(kind.name, KEY, state));
    table.merge(kind, KEY, record.state, { log: "main", op: index + 1, timeMs: 0 });
  }
  const result = { state: table.get(kind, KEY), op: table.oldest("main", 1)[0].op };
  table.close();
  return result;
}

test.each([
  ["members", MEMBER, member],
  ["registers", USER_PROFILE, register],
  ["counters", COUNTER, fc.nat(5)],
])(
  "%s merge alike in any order, with repeats, and from the op that a row names",
  (_, kind, any) => {
    const histories = fc.array(any, { minLength: 1, maxLength: 6 }).chain((states) => {
      const twice = [...states, ...states];
      return fc.tuple(fc.constant(states), fc.shuffledSubarray(twice, { minLength: twice.length }));
    });
    fc.assert(
      fc.property(histories, ([states, shuffled]) => {
        const { state, op } = merged(kind, states);
        expect(merged(kind, shuffled).state).toEqual(state);
        expect(merged(kind, states.slice(op - 1)).state).toEqual(state);
      }),
      { numRuns: 300 },
    );
  },
);

test("a member has the later of each clock, and the role of the later add", () => {
  const { state } = merged(MEMBER, [
    ["owner", 5n, 0n, ""],
    ["reader", 3n, 4n, "general"],
  ]);
  expect(state).toEqual(["owner", 5n, 4n, "general"]);
});

test("record ids hash these bytes", () => {
  const room = "00000000-0000-0000-0000-0000000000ab";
  expect(memberId([room, "ann"], ["owner", 1n, 2n, "x"])).toEqual(
    blake3(hex(`ab${"00".repeat(15)} 616e6e 6f776e6572 0000000000000001 0000000000000002`)),
  );
  expect(registerId(["ann", ""], [1n, hex("a0")])).toEqual(
    blake3(hex("616e6e 0000000000000001 a0")),
  );
});

test("a record has these bytes", () => {
  expect(encodeRecord("user", ["ann", ""], [1n << 56n, hex("a0")])).toEqual(
    hex("84 6475736572 63616e6e 60 82 1b0100000000000000 41a0"),
  );
});
