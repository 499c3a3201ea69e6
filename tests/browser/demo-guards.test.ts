import { expect, test } from "bun:test";
import { onCluster, TIMEOUT_MS } from "../cluster/cluster-test.ts";
import { put } from "../cluster/operator.ts";

test(
  "only the demo's own page gets a token, and only from dev",
  onCluster({ size: 1 }, async (cluster) => {
    const [node] = cluster.nodes;
    const ask = (headers, body = '{"user": "ada"}') =>
      fetch(`${node.url}/demo/token`, { method: "POST", headers, body, keepalive: false });
    const own = { Origin: node.url };
    expect((await ask(own)).status).toBe(404);
    await node.stop();
    await node.start(["dev"]).ready();

    const rebound = `foreign.test:${node.port}`;
    for (const [headers, body, status] of [
      [{}, undefined, 403],
      [{ Origin: "null" }, undefined, 403],
      [{ Origin: "http://foreign.test" }, undefined, 403],
      [{ Origin: "http://127.0.0.1:1" }, undefined, 403],
      [{ Origin: `http://${rebound}`, Host: rebound }, undefined, 403],
      [own, "ada", 400],
      [own, '{"user": ""}', 400],
      [own, '{"user": ".."}', 400],
      [own, JSON.stringify({ user: "a".repeat(5000) }), 413],
    ]) {
      const answer = await ask(headers, body);
      expect([headers, body, answer.status]).toEqual([headers, body, status]);
      expect(answer.headers.has("Access-Control-Allow-Origin")).toBe(false);
    }

    await put(node, "/v1/rooms/random/members/ada", { role: "banned" });
    const { token } = await (await ask(own)).json();
    const statusOf = async (path) =>
      (await node.request(path, { headers: { authorization: `Bearer ${token}` } })).status;
    const paths = ["general", "random", "private"].map((room) => `/v1/rooms/${room}/events`);
    expect(await Promise.all([...paths, "/v1/status"].map(statusOf))).toEqual([200, 403, 403, 403]);
  }),
  TIMEOUT_MS,
);
