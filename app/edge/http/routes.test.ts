// What the routes do for those who may use them, on a real node.
import { expect, test } from "bun:test";
import { decodeJwt } from "jose";
import { z } from "zod";
import { hashMessage } from "../../../net/chain.ts";
import { decodeMessage } from "../../../net/message.ts";
import {
  ADMIN,
  ALICE,
  ops,
  startTestNode,
  testEdge,
  testNode,
} from "../../../tests/edge-fixture.ts";
import { HttpApi } from "./app.ts";
import { defineRoute } from "./route.ts";

const ROOM = "/v1/rooms/general";
const BOB = { user: "bob", rooms: ["general"] };

const bodies = ({ messages }) => messages.map(({ body }) => body);

test("a conversation folds into what a chat window shows", async () => {
  const { ok, say } = await testNode();
  const first = await say(ALICE, "general", "helo");
  const at = `${ROOM}/messages/${first.id}`;
  const reply = await say(BOB, "general", "Große Antwort", { parent_id: first.id });
  const edit = await ok(ALICE, `PATCH ${at}`, { body: "hello" });
  const react = await ok(BOB, `PUT ${at}/reactions/👍`);
  expect(await ok(BOB, `PUT ${at}/reactions/👍`)).toEqual({ ...react, unchanged: true });
  expect((await ok(BOB, `GET ${ROOM}/events`)).events).toEqual([first, reply, edit, react]);

  const folded = { body: "hello", edited_at: edit.timestamp, reply_count: 1, deleted: false };
  const reactions = [{ emoji: "👍", count: 1, mine: true }];
  expect(await ok(BOB, `GET ${at}`)).toMatchObject({ ...folded, reactions });
  for (const [query, expected] of [
    ["", ["Große Antwort", "hello"]],
    ["roots=true", ["hello"]],
    [`thread=${first.id}`, ["Große Antwort"]],
    ["q=GROSSE", ["Große Antwort"]],
    ["q=helo", []],
    ["before=2", ["hello"]],
  ]) {
    expect(bodies(await ok(ALICE, `GET ${ROOM}/messages?${query}`))).toEqual(expected);
  }
  expect(await ok(ALICE, `GET ${ROOM}/messages?limit=1`)).toMatchObject({
    has_more: true,
    next: 2,
    head: 4,
  });

  const deletion = await ok(ADMIN, `DELETE ${at}`);
  expect(await ok(ALICE, `DELETE ${at}`)).toEqual({ ...deletion, unchanged: true });
  expect(await ok(BOB, `GET ${at}`)).toMatchObject({ body: "", deleted: true, reactions: [] });
  const { events } = await ok(BOB, `GET ${ROOM}/events?include=key,stored`);
  expect(JSON.stringify(events)).not.toMatch(/hell?o/);
  const stored = events.map((event) => Uint8Array.fromBase64(event.stored));
  expect(stored.slice(1).map((bytes) => decodeMessage(bytes).prevHash.toHex())).toEqual(
    stored.slice(0, -1).map((bytes) => hashMessage(bytes).toHex()),
  );
});

test("a search looks past the bound of one read", async () => {
  const { ok, json } = await testNode();
  const admin = await json(ADMIN);
  await Promise.all(
    ops(1, 2500).map((key) => admin.send("general", key, key === 1 ? "needle" : "hay")),
  );
  const page = await ok(ALICE, `GET ${ROOM}/messages?q=needle`);
  expect([bodies(page), page.has_more]).toEqual([["needle"], false]);
});

