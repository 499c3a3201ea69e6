import { expect, test } from "bun:test";
import { sequenceOf } from "./send-fields.ts";

// Stored keys outlive any release, so a change here would let old sends land twice.
test.each([
  ["0", 0n],
  ["42", 42n],
  ["18446744073709551615", 2n ** 64n - 1n],
  // xxHash64("abc") is 0x44bc2cf5ad770999 in the reference implementation.
  ["abc", 0xc4bc2cf5ad770999n],
  ["é", 1717938401253289848n + 2n ** 63n],
])("the key %p is stored as %p", (key, sequence) => {
  expect(sequenceOf(key)).toBe(sequence);
});

test("only plain decimals are numbers", () => {
  expect(sequenceOf("042")).toBeGreaterThanOrEqual(2n ** 63n);
});
