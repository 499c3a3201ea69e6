import { expect, test } from "bun:test";
import { ADMIN, ALICE, ops, testEdge } from "../../../tests/edge-fixture.ts";

const POST = "POST /v1/rooms/general/messages";
const EVENTS = "GET /v1/rooms/general/events";
const hello = { body: "hello" };
const notUtf8 = Buffer.from('{"body":"\xff"}', "latin1");
const twoMib = "x".repeat(2 ** 21);

test.each([
  [401, "no token", undefined, POST, hello],
  [401, "expired", { ...ALICE, ttlSeconds: -60 }, POST, hello],
  [403, 'room "secret"', ALICE, "POST /v1/rooms/secret/messages", hello],
  [403, 'room "secret"', ALICE, "GET /v1/rooms/secret/events", null],
  [403, "another author", ALICE, POST, { ...hello, author: "bob" }],
  [403, "admin", ALICE, "GET /v1/status", null],
  [403, "admin", ALICE, "GET /v1/rooms", null],
  [400, "not valid JSON", ALICE, POST, "{"],
  [400, "not valid JSON", ALICE, POST, null],
  [400, "must be a JSON object", ALICE, POST, "[]"],
  [400, "not valid UTF-8", ALICE, POST, notUtf8],
  [400, "body is missing", ALICE, POST, {}],
  [400, "body must be a string", ALICE, POST, { body: 1 }],
  [400, "lone surrogate", ALICE, POST, { body: "\ud800" }],
  [400, "parent_id is not a UUID", ALICE, POST, { ...hello, parent_id: "7" }],
  [400, 'kind "shout"', ALICE, POST, { ...hello, kind: "shout" }],
  [400, "percent-encoded", ADMIN, "POST /v1/rooms/100%/messages", hello],
  [400, "percent-encoded", ADMIN, "POST /v1/rooms/%ff/messages", hello],
  [400, "control character", ADMIN, "POST /v1/rooms/a%0Ab/messages", hello],
  [400, "129 bytes", ADMIN, `POST /v1/rooms/${"r".repeat(129)}/messages`, hello],
  [400, "after must be", ALICE, `${EVENTS}?after=-1`, null],
  [400, "limit must be", ALICE, `${EVENTS}?limit=1001`, null],
  [400, "stale must be", ALICE, `${EVENTS}?stale=maybe`, null],
  [404, "parent", ALICE, POST, { ...hello, parent_id: crypto.randomUUID() }],
  [404, "no route", ALICE, "GET /v1/nothing", null],
  [404, "no route", undefined, "GET /", null],
  [413, "2049 bytes", ALICE, POST, { body: `${"é".repeat(1024)}!` }],
  [413, "1048576 bytes", ALICE, POST, { body: twoMib }],
  [
    413,
    "1048576 bytes",
    ALICE,
    POST,
    new Blob([twoMib]).stream().pipeThrough(new TransformStream()),
  ],
  [401, "no token", undefined, "GET /v1/ws", null],
  [400, "only WebSocket", ALICE, "GET /v1/ws", null],
])("case %# gets %i, saying %p, and stores nothing", async (status, cause, who, route, body) => {
  const { call } = await testEdge();
  expect(await call(who, route, body)).toMatchObject({
    status,
    json: { error: { code: expect.any(String), message: expect.stringContaining(cause) } },
  });
  expect((await call(ADMIN, "GET /v1/rooms")).json).toEqual({ rooms: [], next: null });
});

test("a message is answered as it is later read, and its key lands once", async () => {
  const { call } = await testEdge();
  const key = { "Idempotency-Key": "17" };
  const message = { body: '\ufeff "e\u0301"\n\u0000🐯' };
  const sent = await call(ALICE, POST, message, key);
  expect(sent).toMatchObject({ status: 201, json: { op: 1, author: "alice", ...message } });
  expect(sent.json.id).toMatch(/^[0-9a-f]{8}-[0-9a-f]{4}-7/);
  expect(await call(ALICE, POST, message, key)).toMatchObject({ status: 200, json: sent.json });
  expect((await call(ALICE, POST, hello, key)).status).toBe(409);

  const reply = await call(ADMIN, POST, { ...hello, parent_id: sent.json.id, author: "bob" });
  expect(reply.json).toMatchObject({ op: 2, author: "bob", parent_id: sent.json.id });
  const page = { events: [sent.json, reply.json], has_more: false, head: 2, first: 1 };
  expect((await call(ALICE, EVENTS)).json).toEqual(page);
  expect((await call(ALICE, `${EVENTS}?include=key`)).json.events[0].key).toBe("17");
});

