import { expect, test } from "bun:test";
import { ServicesFixture } from "../../tests/services-fixture.ts";
import { AuditLog, WAITING_MAX } from "./audit-log.ts";
import { Incidents } from "./incidents.ts";

/** Node 1's audit log, in a simulated cluster. */
function simulate(entriesMax = 5000) {
  const cluster = new ServicesFixture();
  const log = new AuditLog(cluster.node(1).control, "a", entriesMax);
  cluster.world.listeners.push({ onTick: ({ id }) => id === 1 && log.tick(25) });
  async function read(before, limit) {
    let page = null;
    void log.read(before, limit, "stale").then((answer) => (page = answer));
    while (!page) await cluster.wait(25);
    return page;
  }
  return { cluster, log, read, settle: () => cluster.until(() => log.waiting === 0).wait(500) };
}

test("it keeps the newest entries, and pages through them", async () => {
  const { log, read, settle } = simulate(20);
  for (let n = 1; n <= 50; n++) log.record("test", "ada", { n });
  settle();
  const first = await read(undefined, 15);
  const second = await read(first.next, 15);
  const numbers = [...first.entries, ...second.entries].map(({ details }) => details.n);
  expect(numbers).toEqual(Array.from({ length: 20 }, (_, index) => 50 - index));
  expect(second.next).toBeUndefined();
});

test("with no majority entries wait, within a bound, and are later stored once", async () => {
  const { cluster, log, read, settle } = simulate();
  cluster.isolate(1);
  for (let n = 1; n <= WAITING_MAX + 7; n++) log.record("test", undefined, { n });
  cluster.wait(12_000);
  const waiting = (await read(undefined, 10)).entries;
  expect([waiting.length, waiting[0].op]).toEqual([WAITING_MAX, undefined]);

  cluster.heal();
  settle().wait(2000);
  const { entries } = await read(undefined, 5000);
  expect(entries[0]).toMatchObject({ action: "entriesDropped", details: { count: 7 } });
  expect(entries.slice(1).map(({ op, details }) => [op, details.n])).toEqual(
    Array.from({ length: WAITING_MAX }, (_, index) => [WAITING_MAX - index, WAITING_MAX - index]),
  );
});

test("details of any size are cut to fit", async () => {
  const { log, read, settle } = simulate();
  const fields = Object.fromEntries([..."abcdefghij"].map((name) => [name, "🐯".repeat(5000)]));
  log.record("test", "x".repeat(128), fields);
  settle();
  const [entry] = (await read(undefined, 1)).entries;
  expect(entry).toMatchObject({ op: 1, details: { a: `${"🐯".repeat(100)}…` } });
});

test("a flood of one incident becomes a few entries and a count, and hides no other", () => {
  const recorded = [];
  const incidents = new Incidents();
  for (let n = 1; n <= 1000; n++) incidents.note("peerRefused", { n });
  incidents.noteGroupEvent(1, "view_started", { view: 4 });
  incidents.tick(60_000, { record: (action, _, fields) => recorded.push([action, fields]) });
  expect(recorded.slice(4)).toEqual([
    ["peerRefused", { n: 5 }],
    ["viewChange", { group: 1, view: 4 }],
    ["peerRefused", { n: 1000, repeats: 995 }],
  ]);
});
