import { expect, test } from "bun:test";
import { ChatError } from "../../../net/errors.ts";
import { generateSigningSeed } from "../../../net/signing.ts";
import { twoEdges } from "../../../tests/cli-fixture.ts";
import { eventDescriber } from "./describe-event.ts";
import { followRoom } from "./follow-room.ts";
import { HttpClient } from "./http-client.ts";
import { DEFAULT_LOAD, runLoad } from "./load.ts";
import { resolveTarget } from "./target.ts";

const post = (target, body) => new HttpClient(target).post("/v1/rooms/r/messages", { body }, body);

test("flags win over the environment, and URLs are taken as people type them", async () => {
  const env = { TIGERCHAT_URL: "http://env", TIGERCHAT_TOKEN: "a.b.c\n" };
  const target = await resolveTarget(
    { url: "one:7400, wss://two/chat/v1/ws,http://[::1]:1/" },
    env,
  );
  expect(target.urls).toEqual(["http://one:7400", "https://two/chat", "http://[::1]:1"]);
  expect(await target.token()).toBe("a.b.c");
  await expect(resolveTarget({}, {})).rejects.toThrow("no cluster was named");
  await expect(resolveTarget({ url: "one" }, {})).rejects.toThrow("no token");
  await expect(resolveTarget({ url: "ftp://one" }, env)).rejects.toThrow("not a node's URL");
});

test("a request moves past a node that is down, and names each when all are", async () => {
  await using cluster = await twoEdges();
  await cluster.edges[0].stop();
  expect(await post(cluster.target, "hello")).toMatchObject({ op: 1 });
  cluster.chat.outage = "no majority";
  const [first, second] = cluster.target.urls;
  await expect(post(cluster.target, "again")).rejects.toThrow(
    `${first}: the connection was refused; ${second}: no majority`,
  );
});

test("a follower from now misses nothing that was sent while it reconnected", async () => {
  await using cluster = await twoEdges();
  await post(cluster.target, "before");
  const [lost, canReconnect, arrived] = [1, 2, 3].map(() => Promise.withResolvers());
  let isLost = false;
  const token = () =>
    (isLost ? canReconnect.promise : Promise.resolve()).then(cluster.target.token);
  const socket = followRoom({ ...cluster.target, token }, "r", undefined, {
    onEvents: async (events) => arrived.resolve(events),
    onNotice() {
      isLost = true;
      lost.resolve();
    },
  });
  while (cluster.chat.reads === 0) await new Promise(setImmediate);
  // A request that begins after the subscription's read is answered after it.
  await new HttpClient(cluster.target).get("/v1/rooms/r/events");
  await cluster.edges[0].stop();
  await lost.promise;
  await post(cluster.target, "between");
  canReconnect.resolve();
  expect(await arrived.promise).toMatchObject([{ op: 2, body: "between" }]);
  socket.close();
  await socket.ended;
});

test("a follower is told why its token or its room was refused", async () => {
  await using cluster = await twoEdges();
  const follow = (target) => followRoom(target, "r", 0, { onNotice() {} }).ended;
  const foreign = cluster.targetFor({ user: "eve" }, generateSigningSeed());
  await expect(follow(foreign)).rejects.toMatchObject({ code: "unauthorized" });
  await expect(follow(cluster.targetFor({ user: "bob" }))).rejects.toMatchObject({
    code: "forbidden",
  });
});

test("an event is described with its files, and its target by op where that is known", () => {
  const base = {
    timestamp: "2026-12-20T10:00:00.000000Z",
    author: "ann",
    kind: "message",
    body: "",
  };
  const events = [
    { body: "hi", attachments: [{ name: "a.png", size: 1200 }], long_text: { size: 9000 } },
    { body: "re", parent_id: "id-1" },
    { body: "👍", kind: "react", parent_id: "older" },
    { kind: "edit", parent_id: "id-2", erased: true },
    { kind: "delete", parent_id: "id-2" },
  ].map((event, index) => ({ ...base, op: index + 1, id: `id-${index + 1}`, ...event }));
  expect(
    events.map(eventDescriber()).map((text) => text.replace(" 2026-12-20T10:00:00Z", "")),
  ).toEqual([
    "1 ann: hi… [9,000 bytes in all] [a.png, 1,200 bytes]",
    "2 ann (replies to 1): re",
    "3 ann (reacts to older): 👍",
    "4 ann (edits 2) (erased)",
    "5 ann (deletes 2)",
  ]);
});

const SMALL_LOAD = { ...DEFAULT_LOAD, connections: 2, inFlight: 16, rooms: 4, messages: 500 };

test("a load fails over, and finds each acknowledged message in the rooms", async () => {
  await using cluster = await twoEdges();
  cluster.interceptSends((count, commit) => {
    if (count === 100) cluster.edges[0].stop();
    commit();
  });
  const load = { ...SMALL_LOAD, prefix: "same-" };
  for (const _ of ["first", "again"]) {
    const report = await runLoad(cluster.target, load);
    expect(report).toMatchObject({ acknowledged: 500, stored: 500, errors: 0 });
  }
});

test("a load shows refusals, and an acknowledgement of what was never stored", async () => {
  await using cluster = await twoEdges();
  cluster.interceptSends((count, commit, done) => {
    if (count === 1) done(new ChatError("disk_full", "no space"));
    else if (count === 2) done({ id: new Uint8Array(16), roomOp: 1, timestampUs: 1 });
    else commit();
  });
  expect(await runLoad(cluster.target, SMALL_LOAD)).toMatchObject({
    acknowledged: 499,
    stored: 498,
    errors_by_code: { disk_full: 1 },
  });
  await expect(runLoad(cluster.targetFor({ user: "bob" }), SMALL_LOAD)).rejects.toThrow("admin");
});
