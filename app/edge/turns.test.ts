import { expect, test } from "bun:test";
import { SLICE_MS, Turns } from "./turns.ts";

function outlastSlice() {
  for (const endMs = performance.now() + SLICE_MS; performance.now() <= endMs; );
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
      outlastSlice();
    });
  }
  expect(order).toEqual(["a"]);
  await turns.wait();
  expect(order.filter((name) => name.length === 1)).toEqual(["a", "b", "c"]);
  expect(order.indexOf("after a")).toBeLessThan(order.indexOf("c"));
});
