import { expect, test } from "bun:test";
import { hex } from "../tests/golden.ts";
import { concatBytes, copyRange, equalBytes, fromUtf8, isZero, toUtf8 } from "./bytes.ts";

test("text keeps its byte-order mark", () => {
  expect(fromUtf8(toUtf8("\ufeffhi"))).toBe("\ufeffhi");
});

test("ranges are joined, copied and compared to their very ends", () => {
  const bytes = concatBytes([hex("0000"), hex(""), hex("0000")]);
  copyRange(bytes, 2, hex("aabbccdd"), 1, 2);
  expect(bytes).toEqual(hex("0000bbcc"));
  expect([isZero(bytes, 0, 2), isZero(bytes, 0, 3)]).toEqual([true, false]);
  const others = ["0000bbcc", "0000bbcd", "0000bbcc00"];
  expect(others.map((other) => equalBytes(bytes, hex(other)))).toEqual([true, false, false]);
});