test("bad requests are refused with their cause", async () => {
  const { call, say } = await testNode();
  const { id } = await say(ADMIN, "general", "hello");
  const ghost = { id: "0".repeat(64), size: 1, name: "a", type: "a/b" };
  const deep = `{"metadata":${'{"a":'.repeat(20_000)}1${"}".repeat(20_001)}`;
  for (const [status, cause, route, body] of [
    [400, "limit must be", `GET ${ROOM}/messages?limit=1001`],
    [400, "256 characters", `GET ${ROOM}/messages?q=${"x".repeat(257)}`],
    [400, "not a UUID", `GET ${ROOM}/messages/7`],
    [404, "no message", `GET ${ROOM}/messages/${crypto.randomUUID()}`],
    [404, "thread", `GET ${ROOM}/messages?thread=${crypto.randomUUID()}`],
    [400, "no spaces", `PUT ${ROOM}/messages/${id}/reactions/a%20b`],
    [413, "2049 bytes", `PATCH ${ROOM}/messages/${id}`, { body: "x".repeat(2049) }],
    [404, "upload it first", `POST ${ROOM}/messages`, { body: "", attachments: [ghost] }],
    [400, "size", `POST ${ROOM}/messages`, { body: "", attachments: [{ ...ghost, size: "1" }] }],
    [400, "SHA-256", `GET ${ROOM}/blobs/nope`],
    [400, "must be one of", `PUT ${ROOM}/members/bob`, { role: "king" }],
    [400, "only a role", `PUT ${ROOM}/members/bob`, { rol: "banned" }],
    [404, "no role", `GET ${ROOM}/members/bob`],
    [400, "op must be", `PUT ${ROOM}/read`, { op: -1 }],
    [413, "limit is 2048", `PUT ${ROOM}`, { name: "x".repeat(3000) }],
    [400, "nested", "PUT /v1/users/bob", deep],
    [400, "jti", "POST /v1/revocations", {}],
    [400, "http or https", "POST /v1/webhooks", { url: "ftp://127.0.0.1/" }],
    [404, "no webhook", "DELETE /v1/webhooks/none"],
  ]) {
    const { status: got, json } = await call(ADMIN, route, body);
    expect([route, got, json.error?.message]).toEqual([
      route,
      status,
      expect.stringContaining(cause),
    ]);
  }
});

test("a user's rooms count what is unread, and a marker stops at the head", async () => {
  const { ok, say, setRole } = await testNode();
  const carol = { user: "carol" };
  for (const [room, role] of Object.entries({
    a: "owner",
    b: "reader",
    c: "banned",
    d: "member",
  })) {
    await setRole(room, "carol", role);
  }
  for (const room of ["a", "a", "a", "b", "c"]) await say(ADMIN, room, "news");
  expect(await ok(carol, "PUT /v1/rooms/a/read", { op: 2 })).toEqual({ room: "a", op: 2 });
  expect((await ok(carol, "PUT /v1/rooms/a/read", { op: 1 })).op).toBe(2);
  expect((await ok(carol, "PUT /v1/rooms/b/read", { op: 99 })).op).toBe(1);
  await say(ADMIN, "b", "more");

  const rooms = [];
  for (let cursor = ""; cursor !== null; ) {
    const page = await ok(carol, `GET /v1/me/rooms?limit=2&cursor=${cursor}`);
    rooms.push(...page.rooms);
    cursor = page.next;
  }
  expect(rooms.toSorted((x, y) => x.room.localeCompare(y.room))).toEqual([
    { room: "a", role: "owner", head: 3, read: 2, unread: 1 },
    { room: "b", role: "reader", head: 2, read: 1, unread: 1 },
    { room: "d", role: "member", head: 0, read: 0, unread: 0 },
  ]);
  expect((await ok(carol, "GET /v1/rooms/a/read")).markers).toEqual([{ user: "carol", op: 2 }]);
});

