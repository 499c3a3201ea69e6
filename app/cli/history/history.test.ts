import { expect, test } from "bun:test";
import { ChatError } from "../../../net/errors.ts";
import { twoEdges } from "../../../tests/cli-fixture.ts";
import { HttpClient } from "../client/http-client.ts";
import { exportRooms } from "./exporter.ts";
import { ImportPlan } from "./import-plan.ts";
import { sendPlan } from "./importer.ts";

const line = (body, rest = {}) => ({ room: "r", author: "ann", body, ...rest });

/** Each line answers the one before it in its room. */
const threads = (count) =>
  Array.from({ length: count }, (_, n) =>
    line(`m${n}`, { room: `r${n % 2}`, key: `${n}`, reply_to: n < 2 ? undefined : `${n - 2}` }),
  );

const byRoom = (lines) => lines.toSorted((a, b) => a.room.localeCompare(b.room));

async function read(plan, lines) {
  const text = lines.map((item) => (typeof item === "string" ? item : JSON.stringify(item)));
  const problems = [];
  await plan.read(new Blob([text.join("\n")]).stream(), {
    onProgress() {},
    onBadLine: (number, cause) => problems.push(`${number}: ${cause}`),
  });
  return problems;
}

async function importInto({ target }, lines, options = {}) {
  using plan = new ImportPlan();
  expect(await read(plan, lines)).toEqual([]);
  return await sendPlan(plan, target, { onProgress() {}, onNotice() {}, ...options });
}

async function exportFrom({ target }, room) {
  const lines = [];
  const write = async (page) => lines.push(...JSON.parse(JSON.stringify(page)));
  await exportRooms(new HttpClient(target), { room, isStale: false, write, onProgress() {} });
  return lines;
}

test("every bad line is reported with its number and cause", async () => {
  using plan = new ImportPlan();
  const id = Bun.randomUUIDv7();
  expect(
    await read(plan, [
      line("first", { key: "k", id }),
      "",
      "{nope",
      { room: "r", body: "no author" },
      line("é".repeat(1025)),
      line("x", { reply_to: "unknown" }),
      line("other content", { key: "k" }),
      line("x", { room: "elsewhere", reply_to: "k" }),
      line("same key, other author", { author: "bob", key: "k" }),
      line("x", { reply_to: "k" }),
      line("x", { id }),
      line("x", { replyTo: "k" }),
      line("x", { timestamp: "2024-01-31 09:00:00" }),
      line("x", { timestamp: "2023-02-29T09:00:00Z" }),
      line("x", { timestamp: "20240131" }),
      '{"room": "r", "author": 12345678901234567890, "body": "x"}',
    ]),
  ).toEqual(
    [
      /^3: it is not JSON/,
      /^4: author is missing/,
      /^5: body is 2050 bytes/,
      /^6: reply_to "unknown" is not the key/,
      /^7: .*key "k" on line 1, with other content/,
      /^8: reply_to "k" is not the key/,
      /^10: .*line 1 or line 9/,
      /^11: .*already the id of line 1/,
      /^12: .*spelt "reply_to"/,
      /^13: .*no time zone/,
      /^14: .*RFC 3339/,
      /^15: .*RFC 3339/,
      /^16: author .*quotes/,
    ].map((pattern) => expect.stringMatching(pattern)),
  );
});

test.each([
  [1706691600, "2024-01-31T09:00:00.000000Z"],
  [1706691600123, "2024-01-31T09:00:00.123000Z"],
  ["1706691600.000200", "2024-01-31T09:00:00.000200Z"],
  ["2024-01-31T10:00:00.123456789+01:00", "2024-01-31T09:00:00.123456Z"],
  ["2024-01-31 03:30:00-0530", "2024-01-31T09:00:00.000000Z"],
  ["2024-01-31 09:00:00+00", "2024-01-31T09:00:00.000000Z"],
])("the timestamp %j is %s", async (timestamp, expected) => {
  using plan = new ImportPlan();
  await read(plan, [line("x", { timestamp })]);
  expect([...plan.sends()]).toMatchObject([{ timestamp: expected }]);
});

