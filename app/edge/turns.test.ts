import { expect, test } from "bun:test";
import { OVERRUN_MS, SLICE_MS, Turns } from "./turns.ts";

function outlast(durationMs) {
  for (const endMs = performance.now() + durationMs; performance.now() <= endMs; );
}

test("a job runs at once while the turn has time", () => {
  let hasRun = false;
  new Turns().run(() => {
    hasRun = true;
  });
  expect(hasRun).toBe(true);
});

test("once the slice is spent, jobs keep their order and the event loop runs between them", async () => {
  const turns = new Turns();
  const order = [];
  for (const name of ["a", "b", "c"]) {
    turns.run(() => {
      order.push(name);
      setImmediate(() => order.push(`after ${name}`));
      outlast(SLICE_MS);
    });
  }
  expect(order).toEqual(["a"]);
  await turns.wait();
  expect(order.filter((name) => name.length === 1)).toEqual(["a", "b", "c"]);
  expect(order.indexOf("after a")).toBeLessThan(order.indexOf("c"));
});

test("a turn that goes on and on says so from inside, but not for ever", async () => {
  let overruns = 0;
  const turns = new Turns(() => overruns++);
  const seen = Array.from({ length: 28 }, () => {
    turns.run(() => {});
    outlast(OVERRUN_MS);
    return overruns;
  });
  expect([seen[0], seen[1], seen[25], seen[27]]).toEqual([0, 1, 25, 25]);

  await turns.wait();
  outlast(OVERRUN_MS);
  turns.run(() => {});
  expect(overruns).toBeGreaterThan(25);
});