test("profiles are replaced whole, and members come in pages", async () => {
  const { ok, setRole } = await testNode();
  const metadata = { topic: "<b>tigers</b>", pinned: [1, null, { deep: true }] };
  await ok(ADMIN, `PUT ${ROOM}`, { name: "General", metadata });
  for (const user of ["c", "alice", "b"]) await setRole("general", user, "member");
  expect(await ok(ALICE, `GET ${ROOM}`)).toMatchObject({
    name: "General",
    metadata,
    role: "member",
  });
  await ok(ALICE, "PUT /v1/users/alice", { metadata });
  await ok(ALICE, "PUT /v1/users/alice", { name: "Alice" });
  const profile = { user: "alice", name: "Alice", metadata: {}, online: false };
  expect(await ok(BOB, "GET /v1/users/alice")).toEqual(profile);

  const page = await ok(BOB, `GET ${ROOM}/members?limit=2`);
  const rest = await ok(BOB, `GET ${ROOM}/members?limit=1&cursor=${page.next}`);
  expect([...page.members, ...rest.members].map(({ user }) => user)).toEqual(["alice", "b", "c"]);
  expect(rest.next).toBeNull();
});

test("revoking a user voids the tokens from before, and spares the next", async () => {
  const { call, ok, token } = await testNode();
  const [old, other] = [await token(ALICE), await token(BOB)];
  await ok(ADMIN, "POST /v1/revocations", { user: "alice" });
  const statuses = [old, other, await token(ALICE)].map((jwt) => call(jwt, `GET ${ROOM}/events`));
  expect((await Promise.all(statuses)).map(({ status }) => status)).toEqual([401, 200, 200]);
});

test("a page of messages may be longer than one read gives", async () => {
  const { ok, json } = await testNode();
  const admin = await json(ADMIN);
  await Promise.all(ops(1, 450).map((key) => admin.send("general", key, "x")));
  const page = await ok(ALICE, `GET ${ROOM}/messages?limit=1000`);
  expect(page.messages.map(({ op }) => op)).toEqual(ops(1, 450).reverse());
  expect(page.has_more).toBe(false);
});

test("an admin edits as the author, and a repeat after a delete has no text", async () => {
  const { ok, call } = await testNode();
  const send = () =>
    call(ALICE, `POST ${ROOM}/messages`, { body: "secret" }, { "Idempotency-Key": "k" });
  const first = (await send()).json;
  const at = `${ROOM}/messages/${first.id}`;
  expect(await ok(ADMIN, `PATCH ${at}`, { body: "mended" })).toMatchObject({ author: "alice" });
  await ok(ALICE, `DELETE ${at}`);
  expect(await send()).toMatchObject({ status: 200, json: { ...first, body: "", erased: true } });
});

test("a node that has just started holds a user's request until it knows their rights", async () => {
  const node = await startTestNode();
  try {
    expect((await node.call(ALICE, `POST ${ROOM}/messages`, { body: "early" })).status).toBe(201);
  } finally {
    await node.stop();
  }
});

test("a blob is served in ranges, and never as a page", async () => {
  const { call, attach } = await testNode();
  const file = crypto.getRandomValues(Buffer.alloc(600_000));
  const [{ id, size }] = (await attach(ALICE, "general", file)).attachments;
  expect([id, size]).toEqual([Bun.SHA256.hash(file, "hex"), 600_000]);
  const get = (headers, query = "") => call(BOB, `GET ${ROOM}/blobs/${id}?${query}`, null, headers);

  for (const [headers, status, start, end, range] of [
    [{}, 200, 0, size, null],
    [{ Range: "bytes=2047-300000" }, 206, 2047, 300_001, "bytes 2047-300000/600000"],
    [{ Range: "bytes=599990-999999" }, 206, 599_990, size, "bytes 599990-599999/600000"],
    [{ Range: "bytes=-5" }, 206, 599_995, size, "bytes 599995-599999/600000"],
    [{ Range: "bytes=600000-" }, 416, 0, 0, "bytes */600000"],
    [{ Range: "bytes=0-1,5-6" }, 200, 0, size, null],
    [{ Range: "bytes=0-1", "If-Range": '"other"' }, 200, 0, size, null],
    [{ "If-None-Match": `"other", "${id}"` }, 304, 0, 0, null],
  ]) {
    const got = await get(headers);
    expect([got.status, got.headers.get("Content-Range")]).toEqual([status, range]);
    expect(got.bytes.equals(file.subarray(start, end))).toBe(true);
  }
  expect((await call(BOB, `HEAD ${ROOM}/blobs/${id}`)).headers.get("Content-Length")).toBe(
    "600000",
  );

  const name = encodeURIComponent('../é"\r\nSet-Cookie: \u202e.html');
  for (const type of ["text/html", "image/svg%2Bxml", "application/pdf", "image/png,text/html"]) {
    expect(Object.fromEntries((await get({}, `type=${type}&name=${name}`)).headers)).toMatchObject({
      "content-type": "application/octet-stream",
      "content-disposition": `attachment; filename=".._____Set-Cookie_ _.html"; filename*=UTF-8''.._%C3%A9%22__Set-Cookie%3A%20_.html`,
      "content-security-policy": "default-src 'none'; sandbox",
      "x-content-type-options": "nosniff",
    });
  }
  const { headers } = await get({}, "type=image/png");
  expect([headers.get("Content-Type"), headers.get("Content-Disposition")]).toEqual([
    "image/png",
    "inline",
  ]);
  expect((await call(ALICE, `GET /v1/rooms/team-a/blobs/${id}`)).status).toBe(404);
});

