import { expect, test } from "bun:test";
import { hashMessage } from "../../../net/chain.ts";
import { Command, encodeClientFrame } from "../../../net/frame.ts";
import { authorNamed, formatUuid } from "../../../net/ids.ts";
import { decodeMessage, Flag } from "../../../net/message.ts";
import { ALICE, ops, testEdge } from "../../../tests/edge-fixture.ts";

test("binary and JSON clients share a room, its keys and its chain", async () => {
  const edge = await testEdge();
  const [binary, json] = [await edge.binary(ALICE), await edge.json(ALICE)];
  expect(await binary.subscribe("general")).toMatchObject({ startOp: 1, events: [] });
  await json.subscribe("general");
  const ack = await binary.send("general", 7, "héllo", { authorId: authorNamed("alice").id });
  const id = formatUuid(ack.id);
  expect(await json.send("general", 7, "héllo")).toMatchObject({ id, op: 1, repeat: true });
  await json.send("general", 8, "reply", { parent_id: id });

  expect(await json.untilEvents(2)).toMatchObject([{ id, body: "héllo" }, { parent_id: id }]);
  const [first, second] = await binary.untilEvents(2);
  const reply = { parentId: new Uint8Array(ack.id), prevHash: hashMessage(first.message) };
  expect(decodeMessage(second.message)).toMatchObject(reply);
});

test.each([
  [0, 0, ops(1, 250)],
  [100, 200, ops(100, 200)],
  [250, 999, [250]],
  [251, 0, []],
])("history from %i until %i comes in chunks", async (fromOp, untilOp, expected) => {
  const { binary, fill } = await testEdge();
  fill("general", 250);
  const alice = await binary(ALICE);
  await alice.history("general", fromOp, untilOp);
  await alice.send("general", 1, "not history");
  expect(alice.events.map(({ op }) => op)).toEqual(expected);
  expect(alice.items.filter(({ hasMore }) => hasMore === false)).toEqual([alice.items.at(-2)]);
});

test("a prefix claim reaches a room by id once the room has a name, in send order", async () => {
  const { binary, fill } = await testEdge();
  const alice = await binary(ALICE);
  expect((await alice.send("team-red", 1, "too early")).code).toBe(403);
  fill("team-red", 1);
  const acks = await Promise.all(ops(2, 200).map((key) => alice.send("team-red", key, `${key}`)));
  expect(acks.map(({ op }) => op)).toEqual(ops(2, 200));

  fill("secret", 1);
  for (const refusal of [await alice.subscribe("secret"), await alice.history("secret", 1)]) {
    expect(refusal).toMatchObject({ code: 403, text: expect.not.stringContaining("secret") });
  }
});

test.each([
  [{ authorId: 5n }, 403, "author_id"],
  [{ flags: Flag.edit | Flag.delete }, 400, "flags 0x3"],
  [{ flags: Flag.erased }, 400, "flags 0x8"],
  [{ body: Uint8Array.of(0xc3) }, 400, "not UTF-8"],
])("bad send %# is refused under its client_seq", async (fields, code, cause) => {
  const alice = await (await testEdge()).binary(ALICE);
  const error = { clientSeq: 9n, code, text: expect.stringContaining(cause) };
  expect(await alice.send("general", 9, "hello", fields)).toMatchObject(error);
});

test.each([
  ["text frames", "{}"],
  ["at least 128 bytes", new Uint8Array(5)],
  ["magic", new Uint8Array(128)],
  ["checksum", encodeClientFrame({ command: Command.subscribeRoom }).fill(1, 100)],
  ["0x1 is not a command", encodeClientFrame({ command: Command.prepare })],
  ["must be 2112 bytes", encodeClientFrame({ command: Command.sendMessage })],
])("a frame is refused with %p, and the connection goes on", async (cause, frame) => {
  const alice = await (await testEdge()).binary(ALICE);
  const error = { code: 400, text: expect.stringContaining(cause) };
  expect(await alice.exchange(0n, frame)).toMatchObject(error);
  expect(await alice.send("general", 1, "still here")).toMatchObject({ type: "ack", op: 1 });
});
