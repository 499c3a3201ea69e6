import { expect, test } from "bun:test";
import { ChatError } from "../../net/errors.ts";
import { RefillCheck } from "./refill-check.ts";

test("a copy is replaced only when every group serves, and no fork stands", () => {
  const asked = [];
  const group = { read: (_query, _args, _freshness, done) => asked.push(done) };
  let hasFork = false;
  const check = new RefillCheck({ groups: () => [group, group], hasFork: () => hasFork });
  function verdictAfter(...outcomes) {
    expect(check.tick(1000)).toBe(false);
    for (const outcome of outcomes) {
      expect(check.tick(0)).toBe(false);
      asked.shift()(outcome);
    }
    return () => check.tick(0);
  }

  expect(verdictAfter(new ChatError("unavailable", "no majority"), [])()).toBe(false);
  const forked = verdictAfter([], []);
  hasFork = true;
  expect(forked()).toBe(false);
  hasFork = false;
  expect(verdictAfter([], [])()).toBe(true);
  expect(check.tick(0)).toBe(false);
});
