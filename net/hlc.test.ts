import { expect, test } from "bun:test";
import { hex } from "../tests/golden.ts";
import { encodeHlc, HLC_MAX_AHEAD_MS, HybridClock, hlcAt, isTooFarAhead } from "./hlc.ts";

test("a clock is 48 bits of milliseconds and 16 of counter, big-endian", () => {
  expect(encodeHlc(hlcAt(0x010203040506) + 0x0708n)).toEqual(hex("0102030405060708"));
});

test("stamps rise when the wall clock stands or goes back, and pass what was observed", () => {
  const clock = new HybridClock();
  const stamps = [1000, 1000, 500, 2000].map((nowMs) => clock.next(nowMs));
  expect(stamps).toEqual([hlcAt(1000), hlcAt(1000) + 1n, hlcAt(1000) + 2n, hlcAt(2000)]);
  clock.observe(hlcAt(9000) + 0xffffn);
  expect(clock.next(2000)).toBe(hlcAt(9001));
});

test("a clock may be ahead by the limit, and no more", () => {
  expect(isTooFarAhead(hlcAt(5 + HLC_MAX_AHEAD_MS) + 9n, 5)).toBe(false);
  expect(isTooFarAhead(hlcAt(6 + HLC_MAX_AHEAD_MS), 5)).toBe(true);
});
