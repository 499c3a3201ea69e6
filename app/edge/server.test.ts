import { expect, test } from "bun:test";
import { ALICE, eventually, testEdge } from "../../tests/edge-fixture.ts";

test("a port in use is the operator's error", async () => {
  const { port } = (await testEdge()).edge;
  await expect(testEdge({ port })).rejects.toMatchObject({
    name: "OperatorError",
    message: `cannot listen on 127.0.0.1:${port}: the port is in use`,
  });
});

test("stopping answers the sends in flight, then says that it is going away", async () => {
  const { edge, chat, json, call } = await testEdge();
  const [idle, busy] = [await json(ALICE), await json(ALICE)];
  chat.hold();
  const ack = busy.send("general", 1, "over WebSocket");
  const response = call(ALICE, "POST /v1/rooms/general/messages", { body: "over HTTP" });
  await eventually(() => chat.held.length === 2);

  const stopped = edge.stop();
  expect((await idle.closed).code).toBe(1001);
  await expect(json(ALICE)).rejects.toThrow();
  chat.release();
  expect((await ack).type).toBe("ack");
  expect((await response).status).toBe(201);
  expect((await busy.closed).code).toBe(1001);
  await stopped;
});
