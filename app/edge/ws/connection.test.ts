import { afterEach, expect, setSystemTime, test } from "bun:test";
import { JsonClient } from "../../../tests/cluster/clients.ts";
import { ADMIN, ALICE, eventually, ops, testEdge } from "../../../tests/edge-fixture.ts";

const send = { type: "send", ref: "r", room: "general", key: "k", body: "hello" };
const file = { id: "0".repeat(64), size: 1, name: "a.txt", type: "text/plain" };

afterEach(() => setSystemTime());

test.each([
  ["{", null, "invalid", "not valid JSON"],
  ["[".repeat(500_000), null, "invalid", "not valid JSON"],
  [Buffer.from([0xff]), null, "invalid", "not valid UTF-8"],
  ["[null]", null, "invalid", "JSON object"],
  [" ".repeat(2 ** 20 + 1), null, "too_large", "1048577 bytes"],
  [{ ref: {} }, null, "invalid", "ref must be"],
  [{ type: "shout" }, "r", "invalid", 'type "shout"'],
  [{ room: "" }, "r", "invalid", "room name is empty"],
  [{ key: undefined }, "r", "invalid", "key is missing"],
  [{ key: 2 ** 53 }, "r", "invalid", "key must be"],
  [{ body: 5 }, "r", "invalid", "body must be a string"],
  [{ body: "\udc00" }, "r", "invalid", "lone surrogate"],
  [{ body: "x".repeat(2049) }, "r", "too_large", "2049 bytes"],
  [{ kind: "react", attachments: [file] }, "r", "invalid", "cannot have attachments"],
  [{ attachments: {} }, "r", "invalid", "must be a list"],
  [{ attachments: [{ ...file, name: "a\nb" }] }, "r", "invalid", "name must be"],
  [{ attachments: [file], body: "x".repeat(2000) }, "r", "too_large", "2048 bytes"],
  [{ long_text: { id: "7", size: 1 } }, "r", "invalid", "long_text"],
  [{ erased: true, body: "" }, "r", "forbidden", "erased"],
  [{ resume: "yes" }, "r", "invalid", "resume must be"],
  [{ type: "read" }, "r", "invalid", "op must be"],
  [{ type: "follow", cursors: [] }, "r", "invalid", "cursors must"],
  [{ type: "follow", cursors: { a: -1 } }, "r", "invalid", 'cursor of "a"'],
  [{ kind: "toString" }, "r", "invalid", 'kind "toString"'],
  [{ parent_id: "00000000-0000-0000-0000-000000000000" }, "r", "invalid", "nil UUID"],
  [{ room: "secret" }, "r", "forbidden", 'room "secret"'],
  [{ author: "bob" }, "r", "forbidden", "another author"],
  [{ timestamp: "2020-01-01T00:00:00Z" }, "r", "forbidden", "timestamp"],
  [{ id: crypto.randomUUID() }, "r", "forbidden", "an id"],
  [{ type: "subscribe", room: "secret" }, "r", "forbidden", 'room "secret"'],
  [{ type: "subscribe", after: -1 }, "r", "invalid", "after must be"],
  [{ type: "auth", token: "nonsense" }, "r", "unauthorized", "well-formed"],
])("bad item %# is refused, and the connection goes on", async (input, ref, code, cause) => {
  const alice = await (await testEdge()).json(ALICE);
  const frame = input.constructor === Object ? JSON.stringify({ ...send, ...input }) : input;
  const error = { type: "error", ref, code, message: expect.stringContaining(cause) };
  expect(await alice.exchange(ref, frame)).toEqual(error);
  expect(await alice.send("general", 1, "still here")).toMatchObject({ type: "ack", op: 1 });
});

test("the items of a frame are answered in one frame, and a repeat says so", async () => {
  const alice = await (await testEdge()).json(ALICE);
  const items = [{ ...send, ref: 1, key: 7 }, 0, { ...send, ref: 2, key: "7" }];
  await alice.exchange(2, JSON.stringify(items));
  const [first, error, repeat] = alice.items;
  expect(Object.keys(first)).toEqual(["type", "ref", "room", "id", "op", "timestamp"]);
  expect(error.code).toBe("invalid");
  expect(repeat).toEqual({ ...first, ref: 2, repeat: true });
  expect(alice.frameSizes).toHaveLength(1);
});

test("an admin imports with author, time and id", async () => {
  const admin = await (await testEdge()).json(ADMIN);
  const fields = {
    author: "bob",
    timestamp: "2004-11-15T03:01:00.000123Z",
    id: crypto.randomUUID(),
  };
  await admin.subscribe("old");
  await admin.send("old", 1, "hello", fields);
  expect(await admin.untilEvents(1)).toMatchObject([fields]);
});

