import { expect, test } from "bun:test";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { hashMessage } from "../../net/chain.ts";
import { decodeMessage, isErased } from "../../net/message.ts";
import { BinaryClient } from "./clients.ts";
import { Cluster } from "./cluster.ts";
import { keyOf, numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { eventually } from "./eventually.ts";
import { tigerchat } from "./executable.ts";
import { erase, exportOf, filesHolding, filesUnder, put, report, SMALL_FILES } from "./operator.ts";

const env = { ...SMALL_FILES, TIGERCHAT_STORAGE_ERASE_WITHIN_SECONDS: "2" };

function snapshotBytes(node) {
  const snapshots = [...filesUnder(node.dataFolder)].filter(([path]) => path.includes("snapshot-"));
  return snapshots.reduce((sum, [, bytes]) => sum + bytes.length, 0);
}

function untilGone(cluster, text) {
  return eventually(`${text} to leave every file`, () =>
    cluster.nodes.every((node) => filesHolding(node.dataFolder, text).length === 0),
  );
}

test(
  "expired events give their space back, and never return after a failover or a restart",
  onCluster({ env, init: ["--shards", "2"] }, async (cluster) => {
    const [a] = cluster.nodes;
    const data = ["--data", a.folder];
    await sendAll(cluster, a, "busy", [...numbered("old", 1500, 1000), ...numbered("new", 10)]);
    await sendAll(cluster, a, "kept", numbered("kept", 50));
    await eventually("snapshots", () => cluster.nodes.every((node) => snapshotBytes(node) > 1e6));

    await report("retention", "--room", "kept", "--max-count", "none", ...data);
    expect(await report("retention", "--max-count", "10", ...data)).toEqual({
      max_age_seconds: null,
      max_count: 10,
    });
    await eventually("the cut", async () => (await a.read("busy")).body.first === 1501);
    await untilGone(cluster, "<old-");
    await eventually("the space", () =>
      cluster.nodes.every((node) => snapshotBytes(node) < 50_000),
    );
    await report("retention", "--max-count", "none", ...data);

    async function expectCut(node) {
      const { events, first, head } = (await node.read("busy", { after: 7 })).body;
      expect([first, head, events[0].op, events.length]).toEqual([1501, 1510, 1501, 10]);
      expect((await node.read("kept")).body.first).toBe(1);
    }
    const primary = await cluster.primary();
    await primary.kill();
    await cluster.settled(cluster.others(primary));
    for (const node of cluster.others(primary)) await expectCut(node);
    await cluster.kill();
    await cluster.start();
    for (const node of cluster.nodes) await expectCut(node);
  }),
  TIMEOUT_MS,
);

test(
  "an erased body leaves every file of every node, and the chain still verifies",
  onCluster({ env }, async (cluster) => {
    const [a, b] = cluster.nodes;
    const bodies = ["<doomed-early>", ...numbered("filler", 500, 300), "<doomed-late>"];
    await sendAll(cluster, a, "room", bodies);
    expect(filesHolding(a.dataFolder, "<doomed-")).not.toEqual([]);

    for (const op of [1, 502, 502])
      expect((await erase(b, "room", op)).body).toEqual({ room: "room", op, erased: true });
    const events = await a.history("room");
    expect([events[0], events[501]]).toMatchObject(Array(2).fill({ body: "", erased: true }));
    expect(events[1]).not.toHaveProperty("erased");
    await untilGone(cluster, "<doomed-");
    expect((await a.send("room", keyOf(bodies[0]), bodies[0])).status).toBe(200);
    await a.send("room", "next", "next");

    await cluster.kill();
    await cluster.start();
    const client = await BinaryClient.connect(b.url, cluster.token);
    await client.history("room", 1);
    client.close();
    const messages = client.events.map(({ message }) => message);
    expect(client.events.filter(({ message }) => isErased(message)).map(({ op }) => op)).toEqual([
      1, 502,
    ]);
    expect(messages.slice(1).map((message) => decodeMessage(message).prevHash)).toEqual(
      messages.slice(0, 502).map(hashMessage),
    );
  }),
  TIMEOUT_MS,
);

test(
  "an export with an erased event and an expired parent imports, at home and elsewhere",
  onCluster({ env, size: 1 }, async (cluster) => {
    const [a] = cluster.nodes;
    const file = join(cluster.root, "history.jsonl");
    const line = (key, fields) =>
      JSON.stringify({ room: "r", author: "al", body: key, key, ...fields });
    const lines = [
      line("ancient", { timestamp: "2001-01-01T00:00:00Z" }),
      line("orphan", { reply_to: "ancient" }),
      line("regretted"),
      line("answer", { reply_to: "regretted" }),
    ];
    writeFileSync(file, lines.join("\n"));
    await report("import", file, "--data", a.folder);
    await erase(a, "r", 3);
    await report("retention", "--room", "r", "--max-age", "30d", "--data", a.folder);
    await eventually("the old event to expire", async () => (await a.read("r")).body.first === 2);

    const exported = await exportOf(a);
    const parse = (text) => text.trim().split("\n").map(JSON.parse);
    const [{ parent_id, parent_expired, ...orphan }, ...rest] = parse(exported);
    expect([typeof parent_id, parent_expired, rest[0].erased]).toEqual(["string", true, true]);
    writeFileSync(file, exported);
    expect(await report("import", file, "--data", a.folder)).toMatchObject({ stored: 0 });

    await using other = await Cluster.init({ env, size: 1 });
    await other.start();
    const [x] = other.nodes;
    for (const stored of [3, 0])
      expect(await report("import", file, "--data", x.folder)).toMatchObject({ stored });
    expect(parse(await exportOf(x))).toEqual([orphan, ...rest]);
  }),
  TIMEOUT_MS,
);

test(
  "policies are inherited and checked, and only an admin may see or change them",
  onCluster({ env, size: 1 }, async (cluster) => {
    const [a] = cluster.nodes;
    const say = async (...words) =>
      (await tigerchat("retention", ...words, "--data", a.folder)).stdout;
    expect(await say()).toBe("A room with no policy of its own keeps every event for ever.\n");
    await say("--max-age", "90d");
    expect(await say("--room", "r", "--max-count", "5")).toBe(
      "Room r keeps its newest 5 events for 90 days.\n",
    );
    expect(await say("--room", "r", "--inherit")).toBe(
      "Room r keeps every event for 90 days, by the cluster's policy.\n",
    );

    for (const [body, cause] of [
      [{ max_count: 0 }, "max_count must be a whole number from 1"],
      [{ max_age_seconds: "90d" }, "max_age_seconds must be"],
      [{ max_age: 5 }, "only max_age_seconds and max_count"],
      [[], "must be a JSON object"],
    ]) {
      const { error } = (await put(a, "/v1/retention", body)).body;
      expect(error).toEqual({ code: "invalid", message: expect.stringContaining(cause) });
    }
    expect([(await erase(a, "r", 1)).status, (await erase(a, "r", 0)).status]).toEqual([404, 400]);

    const headers = { authorization: `Bearer ${await cluster.tokenFor("alice", "*")}` };
    for (const route of [
      "GET /v1/retention",
      "PUT /v1/retention",
      "GET /v1/rooms/r/retention",
      "PUT /v1/rooms/r/retention",
      "DELETE /v1/rooms/r/retention",
      "DELETE /v1/rooms/r/events/1/body",
    ]) {
      const [method, path] = route.split(" ");
      expect([route, (await a.request(path, { method, headers })).status]).toEqual([route, 403]);
    }
  }),
  TIMEOUT_MS,
);