test("a key is the same over HTTP and WebSocket, and sends without one all land", async () => {
  const { call, json } = await testEdge();
  await call(ALICE, POST, hello, { "Idempotency-Key": Buffer.from("clé").toString("latin1") });
  expect(await (await json(ALICE)).send("general", "clé", "hello")).toMatchObject({ repeat: true });
  await call(ALICE, POST, hello);
  expect((await call(ALICE, POST, hello)).json.op).toBe(3);
});

test.each(["a/b", "100%", "%2F", "two words", "a+b?c#d", "日本語", "a\u2028b", "e\u0301"])(
  "room %p works when percent-encoded",
  async (room) => {
    const { call } = await testEdge();
    const path = `/v1/rooms/${encodeURIComponent(room)}`;
    await call(ADMIN, `POST ${path}/messages`, hello);
    const { json } = await call(ADMIN, `GET ${path}/events`);
    expect(json.events).toMatchObject([{ room: room.normalize("NFC") }]);
  },
);

test.each([
  ["", ops(1, 100), true],
  ["?after=140&limit=10", ops(141, 150), false],
  ["?limit=1000", ops(1, 150), false],
  ["?limit=0", [], true],
  ["?after=999", [], false],
  ["?after=140&stale=true", ops(141, 145), false],
])("events%s fills its page from short reads", async (query, expected, hasMore) => {
  const { call, chat, fill } = await testEdge();
  fill("general", 150);
  Object.assign(chat, { pageMax: 7, lag: 5 });
  const { json } = await call(ALICE, EVENTS + query);
  expect([json.events.map((event) => event.op), json.has_more]).toEqual([expected, hasMore]);
});

test("an admin pages through the rooms and reads the status", async () => {
  const { call, chat, fill } = await testEdge();
  for (const room of ["a", "b", "c"]) fill(room, 2);
  const { json } = await call(ADMIN, "GET /v1/rooms?cursor=&limit=2");
  const rest = await call(ADMIN, `GET /v1/rooms?cursor=${json.next}`);
  expect(rest.json).toEqual({ rooms: [{ room: "c", head: 2, first: 1 }], next: null });
  expect((await call(ADMIN, "GET /v1/status")).json).toEqual(chat.status());
});

test("429 and 503 say when to retry, and admins are not limited", async () => {
  const { call, chat } = await testEdge({ limits: { sends_per_second: 0.001, send_burst: 1 } });
  for (const who of [ALICE, ADMIN, ADMIN]) expect((await call(who, POST, hello)).status).toBe(201);
  const limited = await call(ALICE, POST, hello);
  expect(limited.status).toBe(429);
  expect(Number(limited.headers.get("Retry-After"))).toBeGreaterThan(900);

  expect((await call(undefined, "GET /readyz")).status).toBe(200);
  chat.outage = "no majority";
  for (const { status, headers } of [
    await call(ADMIN, POST, hello),
    await call(null, "GET /readyz"),
  ]) {
    expect([status, headers.get("Retry-After")]).toEqual([503, "1"]);
  }
  expect((await call(undefined, "GET /healthz")).status).toBe(200);
});

test("CORS admits the listed origins, on errors too", async () => {
  const origin = "https://app.example";
  const { call } = await testEdge({ http: { cors_origins: [origin] } });
  const allowed = async (route, Origin) =>
    (await call(undefined, route, null, { Origin })).headers.get("Access-Control-Allow-Origin");
  expect(await allowed("OPTIONS /v1/rooms/general/messages", origin)).toBe(origin);
  expect(await allowed(EVENTS, origin)).toBe(origin);
  expect(await allowed(EVENTS, "https://other.example")).toBeNull();
});

test("a fault of the node's own is logged, and not shown", async () => {
  const { call, chat, logged } = await testEdge();
  chat.read = () => Promise.reject(new Error("private detail"));
  const { status, json } = await call(ALICE, EVENTS);
  expect(status).toBe(503);
  expect(json.error.message).not.toContain("private detail");
  expect(JSON.stringify(logged)).toContain("private detail");
});
