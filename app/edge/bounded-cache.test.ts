import { expect, test } from "bun:test";
import { BoundedCache } from "./bounded-cache.ts";

test("an entry in use stays while idle ones are forgotten", () => {
  const cache = new BoundedCache(4);
  cache.set("busy", 1);
  cache.set("idle", 2);
  for (let i = 0; i < 8; i++) {
    cache.set(i, i);
    expect(cache.get("busy")).toBe(1);
  }
  expect(cache.get("idle")).toBeUndefined();
});
