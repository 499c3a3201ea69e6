// Following, live state, and what a change of rights does to open connections, on a real node.
import { expect, test } from "bun:test";
import { decodeJwt } from "jose";
import { ADMIN, ALICE, eventually, testNode } from "../../../tests/edge-fixture.ts";

const BOB = { user: "bob", rooms: ["general"] };
const CAROL = { user: "carol" };

/** All that the node had to say before now has come. */
const settled = (client) => client.request({ type: "ping" });
const heard = ({ events }) => events.map(({ room, body }) => `${room} ${body}`);

test("a follower hears its rooms from its cursors, and those it joins and leaves", async () => {
  const { json, say, setRole } = await testNode();
  for (const room of ["a", "b"]) await setRole(room, "carol", "member");
  for (const [room, body] of ["a1", "a2", "b1", "c1"]) await say(ADMIN, room, body);
  const carol = await json(CAROL);
  expect((await carol.request({ type: "follow", cursors: { a: 1, c: 0 } })).type).toBe("ok");
  expect(carol.items).toContainEqual({ type: "joined", room: "a", head: 2, first: 1, after: 1 });
  expect(carol.items).toContainEqual({ type: "joined", room: "b", head: 1, first: 1, after: 1 });
  expect(carol.items).toContainEqual({ type: "left", room: "c" });
  await carol.untilEvents(1);

  await setRole("c", "carol", "reader");
  await say(ADMIN, "c", "welcome");
  await carol.untilEvents(2);
  await setRole("a", "carol", undefined);
  await say(ADMIN, "a", "unheard");
  await say(ADMIN, "b", "2");
  await carol.untilEvents(3);
  await carol.request({ type: "unfollow" });
  await setRole("d", "carol", "member");
  await say(ADMIN, "b", "unheard");
  await settled(carol);
  expect(heard(carol)).toEqual(["a 2", "c welcome", "b 2"]);
  const changes = carol.items.filter(({ type }) => ["joined", "left", "error"].includes(type));
  expect(changes.slice(3)).toMatchObject([
    { type: "joined", room: "c" },
    { type: "left", room: "a" },
  ]);
});

test("a room that is both followed and subscribed to is heard once, until it is neither", async () => {
  const { json, say, setRole } = await testNode();
  await setRole("general", "bob", "member");
  const bob = await json(BOB);
  for (const [body, step] of Object.entries({
    subscribed: () => bob.subscribe("general"),
    both: () => bob.request({ type: "follow", cursors: { general: 0 } }),
    followed: () => bob.request({ type: "unsubscribe", room: "general" }),
    again: () => bob.subscribe("general"),
    "by the token": () => setRole("general", "bob", undefined),
    unheard: () => bob.request({ type: "unsubscribe", room: "general" }),
  })) {
    await step();
    await say(ADMIN, "general", body);
    await settled(bob);
  }
  expect(bob.events.map(({ body }) => body)).toEqual([
    "subscribed",
    "both",
    "followed",
    "again",
    "by the token",
  ]);
});

test("following has a limit, now and later", async () => {
  const { json, setRole } = await testNode({ TIGERCHAT_LIMITS_FOLLOWED_ROOMS: "1" });
  await setRole("a", "carol", "member");
  const carol = await json(CAROL);
  const { ref } = await carol.request({ type: "follow" });
  await setRole("b", "carol", "member");
  await carol.untilItem({ type: "error", ref, room: "b", code: "too_large" });
  expect((await carol.request({ type: "follow" })).code).toBe("too_large");
});

test("presence, typing and receipts reach only those who asked for them", async () => {
  const { json, say, ok, setRole } = await testNode();
  await setRole("general", "carol", "member");
  const [alice, bob, carol, plain] = await Promise.all(
    [ALICE, BOB, CAROL, BOB].map((who) => json(who)),
  );
  await carol.request({ type: "follow", live: true });
  await plain.subscribe("general");
  await alice.request({ type: "subscribe", room: "general", live: true });
  alice.socket.send(JSON.stringify({ type: "typing", room: "general" }));
  await settled(alice);
  expect(await bob.request({ type: "subscribe", room: "general", live: true })).toMatchObject({
    presence: { count: 2, users: ["alice", "bob"] },
    typing: ["alice"],
  });
  await say(ALICE, "general", "hello");
  await bob.request({ type: "read", room: "general", op: 1 });

  await carol.untilItem({ type: "presence", room: "general", count: 2 });
  await carol.untilItem({ type: "typing", users: ["alice"] });
  await alice.untilItem({ type: "read", markers: [{ user: "bob", op: 1 }], partial: false });
  await ok(ALICE, "DELETE /v1/rooms/general/typing");
  await carol.untilItem({ type: "typing", users: [] });
  expect((await ok(BOB, "GET /v1/users/carol")).online).toBe(true);
  await settled(plain);
  expect(plain.items.map(({ type }) => type)).toEqual(["subscribed", "event", "ok"]);
  expect(alice.items.filter(({ ref }) => ref === null)).toEqual([]);
});

test("a ban ends subscriptions in every protocol, and a mute does not", async () => {
  const { json, binary, stream, say, setRole } = await testNode();
  const [byJson, byBinary, bySse] = [
    await json(BOB),
    await binary(BOB),
    await stream(BOB, "general"),
  ];
  const { ref } = await byJson.subscribe("general");
  await byBinary.subscribe("general");
  expect((await byJson.send("general", 1, "before")).type).toBe("ack");
  await setRole("general", "bob", "reader");
  expect((await byJson.send("general", 2, "muted")).code).toBe("forbidden");
  await say(ALICE, "general", "still heard");
  await setRole("general", "bob", "banned");
  await say(ALICE, "general", "unheard");

  await byJson.untilItem({ type: "error", ref, room: "general", code: "forbidden" });
  expect((await byBinary.send("general", 3, "banned")).code).toBe(403);
  await Promise.all([settled(byJson), bySse.closed]);
  expect(bySse.items.at(-1)).toMatchObject({ type: "closed", code: "forbidden" });
  for (const { events } of [byJson, byBinary, bySse])
    expect(events.map(({ op }) => op)).toEqual([1, 2]);
});

test("a revocation closes that token's connections, and an admin can close the rest", async () => {
  const { json, stream, ok, token } = await testNode();
  const doomed = await token(BOB);
  const [socket, events, spared] = [
    await json(doomed),
    await stream(doomed, "general"),
    await json(BOB),
  ];
  await ok(ADMIN, "POST /v1/revocations", { jti: decodeJwt(doomed).jti });
  expect((await socket.closed).code).toBe(4003);
  await events.untilItem({ type: "closed", code: "unauthorized" });
  expect((await spared.request({ type: "auth", token: doomed })).code).toBe("unauthorized");

  const route = "/v1/users/bob/connections";
  await eventually(async () => (await ok(ADMIN, `GET ${route}`)).count === 1);
  const { connections } = await ok(ADMIN, `GET ${route}`);
  expect(connections).toMatchObject([{ node: "a", protocol: "json", address: "127.0.0.1" }]);
  await ok(ADMIN, `DELETE ${route}`);
  expect((await spared.closed).code).toBe(4004);
});