test("a link fetches its one blob, until a ban, a revocation or a delete", async () => {
  const { call, ok, attach, setRole, token } = await testNode();
  const [mine, other] = [
    await attach(ALICE, "general", "mine"),
    await attach(ALICE, "general", "other"),
  ];
  const [id, otherId] = [mine, other].map(({ attachments }) => attachments[0].id);
  const bob = await token(BOB);
  const [byAlice, byBob, byAdmin] = await Promise.all(
    [ALICE, bob, ADMIN].map(async (who) => (await ok(who, `GET ${ROOM}/blobs/${id}/link`)).url),
  );
  const statusOf = async (url, who) => (await call(who, `GET ${url}`)).status;
  expect((await call(null, `GET ${byBob}`)).bytes.toString()).toBe("mine");
  expect(await statusOf(byBob.replace(id, otherId))).toBe(401);
  expect(await statusOf(`${ROOM}/events`, byAdmin.split("ticket=")[1])).toBe(401);

  await setRole("general", "alice", "banned");
  await ok(ADMIN, "POST /v1/revocations", { jti: decodeJwt(bob).jti });
  expect([await statusOf(byAlice), await statusOf(byBob), await statusOf(byAdmin)]).toEqual([
    403, 401, 200,
  ]);
  await ok(ADMIN, `DELETE ${ROOM}/messages/${mine.id}`);
  expect(await statusOf(byAdmin)).toBe(404);
});

test("a download breaks off when its reader is banned", async () => {
  const { url, attach, setRole, token, logged } = await testNode();
  const [{ id }] = (await attach(ALICE, "general", Buffer.alloc(24 * 2 ** 20, "x"))).attachments;
  const headers = { Authorization: `Bearer ${await token(BOB)}` };
  const response = await fetch(`${url}${ROOM}/blobs/${id}`, { headers });
  const reader = response.body.getReader();
  await reader.read();
  await setRole("general", "bob", "banned");
  const readRest = async () => {
    while (!(await reader.read()).done);
  };
  await expect(readRest()).rejects.toThrow();
  expect(JSON.stringify(logged)).not.toContain("failed");
}, 20_000);

test("long text becomes a blob only when asked, and a blob has a limit", async () => {
  const { call, ok } = await testNode({ TIGERCHAT_LIMITS_BLOB_BYTES: "100000" });
  const body = "🐯".repeat(5000);
  const send = (fields) =>
    call(ALICE, `POST ${ROOM}/messages`, { body, ...fields }, { "Idempotency-Key": "k" });
  expect((await send({})).status).toBe(413);
  const { status, json: event } = await send({ long: true });
  expect([status, body.startsWith(event.body), event.long_text.size]).toEqual([201, true, 20_000]);
  expect((await call(BOB, `GET ${ROOM}/blobs/${event.long_text.id}`)).bytes.toString()).toBe(body);
  expect(await send({ long_text: event.long_text })).toMatchObject({ status: 200, json: event });
  expect((await ok(BOB, `GET ${ROOM}/events`)).events).toEqual([event]);

  const over = new Blob([Buffer.alloc(100_001)]);
  for (const bytes of [over, over.stream().pipeThrough(new TransformStream())]) {
    expect((await call(ALICE, `POST ${ROOM}/blobs`, bytes)).status).toBe(413);
  }
});

