// Every route and every WebSocket item, tried by every kind of caller on a real node.
import { afterAll, beforeAll, describe, expect, test } from "bun:test";
import { decodeJwt } from "jose";
import { ADMIN, startTestNode } from "../../../tests/edge-fixture.ts";
import { allRoutes } from "../http/app.ts";

const MANAGERS = ["owner", "admin"];
const MODERATORS = ["moderator", ...MANAGERS];
const MEMBERS = ["member", ...MODERATORS];
const WRITERS = ["guest", ...MEMBERS];
const READERS = ["reader", ...WRITERS];
const USERS = ["stranger", "banned", ...READERS];
const ANYONE = ["anonymous", "revoked", ...USERS];
const ADMINS = ["admin"];

const HOOK = { url: "http://127.0.0.1:9/never-called", rooms: ["no-such-room"] };

/** `…` is the room's path. Those that are let through get `status`, or else 200 or 201. */
const ROUTES = [
  [WRITERS, "POST …/messages", { body: "hello" }],
  [ADMINS, "POST …/messages", { body: "hello", author: "other" }],
  [WRITERS, "PATCH …/messages/$mine", { body: "edited" }],
  [ADMINS, "PATCH …/messages/$theirs", { body: "edited" }],
  [ADMINS, "PATCH …/messages/$theirs?author=other", { body: "edited" }],
  [WRITERS, "PUT …/messages/$theirs/reactions/x"],
  [WRITERS, "DELETE …/messages/$theirs/reactions/x"],
  [ADMINS, "PUT …/messages/$theirs/reactions/x?author=other"],
  [WRITERS, "DELETE …/messages/$mine"],
  [MODERATORS, "DELETE …/messages/$theirs"],
  [READERS, "GET …/events"],
  [READERS, "HEAD …/stream"],
  [READERS, "GET …/messages"],
  [READERS, "GET …/messages/$theirs"],
  [WRITERS, "POST …/blobs", "bytes"],
  [READERS, "GET …/blobs/$blob"],
  [READERS, "GET …/blobs/$blob/link"],
  [ADMINS, "GET /v1/rooms"],
  [READERS, "GET …"],
  [MANAGERS, "PUT …", { name: "A room" }],
  [READERS, "GET …/members"],
  [READERS, "GET …/members/a-member"],
  [MODERATORS, "PUT …/members/newcomer"],
  [MODERATORS, "PUT …/members/a-member", { role: "reader" }],
  [MODERATORS, "PUT …/members/a-member", { role: "banned" }],
  [MODERATORS, "DELETE …/members/a-member"],
  [MANAGERS, "PUT …/members/a-member", { role: "moderator" }],
  [MANAGERS, "PUT …/members/a-member", { role: "owner" }],
  [MANAGERS, "PUT …/members/a-moderator", { role: "banned" }],
  [MANAGERS, "DELETE …/members/an-owner"],
  [MANAGERS, "PUT …/members/$me", { role: "owner" }],
  [READERS, "PUT …/read", { op: 1 }],
  [READERS, "GET …/read"],
  [READERS, "GET …/presence"],
  [WRITERS, "PUT …/typing"],
  [WRITERS, "DELETE …/typing"],
  [USERS, "GET /v1/me"],
  [USERS, "GET /v1/me/rooms"],
  [USERS, "GET /v1/users/other"],
  [USERS, "PUT /v1/users/$me", { name: "Me" }],
  [ADMINS, "PUT /v1/users/other", { name: "Not me" }],
  [ADMINS, "GET /v1/users/$me/connections"],
  [ADMINS, "DELETE /v1/users/other/connections"],
  [ADMINS, "POST /v1/revocations", { jti: "some token" }],
  [ADMINS, "GET /v1/webhooks"],
  [ADMINS, "POST /v1/webhooks", HOOK],
  [ADMINS, "GET /v1/webhooks/$hook"],
  [ADMINS, "PATCH /v1/webhooks/$hook", { rooms: ["nor-this"] }],
  [ADMINS, "DELETE /v1/webhooks/$hook"],
  [ADMINS, "GET /v1/retention"],
  [ADMINS, "PUT /v1/retention", {}],
  [ADMINS, "GET …/retention"],
  [ADMINS, "PUT …/retention", { max_count: 1000 }],
  [ADMINS, "DELETE …/retention"],
  [ADMINS, "DELETE …/events/1/body"],
  [ADMINS, "POST /v1/backups", {}],
  [ADMINS, "GET /v1/backups/none/files/none", undefined, 404],
  [ADMINS, "POST /v1/backups/none/manifest", undefined, 404],
  [ADMINS, "DELETE /v1/backups/none"],
  [ADMINS, "GET /v1/status"],
  [ANYONE, "GET /healthz"],
  [ANYONE, "GET /readyz"],
  [ANYONE, "GET /v1/openapi.json"],
  // Last, since they change the caller's own role.
  [MEMBERS, "PUT …/members/$me", { role: "member" }],
  [MEMBERS, "DELETE …/members/$me"],
];

