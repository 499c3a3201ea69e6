import { expect, test } from "bun:test";
import { roomNamed } from "../../../net/ids.ts";
import { ALICE, eventually, ops, testEdge } from "../../../tests/edge-fixture.ts";

const general = roomNamed("general");
const LARGE_BODY = "x".repeat(2048);

const opsHeard = async (client, count) => (await client.untilEvents(count)).map(({ op }) => op);

test.each(["json", "binary"])(
  "%s: history runs into live while the room is busy",
  async (protocol) => {
    const edge = await testEdge();
    edge.fill("general", 500);
    edge.chat.pageMax = 9;
    const alice = await edge[protocol](ALICE);
    const subscribed = alice.subscribe("general", 20);
    for (let turn = 0; turn < 200; turn++) {
      edge.fill("general", 3);
      await new Promise(setImmediate);
    }
    await subscribed;
    expect(await opsHeard(alice, 1080)).toEqual(ops(21, 1100));

    const reads = edge.chat.reads;
    edge.fill("general", 1);
    expect(await opsHeard(alice, 1081)).toEqual(ops(21, 1101));
    expect(edge.chat.reads).toBe(reads);
  },
);

test.each([
  ["by default, at the head", undefined, ops(11, 14)],
  ["below the oldest event kept, there", 1, ops(6, 14)],
  ["beyond the head, past its cursor", 12, ops(13, 14)],
])("a subscription starts %s", async (_, after, expected) => {
  const { json, fill, chat } = await testEdge();
  fill("general", 10);
  chat.truncate(general, 6);
  const alice = await json(ALICE);
  expect(await alice.subscribe("general", after)).toMatchObject({ head: 10, first: 6 });
  fill("general", 4);
  expect(await opsHeard(alice, expected.length)).toEqual(expected);
});

test("a send right behind a subscribe is heard", async () => {
  const alice = await (await testEdge()).json(ALICE);
  alice.subscribe("general");
  alice.send("general", 1, "hello");
  expect(await opsHeard(alice, 1)).toEqual([1]);
});

test("a local copy that lags, skips or is unavailable leaves no gap", async () => {
  const { json, fill, chat } = await testEdge();
  fill("general", 10);
  chat.lag = 4;
  const alice = await json(ALICE);
  await alice.subscribe("general", 0);
  expect(await opsHeard(alice, 10)).toEqual(ops(1, 10));

  chat.lag = 0;
  const reads = chat.reads;
  await chat.skipping(general, () => {
    fill("general", 5);
    chat.outage = "no majority";
  });
  await eventually(() => chat.reads >= reads + 2);
  chat.outage = undefined;
  expect(await opsHeard(alice, 15)).toEqual(ops(1, 15));
  expect(alice.items.filter(({ type }) => type === "error")).toEqual([]);
});

test("history never comes from a copy that may lag, and still hold deleted text", async () => {
  const { json, fill, chat } = await testEdge();
  fill("general", 200);
  const alice = await json(ALICE);
  await alice.subscribe("general", 0);
  expect(await opsHeard(alice, 200)).toEqual(ops(1, 200));
  expect(chat.staleReads).toBe(0);
});

test("subscribing twice neither doubles nor drops events", async () => {
  const { json, fill, chat } = await testEdge();
  fill("general", 300);
  chat.pageMax = 5;
  const alice = await json(ALICE);
  await Promise.all([alice.subscribe("general", 0), alice.subscribe("general")]);
  fill("general", 1);
  await alice.untilEvents(301);
  await alice.request({ type: "unsubscribe", room: "general" });
  expect(await opsHeard(alice, 301)).toEqual(ops(1, 301));
  expect(chat.watchers.size).toBe(0);
});

test("each subscriber hears the room under the name that it gave", async () => {
  const { json, fill } = await testEdge();
  const [byName, byId] = [await json(ALICE), await json(ALICE)];
  await Promise.all([byName.subscribe("general"), byId.subscribe(general.key)]);
  fill("general", 1);
  expect(await byName.untilEvents(1)).toMatchObject([{ room: "general" }]);
  expect(await byId.untilEvents(1)).toMatchObject([{ room: general.key }]);
});

test("only subscriptions that stand count towards the limit", async () => {
  const { json, chat } = await testEdge({ limits: { subscriptions_per_connection: 1 } });
  const alice = await json(ALICE);
  chat.outage = "no majority";
  expect((await alice.subscribe("general")).code).toBe("unavailable");
  chat.outage = undefined;
  expect((await alice.subscribe("team-a")).type).toBe("subscribed");
  expect((await alice.subscribe("team-b")).message).toContain("limit of 1 subscriptions");
  alice.close();
  await eventually(() => chat.watchers.size === 0);
});

/** Commits far more than sockets can hold while `slow` reads nothing, and `quick` keeps up. */
async function outpaced() {
  const edge = await testEdge();
  const [slow, quick] = [await edge.json(ALICE), await edge.json(ALICE)];
  await Promise.all([slow.subscribe("general"), quick.subscribe("general")]);
  slow.socket.pause();
  for (let count = 200; count <= 12_000; count += 200) {
    edge.fill("general", 200, LARGE_BODY);
    await quick.untilEvents(count);
  }
  return { chat: edge.chat, slow };
}

test("a slow reader holds nobody up, and then gets everything from history", async () => {
  const { chat, slow } = await outpaced();
  const reads = chat.reads;
  slow.socket.resume();
  expect(await opsHeard(slow, 12_000)).toEqual(ops(1, 12_000));
  expect(chat.reads).toBeGreaterThan(reads + 50);
  expect(Math.max(...slow.frameSizes)).toBeLessThan(2 ** 20);
});

test("a slow reader that retention overtakes is told", async () => {
  const { chat, slow } = await outpaced();
  chat.truncate(general, 11_990);
  slow.socket.resume();
  const error = await slow.until(() => slow.items.find(({ type }) => type === "error"));
  expect(error.message).toContain(`events ${slow.events.length + 1} to 11989`);
});
