import { expect, test } from "bun:test";
import { ChatError } from "../../../net/errors.ts";
import { twoEdges } from "../../../tests/cli-fixture.ts";
import { ADMIN, testNode } from "../../../tests/edge-fixture.ts";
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
      line("x", { kind: "edit" }),
      line("x", { kind: "edit", author: "bob", parent_id: id }),
      line("x", { kind: "delete", parent_id: id }),
      { room: "r", blob: "0".repeat(64), offset: 0, data: "!" },
      { room: "r", blob: "0".repeat(64), offset: 0, data: "AA==" },
      line("x", { long_text: { id: "0".repeat(64), size: 2 } }),
      line("x", { long_text: { id: "0".repeat(64), size: 1 } }),
      line("x", { attachments: [{ id: "0".repeat(64) }] }),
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
      /^17: .*needs its target/,
      /^18: only the author of line 1/,
      /^19: body must be empty/,
      /^20: data is not base64/,
      /^22: .*hold 1 bytes, not 2/,
      /^23: .*another SHA-256/,
      /^24: the size of an attachment/,
    ].map((pattern) => expect.stringMatching(pattern)),
  );
});

test("another system's kinds and attachments are ignored, with a notice", async () => {
  using plan = new ImportPlan();
  expect(
    await read(plan, [line("x", { kind: "post", attachments: [{ id: 7, url: "a" }] })]),
  ).toEqual([]);
  expect([...plan.ignoredFields]).toEqual(['"kind"', '"attachments"']);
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

test("no line overtakes one that met a full disk", async () => {
  await using cluster = await twoEdges();
  const lines = threads(40).map(({ body, key }) => line(body, { key }));
  cluster.interceptSends((count, commit, done) =>
    count === 10 ? done(new ChatError("disk_full", "no space")) : commit(),
  );
  await expect(importInto(cluster, lines)).rejects.toThrow(/line 10 was refused.*disk_full/);
  expect(await importInto(cluster, lines)).toBe(31);
  expect(await exportFrom(cluster)).toMatchObject(lines);
});

async function realCluster() {
  const node = await testNode();
  return { ...node, target: { urls: [node.url], token: () => node.token(ADMIN) } };
}

test("edits, deletes, reactions and blobs read back whole", async () => {
  const [source, copy] = [await realCluster(), await realCluster()];
  const [ann, bob] = ["ann", "bob"].map((user) => ({ user, rooms: ["r"] }));
  const file = crypto.getRandomValues(Buffer.alloc(1_000_001));
  const kept = await source.attach(ann, "r", file);
  const doomed = await source.attach(bob, "r", "a secret");
  await source.attach(bob, "r", "");
  await source.say(bob, "r", "again", { attachments: kept.attachments, parent_id: kept.id });
  const long = await source.say(ann, "r", "é".repeat(3000), { long: true });
  for (const [who, method, { id }, rest, body] of [
    [ann, "PATCH", long, "", { body: "short" }],
    [bob, "PATCH", doomed, "", { body: "another secret" }],
    [ann, "PUT", doomed, "/reactions/x"],
    [ann, "PUT", kept, "/reactions/x"],
    [bob, "PUT", kept, "/reactions/x"],
    [ann, "DELETE", kept, "/reactions/x"],
    [ADMIN, "DELETE", doomed, ""],
  ]) {
    await source.ok(who, `${method} /v1/rooms/r/messages/${id}${rest}`, body);
  }

  const exported = await exportFrom(source);
  const blobIds = new Set(exported.flatMap(({ blob }) => blob ?? []));
  expect([blobIds.size, blobIds.has(doomed.attachments[0].id)]).toEqual([3, false]);
  expect(await importInto(source, exported)).toBe(0);
  expect(await importInto(copy, exported)).toBe(12);
  expect(await exportFrom(copy)).toEqual(exported);
  for (const route of ["GET /v1/rooms/r/messages", "GET /v1/rooms/r/events?include=key"]) {
    expect(await copy.ok(bob, route)).toEqual(await source.ok(bob, route));
  }
  const { bytes } = await copy.call(bob, `GET /v1/rooms/r/blobs/${kept.attachments[0].id}`);
  expect(bytes.equals(file)).toBe(true);
});

test("a change to a message that had expired is left out, and the rest goes on", async () => {
  const cluster = await realCluster();
  const gone = { parent_id: Bun.randomUUIDv7(), parent_expired: true };
  const lines = [line("x", { kind: "react", ...gone }), line("a reply", gone)];
  const notices = [];
  expect(await importInto(cluster, lines, { onNotice: (text) => notices.push(text) })).toBe(1);
  expect(notices).toEqual(["Left out 1 line that would change no retained message."]);
});
