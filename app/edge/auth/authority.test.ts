import { expect, jest, onTestFinished, test } from "bun:test";
import { authorNamed, roomNamed } from "../../../net/ids.ts";
import { grantOf } from "./access.ts";
import { Authority } from "./authority.ts";

test("with no majority, a stale read goes on as soon as the node has its own copy", async () => {
  jest.useFakeTimers();
  onTestFinished(() => jest.useRealTimers());
  const directory = { isTrusted: false, isLoaded: false, onTrustChange: () => () => {} };
  const authority = new Authority(directory, { hasPrimary: () => false });
  const alice = { user: authorNamed("alice"), isAdmin: false, grant: grantOf(["general"]) };
  const released = [];
  for (const freshness of ["stale", "fresh"]) {
    authority
      .awaitTrust(alice, roomNamed("general"), freshness)
      .then(() => released.push(freshness));
  }
  async function releasedAfter(durationMs) {
    jest.advanceTimersByTime(durationMs);
    for (let turn = 0; turn < 5; turn++) await undefined;
    return released;
  }

  expect(await releasedAfter(1000)).toEqual([]);
  directory.isLoaded = true;
  expect(await releasedAfter(1000)).toEqual(["stale"]);
  expect(await releasedAfter(3000)).toEqual(["stale", "fresh"]);
});