const extra = defineRoute({
  name: "wave",
  method: "POST",
  path: "/v1/wave/{at}",
  summary: "Wave",
  needs: "admin",
  body: z.object({ hand: z.string() }),
  answer: z.object({ waved: z.boolean() }),
  audit: ({ hand }) => ({ hand }),
  handle: () => ({ waved: true }),
});

test("the OpenAPI document has just the router's routes, added ones included", async () => {
  const { ok } = await testEdge({ routes: [extra] });
  const document = await ok(null, "GET /v1/openapi.json");
  const documented = Object.entries(document.paths).flatMap(([path, methods]) =>
    Object.keys(methods).map(
      (method) => `${method.toUpperCase()} ${path.replace(/\{(\w+)\}/g, ":$1")}`,
    ),
  );
  const { router } = new HttpApi({ settings: { http: { cors_origins: [] } } }, [extra]);
  const served = router.routes.filter(({ method }) => method !== "ALL");
  expect(documented.sort()).toEqual(served.map(({ method, path }) => `${method} ${path}`).sort());
  expect(documented).toContain("POST /v1/wave/:at");

  const limit = document.paths["/v1/rooms/{room}/events"].get.parameters.find(
    ({ name }) => name === "limit",
  );
  expect(limit).toMatchObject({
    in: "query",
    required: false,
    schema: { type: "integer", maximum: 1000, default: 100 },
  });
  const references = JSON.stringify(document).matchAll(/#\/components\/schemas\/(\w+)/g);
  expect(new Set([...references].map(([, name]) => name))).toEqual(
    new Set(Object.keys(document.components.schemas)),
  );
});

test("an admin's edits and deletes are reported once, whichever way they come", async () => {
  const actions = [];
  const { call, json, say } = await testEdge({ onAdminAction: (action) => actions.push(action) });
  const { id } = await say(ALICE, "general", "hello");
  for (const who of [ALICE, ADMIN]) {
    const client = await json(who);
    const send = (key, kind, more) =>
      client.exchange(
        key,
        JSON.stringify({
          type: "send",
          ref: key,
          room: "general",
          key,
          kind,
          parent_id: id,
          body: "",
          ...more,
        }),
      );
    await send(1, "message");
    await send(2, "edit");
    await send(3, "edit", { id: crypto.randomUUID() });
    await send(4, "delete");
    await send(4, "delete");
    await call(who, `POST ${ROOM}/messages`, { kind: "delete", parent_id: id, body: "" });
    await call(who, `DELETE ${ROOM}/messages/${id}`);
  }
  const entry = { user: "root", address: "127.0.0.1", details: { room: "general", id } };
  expect(actions).toEqual(
    ["edit", "delete", "delete", "delete"].map((kind) => ({ ...entry, action: `${kind}Message` })),
  );
});

test("an admin's actions are reported, and neither chatter nor refusals are", async () => {
  const actions = [];
  const { call } = await testEdge({
    routes: [extra],
    onAdminAction: (action) => actions.push(action),
  });
  for (const who of [ALICE, ADMIN]) {
    await call(who, "POST /v1/wave/you", { hand: "left" });
    await call(who, `POST ${ROOM}/messages`, { body: "hello" });
  }
  const details = { at: "you", hand: "left" };
  expect(actions).toEqual([{ user: "root", address: "127.0.0.1", action: "wave", details }]);
});