test("identical lines with no key stay distinct, and a rerun stores only what was added", async () => {
  await using cluster = await twoEdges();
  expect(await importInto(cluster, [line("+1"), line("+1")])).toBe(2);
  expect(await importInto(cluster, [line("+1"), line("+1"), line("new")])).toBe(1);
  expect((await exportFrom(cluster)).map(({ body }) => body)).toEqual(["+1", "+1", "new"]);
});

test("an export reads back whole, even where two authors share a key", async () => {
  await using source = await twoEdges();
  await using copy = await twoEdges();
  const id = Bun.randomUUIDv7();
  await importInto(source, [
    line("odd \u2028\x1b\n 🐯", { room: "..", key: "text key", timestamp: 1e9 }),
    line("by ann", { key: "1", id }),
    line("by bob", { key: "1", author: "bob" }),
    line("to ann", { key: "2", parent_id: id }),
    line("to the last", { key: "3", reply_to: "2" }),
  ]);

  const exported = await exportFrom(source);
  expect(exported[0]).toMatchObject({ room: "..", body: "odd \u2028\x1b\n 🐯" });
  expect(exported.slice(3).map(({ reply_to, parent_id }) => [reply_to, parent_id])).toEqual([
    ["1", id],
    ["2", undefined],
  ]);
  expect(await importInto(source, exported)).toBe(0);
  expect(await importInto(copy, exported)).toBe(5);
  expect(await exportFrom(copy)).toEqual(exported);
  expect(await exportFrom(copy, "r")).toEqual(exported.slice(1));
});

test("replies to a new room don't wait for their parents", async () => {
  await using cluster = await twoEdges();
  const unanswered = [];
  cluster.interceptSends((count, commit) => {
    // After each room's first line, nothing is answered until the whole file has arrived.
    if (count <= 2) return commit();
    unanswered.push(commit);
    if (count === 200) for (const release of unanswered) release();
  });
  expect(await importInto(cluster, threads(200))).toBe(200);
});

test("a reply finds a parent that was stored earlier under another id", async () => {
  await using cluster = await twoEdges();
  const lines = [line("a", { key: "1" }), line("b", { key: "2", reply_to: "1" }), line("c")];
  await importInto(cluster, [{ ...lines[0], id: Bun.randomUUIDv7() }]);
  expect(await importInto(cluster, lines)).toBe(2);
  expect(await exportFrom(cluster)).toMatchObject(lines);
});

test("order holds when a node leaves, and when stored sends are answered unavailable", async () => {
  await using cluster = await twoEdges();
  const lines = threads(1200);
  cluster.interceptSends((count, commit, done) => {
    if (count === 700) cluster.edges[1].stop();
    if (count !== 100) return commit();
    commit(() => done(new ChatError("unavailable", "no majority")));
  });
  const notices = [];
  await importInto(cluster, lines, { onNotice: (text) => notices.push(text) });
  expect(notices[0]).toContain("no majority");
  expect((await exportFrom(cluster)).map(({ body, reply_to }) => ({ body, reply_to }))).toEqual(
    byRoom(lines).map(({ body, reply_to }) => ({ body, reply_to })),
  );
});

test("a room that is not in the file's order is pointed out", async () => {
  await using cluster = await twoEdges();
  const notices = [];
  await importInto(cluster, [line("second")]);
  await importInto(cluster, [line("first"), line("second")], { onNotice: (n) => notices.push(n) });
  expect(notices).toEqual(["Room r is not in the file's order, from line 2."]);
});

test("a refusal names its line, and an outage ends the import when patience does", async () => {
  await using cluster = await twoEdges();
  await importInto(cluster, [line("a", { key: "1" })]);
  await expect(importInto(cluster, ["", line("b", { key: "1" })])).rejects.toThrow(
    /line 2 was refused.*key_conflict/,
  );
  cluster.chat.outage = "no majority";
  await expect(importInto(cluster, [line("c")], { patienceMs: 0 })).rejects.toThrow("no majority");
});
