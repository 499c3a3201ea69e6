import { expect, test } from "bun:test";
import { simulate } from "./run.ts";

test("one number reproduces a run, step for step", () => {
  const [once, again] = [simulate(7), simulate(7)];
  expect([again.clock.steps, again.counts]).toEqual([once.clock.steps, once.counts]);
  expect(simulate(8).clock.steps).not.toBe(once.clock.steps);
});

test("the first hundred runs keep every guarantee", () => {
  for (let seed = 1; seed <= 100; seed++) expect(simulate(seed).counts.get("faults end")).toBe(1);
}, 300_000);