test("the token may come as a subprotocol or in the query, and is never logged", async () => {
  const { url, token, logged } = await testEdge();
  const jwt = await token(ALICE);
  const open = (query, protocols) =>
    new Promise((resolve) => {
      const socket = new WebSocket(`${url.replace("http", "ws")}/v1/ws${query}`, protocols);
      socket.onopen = () => resolve(socket.protocol);
      socket.onerror = () => resolve("refused");
    });
  expect(await open(`?token=${jwt}`, [])).toBe("");
  expect(await open("", [`bearer.${jwt}`, "tigerchat.v1"])).toBe("tigerchat.v1");
  expect(await open("", [`bearer.${jwt}`])).toBe(`bearer.${jwt}`);
  expect(await open(`?token=${jwt}`, ["tigerchat.v2"])).toBe("refused");
  expect(await open(`?token=${jwt}x`, [])).toBe("refused");
  expect(JSON.stringify(logged)).not.toContain(jwt);
});

test("a client that pipelines far past the limit is slowed, and its order kept", async () => {
  const { json, chat } = await testEdge();
  const [admin, other] = [await json(ADMIN), await json(ADMIN)];
  chat.hold();
  const acks = ops(1, 12_000).map((key) => admin.send("general", key, "x".repeat(2000)));
  await eventually(() => chat.held.length >= 1024);
  for (let i = 0; i < 200; i++) await other.subscribe("elsewhere");
  expect(chat.held).toHaveLength(1024);
  expect(admin.socket.bufferedAmount).toBeGreaterThan(0);
  chat.release();
  expect((await Promise.all(acks)).map((ack) => ack.op)).toEqual(ops(1, 12_000));
});

test("a user's connections share one rate", async () => {
  const { json } = await testEdge({ limits: { sends_per_second: 0.001, send_burst: 1 } });
  expect((await (await json(ALICE)).send("general", 1, "a")).type).toBe("ack");
  const refusal = { code: "rate_limited", retry_after_ms: expect.any(Number) };
  expect(await (await json(ALICE)).send("general", 2, "b")).toMatchObject(refusal);
});

test("a full node refuses connections until one leaves", async () => {
  const { json, call } = await testEdge({ limits: { connections: 1 } });
  const first = await json(ALICE);
  expect((await call(ALICE, "GET /v1/ws")).json.error.message).toContain("limit of 1 connections");
  first.socket.close();
  await first.closed;
  expect(await json(ALICE)).toBeInstanceOf(JsonClient);
});

test("a renewed token must be the same user's, and ends what it no longer allows", async () => {
  const { json, token, fill } = await testEdge();
  const alice = await json(ALICE);
  const renew = async (claims) => alice.request({ type: "auth", token: await token(claims) });
  const { ref } = await alice.subscribe("team-red");
  await alice.subscribe("general");
  expect((await renew(ADMIN)).code).toBe("forbidden");
  expect((await renew({ ...ALICE, rooms: ["general"] })).type).toBe("ok");
  expect(alice.items.at(-2)).toMatchObject({ type: "error", ref, code: "forbidden" });
  fill("team-red", 1);
  fill("general", 1);
  expect(await alice.untilEvents(1)).toMatchObject([{ room: "general" }]);
});

test("in time an expired token closes with 4001, and a renewed one is pinged", async () => {
  const { json, token } = await testEdge();
  const [lapsed, renewed] = [await json(ALICE), await json(ALICE)];
  await renewed.request({ type: "auth", token: await token({ ...ALICE, ttlSeconds: 3600 }) });
  const pinged = new Promise((resolve) => renewed.socket.addEventListener("ping", resolve));
  setSystemTime(Date.now() + 700_000);
  expect((await lapsed.closed).code).toBe(4001);
  await pinged;
  expect((await renewed.send("general", 1, "hello")).type).toBe("ack");
});

test("a client that answers no pings is closed with 4008", async () => {
  const { json, chat } = await testEdge();
  const alice = await json({ ...ALICE, ttlSeconds: 10 ** 9 });
  await alice.subscribe("general");
  alice.socket.pause();
  await eventually(() => {
    setSystemTime(Date.now() + 25_000);
    return chat.watchers.size === 0;
  });
  alice.socket.resume();
  expect((await alice.closed).code).toBe(4008);
}, 20_000);

test("on an ordered connection a passing failure halts its room, until a send resumes it", async () => {
  const { json, chat } = await testEdge();
  const [ordered, plain] = [await json(ALICE, "?ordered=true"), await json(ALICE)];
  chat.outage = "no majority";
  for (const client of [ordered, plain]) await client.send("general", 1, "one");
  chat.outage = undefined;
  expect(await ordered.send("general", 2, "two")).toMatchObject({
    code: "unavailable",
    halted: true,
  });
  expect((await ordered.send("team-a", 1, "elsewhere")).type).toBe("ack");
  expect((await plain.send("general", 9, "unordered")).op).toBe(1);

  expect((await ordered.send("general", 1, "one", { resume: true })).op).toBe(2);
  expect((await ordered.send("general", 1, "a lasting failure")).code).toBe("key_conflict");
  expect((await ordered.send("general", 2, "two")).op).toBe(3);
});