const ITEMS = [
  [WRITERS, { type: "send", body: "hello" }],
  [WRITERS, { type: "send", body: "re", parent_id: "$theirs" }],
  [ADMINS, { type: "send", body: "hello", author: "other" }],
  [ADMINS, { type: "send", body: "hello", timestamp: "2020-01-01T00:00:00Z" }],
  [ADMINS, { type: "send", body: "hello", id: crypto.randomUUID() }],
  [ADMINS, { type: "send", body: "", erased: true }],
  [WRITERS, { type: "send", kind: "edit", body: "edited", parent_id: "$mine" }],
  [[], { type: "send", kind: "edit", body: "edited", parent_id: "$theirs" }],
  [WRITERS, { type: "send", kind: "react", body: "x", parent_id: "$theirs" }],
  [WRITERS, { type: "send", kind: "unreact", body: "x", parent_id: "$theirs" }],
  [WRITERS, { type: "send", kind: "delete", parent_id: "$mine" }],
  [MODERATORS, { type: "send", kind: "delete", parent_id: "$theirs" }],
  [READERS, { type: "subscribe" }],
  [READERS, { type: "subscribe", live: true }],
  [USERS, { type: "unsubscribe" }],
  [WRITERS, { type: "typing" }],
  [READERS, { type: "read", op: 1 }],
  [USERS, { type: "follow" }],
  [USERS, { type: "unfollow" }],
  [USERS, { type: "auth", token: "$token" }],
  [USERS, { type: "ping" }],
];

let node: Awaited<ReturnType<typeof startTestNode>>;
let rooms = 0;

beforeAll(async () => {
  node = await startTestNode();
  await node.ready;
});
afterAll(() => node.stop());

/** A room with something of everything in it, and a caller of this kind. */
async function scene(kind) {
  const [room, me] = [`room-${++rooms}`, `user-${rooms}`];
  const role = { revoked: "owner", anonymous: null, stranger: null, guest: null, admin: "banned" }[
    kind
  ];
  // A token that names the room shows that a role overrides it, and one that does not, that it suffices.
  const claims = ["guest", "reader", "banned"].includes(kind) ? [room] : [];
  const token = await node.token({ user: me, rooms: claims, admin: kind === "admin" });
  const [mine, theirs, file, hook] = await Promise.all([
    node.say(ADMIN, room, "mine", { author: me }),
    node.say(ADMIN, room, "theirs", { author: "other" }),
    node.attach(ADMIN, room, "a file"),
    node.ok(ADMIN, "POST /v1/webhooks", HOOK),
    node.setRole(room, "a-member", "member"),
    node.setRole(room, "a-moderator", "moderator"),
    node.setRole(room, "an-owner", "owner"),
    role !== null && node.setRole(room, me, role ?? kind),
    kind === "revoked" && node.ok(ADMIN, "POST /v1/revocations", { jti: decodeJwt(token).jti }),
  ]);
  const values = {
    me,
    token,
    mine: mine.id,
    theirs: theirs.id,
    blob: file.attachments[0].id,
    hook: hook.id,
  };
  return {
    room,
    token: kind === "anonymous" ? undefined : token,
    fill: (text) =>
      text.replace("…", `/v1/rooms/${room}`).replace(/\$(\w+)/g, (_, name) => values[name]),
  };
}

function routeFor(request) {
  const [method, url] = request.replace("HEAD", "GET").replace("…", "/v1/rooms/r").split(" ");
  const matches = (path) => new RegExp(`^${path.replace(/\{\w+\}/g, "[^/?]+")}(\\?|$)`).test(url);
  return allRoutes().find((route) => route.method === method && matches(route.path));
}

test("the table has every route", () => {
  const tried = new Set(ROUTES.map(([, request]) => routeFor(request).name));
  expect(tried).toEqual(new Set(allRoutes().map(({ name }) => name)));
});

describe.each(ANYONE)("a caller who is %s", (kind) => {
  const refusal = USERS.includes(kind) ? 403 : 401;

  test("gets from each route what the table says, in the documented shape", async () => {
    const { token, fill } = await scene(kind);
    for (const [allowed, request, body, status] of ROUTES) {
      const { answer, statuses = [200] } = routeFor(request);
      const expected = allowed.includes(kind) ? (status ?? statuses[0]) : refusal;
      const got = await node.call(token, fill(request), body);
      expect([request, body, got.status]).toEqual([request, body, expected]);
      if (got.status < 300 && typeof answer !== "string")
        expect(answer.parse(got.json)).toEqual(got.json);
    }
  });

  test("gets for each WebSocket item what the table says", async () => {
    const { room, token, fill } = await scene(kind);
    if (refusal === 401) {
      expect((await node.call(token, "GET /v1/ws")).status).toBe(401);
      return;
    }
    const client = await node.json(token);
    for (const [key, [allowed, item]] of ITEMS.entries()) {
      const { code } = await client.request({
        room,
        key,
        ...JSON.parse(fill(JSON.stringify(item))),
      });
      expect([item, code]).toEqual([item, allowed.includes(kind) ? undefined : "forbidden"]);
    }
    const isFollowed = client.items.some(({ type }) => type === "joined");
    expect(isFollowed).toBe(["reader", "member", "moderator", "owner"].includes(kind));

    const binary = await node.binary(token);
    const answers = [
      await binary.send(room, 99, "hello"),
      await binary.history(room, 1),
      await binary.subscribe(room),
    ];
    const codes = [WRITERS, READERS, READERS].map((allowed) =>
      allowed.includes(kind) ? undefined : 403,
    );
    expect(answers.map(({ code }) => code)).toEqual(codes);
  });
});
