import { expect, test } from "bun:test";
import { ADMIN, ALICE, eventually, testEdge } from "../../tests/edge-fixture.ts";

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

test("a drained node serves admins' routes, its mounts and itself, until it resumes", async () => {
  const mounts = [
    { matches: (path) => path === "/page", fetch: (_, address) => new Response(address) },
  ];
  const { edge, url, token, call, json, stream } = await testEdge({ mounts });
  const [socket, events] = [await json(ALICE), await stream(ALICE, "general")];
  await edge.drain();
  expect((await socket.closed).code).toBe(1001);
  await events.untilItem({ type: "closed", code: "unavailable" });

  const read = "/v1/rooms/general/events";
  const paths = [read, "/v1/ws", "/readyz", "/healthz", "/v1/status"];
  const statuses = async () =>
    (await Promise.all(paths.map((path) => call(ADMIN, `GET ${path}`)))).map(
      ({ status }) => status,
    );
  expect(await statuses()).toEqual([503, 503, 503, 200, 200]);
  expect((await call(null, "GET /page")).bytes.toString()).toBe("127.0.0.1");
  const headers = { Authorization: `Bearer ${await token(ADMIN)}` };
  expect((await edge.fetch(new Request(url + read, { headers }))).status).toBe(200);
  edge.resume();
  expect(await statuses()).toEqual([200, 400, 200, 200, 200]);
});

test("connections, subscriptions and sends are counted, and a commit is timed", async () => {
  const latencies = [];
  const { edge, json, call } = await testEdge({
    onCommit: (latencyMs) => latencies.push(latencyMs),
  });
  const alice = await json(ALICE);
  await alice.subscribe("general");
  for (const body of ["first", "first", "other"]) await alice.send("general", 1, body);
  await alice.send("secret", 1, "refused");
  await call(ALICE, "POST /v1/rooms/general/messages", { body: "over HTTP" });
  expect({ ...edge.counters }).toMatchObject({
    connections: 1,
    subscriptions: 1,
    sendsInFlight: 0,
    sends: { stored: 2, repeat: 1, key_conflict: 1, forbidden: 1 },
    refusals: { key_conflict: 1, forbidden: 1, invalid: 0 },
  });
  expect(latencies).toHaveLength(3);
  alice.close();
  await eventually(() => edge.counters.connections + edge.counters.subscriptions === 0);
});
