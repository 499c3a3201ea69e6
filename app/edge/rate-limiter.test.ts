import { expect, test } from "bun:test";
import { RateLimiter } from "./rate-limiter.ts";

test("each user gets a burst and then the rate, and idleness earns no more than a burst", () => {
  const limiter = new RateLimiter(10, 3);
  const allowed = (user, nowMs) => {
    for (let count = 0; ; count++) {
      try {
        limiter.take(user, nowMs);
      } catch (error) {
        return [count, error.retryAfterMs];
      }
    }
  };
  expect(allowed("alice", 0)).toEqual([3, 100]);
  expect(allowed("bob", 0)).toEqual([3, 100]);
  expect(allowed("alice", 250)).toEqual([2, 50]);
  expect(allowed("alice", 60_000)).toEqual([3, 100]);
});
