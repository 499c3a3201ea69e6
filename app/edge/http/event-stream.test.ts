import { afterEach, expect, setSystemTime, test } from "bun:test";
import { roomNamed } from "../../../net/ids.ts";
import { ALICE, eventually, ops, testEdge } from "../../../tests/edge-fixture.ts";

const opsHeard = async (client, count) => (await client.untilEvents(count)).map(({ op }) => op);

afterEach(() => setSystemTime());

test.each([
  ["at the head", "", {}, ops(201, 202)],
  ["past `after`", "after=3", {}, ops(4, 202)],
  ["past Last-Event-ID, which wins", "after=3", { "Last-Event-ID": "150" }, ops(151, 202)],
])("a stream starts %s, and runs into live", async (_, query, headers, expected) => {
  const { stream, fill } = await testEdge();
  fill("general", 200, "two\n\nlines");
  const alice = await stream(ALICE, "general", query, headers);
  fill("general", 2);
  expect(await opsHeard(alice, expected.length)).toEqual(expected);
  expect(alice.lastId).toBe("202");
});

test("a stream says what has expired, and refuses before it begins", async () => {
  const { stream, fill, chat, edge } = await testEdge();
  fill("general", 10);
  chat.truncate(roomNamed("general"), 9);
  const alice = await stream(ALICE, "general", "after=2");
  expect(await opsHeard(alice, 2)).toEqual([9, 10]);
  expect(alice.items[0]).toEqual({ type: "truncated", first: 9 });

  const badId = stream(ALICE, "general", "", { "Last-Event-ID": "x" });
  await expect(badId).rejects.toMatchObject({ code: "invalid" });
  chat.outage = "no majority";
  await expect(stream(ALICE, "general")).rejects.toMatchObject({ code: "unavailable" });
  alice.close();
  await eventually(() => edge.counters.streams + edge.counters.subscriptions === 0);
});

test("a stream ends when its token expires", async () => {
  const alice = await (await testEdge()).stream(ALICE, "general");
  setSystemTime(Date.now() + 700_000);
  await alice.closed;
  expect(alice.items).toMatchObject([{ type: "closed", code: "unauthorized" }]);
});

test("a stream that is not read holds no backlog, and is then fed from history", async () => {
  const { url, token, json, fill, chat } = await testEdge();
  const slow = await fetch(`${url}/v1/rooms/general/stream?token=${await token(ALICE)}`);
  const reader = slow.body.getReader();
  await reader.read();
  const quick = await json(ALICE);
  await quick.subscribe("general");
  for (let count = 100; count <= 12_000; count += 100) {
    fill("general", 100, "x".repeat(2048));
    await quick.untilEvents(count);
  }
  const reads = chat.reads;
  const parts = [];
  while (!Buffer.concat(parts.slice(-2)).includes("id: 12000\n"))
    parts.push((await reader.read()).value);
  await reader.cancel();
  const ids = Buffer.concat(parts)
    .toString()
    .matchAll(/^id: (\d+)$/gm);
  expect([...ids].map(([, id]) => Number(id))).toEqual(ops(1, 12_000));
  expect(chat.reads).toBeGreaterThan(reads + 50);
});
