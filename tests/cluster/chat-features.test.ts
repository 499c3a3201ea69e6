// Rights, live state, blobs and webhooks across three real nodes, and through their failures.
import { expect, test } from "bun:test";
import { createHmac } from "node:crypto";
import { join } from "node:path";
import { decodeJwt } from "jose";
import { issueToken } from "../../app/edge/auth/issue-token.ts";
import { openFolder } from "../../app/node/folder.ts";
import { apiAt } from "./api.ts";
import { Cluster } from "./cluster.ts";
import { numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { eventually } from "./eventually.ts";
import { filesHolding, report, SMALL_FILES } from "./operator.ts";

const ADMIN = { user: "root", admin: true };
const ANN = { user: "ann", rooms: ["room"] };
const BOB = { user: "bob", rooms: ["room"] };
const MEMBER = { user: "mel" };
const ROOM = "/v1/rooms/room";

function apiOf({ url, folder }) {
  const { tokenKey } = openFolder(folder, {}).identity;
  return apiAt(url, (claims) => issueToken(tokenKey, { ttlSeconds: 600, ...claims }));
}

test(
  "a ban, a removal and a revocation hold on every node when they return",
  onCluster({}, async (cluster) => {
    const [a, b, c] = cluster.nodes.map(apiOf);
    for (let round = 0; round < 10; round++) {
      await a.setRole("room", "mel", "member");
      await a.setRole("room", "bob", undefined);
      const ann = await a.token(ANN);
      const sockets = [await b.json(BOB), await c.json(MEMBER), await c.json(ann)];
      const streams = [
        await c.stream(BOB, "room"),
        await b.stream(MEMBER, "room"),
        await b.stream(ann, "room"),
      ];
      for (const socket of sockets)
        expect((await socket.subscribe("room")).type).toBe("subscribed");

      await Promise.all([
        a.setRole("room", "bob", "banned"),
        a.setRole("room", "mel", undefined),
        a.ok(ADMIN, "POST /v1/revocations", { jti: decodeJwt(ann).jti }),
      ]);
      const [, ...refusals] = await Promise.all([
        a.say(ADMIN, "room", "too late"),
        ...[b, c].flatMap((api) =>
          [BOB, MEMBER, ann].map((who) => api.call(who, `GET ${ROOM}/events?stale=true`)),
        ),
      ]);
      expect(refusals.map(({ status }) => status)).toEqual([403, 403, 401, 403, 403, 401]);
      for (const socket of sockets.slice(0, 2)) await socket.untilItem({ code: "forbidden" });
      expect((await sockets[2].closed).code).toBe(4003);
      await Promise.all(streams.map(({ closed }) => closed));
      expect([...sockets, ...streams].flatMap(({ events }) => events)).toEqual([]);
    }
  }),
  TIMEOUT_MS,
);

test(
  "a node that is cut off stops admitting users, and admits them again with the majority",
  onCluster({ env: { TIGERCHAT_CLUSTER_DIRECTORY_TRUST_MS: "1500" } }, async (cluster) => {
    const [node, ...others] = cluster.nodes;
    const a = apiOf(node);
    await a.setRole("room", "mel", "member");
    await a.setRole("room", "bob", "banned");
    await a.say(ANN, "room", "hello");
    await a.ok(ANN, `GET ${ROOM}/events`);
    const [user, admin] = [await a.json(MEMBER), await a.json(ADMIN)];
    await Promise.all(others.map((other) => other.kill()));
    expect((await user.closed).code).toBe(1013);
    expect((await admin.request({ type: "ping" })).type).toBe("ok");

    const stale = `GET ${ROOM}/events?stale=true`;
    for (const who of [ADMIN, ANN]) expect((await a.ok(who, stale)).events).toHaveLength(1);
    expect((await a.call(BOB, stale)).status).toBe(403);
    const refusals = [
      a.call(MEMBER, stale),
      a.call(ANN, "GET /v1/ws"),
      a.call(ANN, `GET ${ROOM}/presence`),
    ];
    for (const { json } of await Promise.all(refusals)) {
      expect(json.error).toMatchObject({
        code: "unavailable",
        message: expect.stringContaining("control group"),
      });
    }
    await cluster.start();
    expect((await a.say(MEMBER, "room", "back")).op).toBe(2);
  }),
  TIMEOUT_MS,
);

test(
  "when the primary is killed, its users go offline, and webhooks and blobs go on",
  onCluster({}, async (cluster) => {
    const requests = [];
    const stalled = Promise.withResolvers();
    using receiver = Bun.serve({
      hostname: "127.0.0.1",
      port: 0,
      async fetch(request) {
        requests.push({ headers: request.headers, body: await request.text() });
        if (requests.length !== 20) return new Response();
        stalled.resolve();
        await new Promise((resolve) => request.signal.addEventListener("abort", resolve));
        return new Response();
      },
    });
    const primary = await cluster.primary();
    const [doomed, b, c] = [primary, ...cluster.others(primary)].map(apiOf);
    const hook = await b.ok(ADMIN, "POST /v1/webhooks", { url: receiver.url.href });
    const [ann, bob] = [await doomed.json(ANN), await b.json(BOB)];
    for (const client of [bob, ann])
      await client.request({ type: "subscribe", room: "room", live: true });
    await ann.request({ type: "typing", room: "room" });
    await bob.untilItem({ type: "presence", count: 2 });
    await bob.untilItem({ type: "typing", users: ["ann"] });
    const [before, during] = [1, 2].map(() => crypto.getRandomValues(Buffer.alloc(2 ** 20)));
    const first = await doomed.attach(ANN, "room", before);
    await sendAll(cluster, primary, "room", numbered("m", 40));
    await stalled.promise;

    async function* interrupted() {
      yield during.subarray(0, 500_000);
      await c.ok(ADMIN, `GET ${ROOM}/events`);
      await primary.kill();
      yield during.subarray(500_000);
    }
    const second = await b.attach(BOB, "room", interrupted());
    for (const [{ attachments }, file] of [
      [first, before],
      [second, during],
    ]) {
      expect((await c.call(BOB, `GET ${ROOM}/blobs/${attachments[0].id}`)).bytes.equals(file)).toBe(
        true,
      );
    }

    await eventually("the last webhook", () => JSON.parse(requests.at(-1).body).op === second.op);
    const delivered = new Map(
      requests.map(({ headers, body }) => [headers.get("webhook-id"), JSON.parse(body)]),
    );
    expect([...delivered.values()]).toEqual((await c.ok(ADMIN, `GET ${ROOM}/events`)).events);
    const key = Buffer.from(hook.secret.replace("whsec_", ""), "base64");
    for (const { headers, body } of requests) {
      const signed = `${headers.get("webhook-id")}.${headers.get("webhook-timestamp")}.${body}`;
      expect(headers.get("webhook-signature")).toBe(
        `v1,${createHmac("sha256", key).update(signed).digest("base64")}`,
      );
    }

    await bob.untilItem({ type: "presence", count: 1, left: ["ann"] });
    await eventually(
      "ann to be offline",
      async () => !(await c.ok(BOB, "GET /v1/users/ann")).online,
    );
    const status = await c.ok(ADMIN, `GET /v1/webhooks/${hook.id}`);
    expect([status.backlog, status.secret]).toEqual([0, undefined]);
  }),
  TIMEOUT_MS,
);

test(
  "a deleted message leaves every disk with its edits and blobs, and the rest survives a restore",
  onCluster(
    { env: { ...SMALL_FILES, TIGERCHAT_STORAGE_ERASE_WITHIN_SECONDS: "2" } },
    async (old) => {
      const [a, b] = old.nodes.map(apiOf);
      const file = crypto.getRandomValues(Buffer.alloc(100_000));
      const kept = await a.attach(ANN, "room", file);
      const doomed = await a.attach(ANN, "room", "<secret-file>".repeat(1000), "<secret-name>");
      await b.ok(ANN, `PATCH ${ROOM}/messages/${doomed.id}`, {
        body: "<secret-edit>".repeat(500),
        long: true,
      });
      await b.ok(BOB, `PUT ${ROOM}/messages/${kept.id}/reactions/x`);
      await a.setRole("room", "mel", "moderator");
      await a.setRole("room", "bob", "banned");
      await a.ok(MEMBER, `PUT ${ROOM}/read`, { op: 1 });
      await a.ok(ADMIN, `PUT ${ROOM}`, { name: "The room" });
      const holders = () =>
        old.nodes.map(({ dataFolder }) => filesHolding(dataFolder, "<secret-").length);
      await eventually("every node to have it", () => !holders().includes(0));
      await b.ok(MEMBER, `DELETE ${ROOM}/messages/${doomed.id}`);
      await eventually("every node to have erased it", () =>
        holders().every((count) => count === 0),
      );

      const path = join(old.root, "backup");
      await report("backup", path, "--data", old.nodes[1].folder);
      await using fresh = await Cluster.init({ size: 1, init: ["--shards", "3"] });
      await report("restore", path, "--data", fresh.nodes[0].folder);
      await fresh.start();
      const x = apiOf(fresh.nodes[0]);
      for (const route of [ROOM, `${ROOM}/messages`, `${ROOM}/members`, "/v1/me/rooms"]) {
        expect(await x.ok(MEMBER, `GET ${route}`)).toEqual(await a.ok(MEMBER, `GET ${route}`));
      }
      const blobOf = (who, { attachments }) =>
        x.call(who, `GET ${ROOM}/blobs/${attachments[0].id}`);
      expect((await blobOf(MEMBER, kept)).bytes.equals(file)).toBe(true);
      expect([(await blobOf(BOB, kept)).status, (await blobOf(MEMBER, doomed)).status]).toEqual([
        403, 404,
      ]);
    },
  ),
  TIMEOUT_MS,
);
