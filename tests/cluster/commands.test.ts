import { expect, setDefaultTimeout, test } from "bun:test";
import { cpSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { JsonClient } from "./clients.ts";
import { Cluster } from "./cluster.ts";
import { expectEverywhere, onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { filesOf } from "./damage.ts";
import { eventually } from "./eventually.ts";
import { tigerchat } from "./executable.ts";

setDefaultTimeout(TIMEOUT_MS);

function jsonLines(text) {
  return text
    .trimEnd()
    .split("\n")
    .map((line) => JSON.parse(line));
}

/** Expects `start` to fail with an error and a hint, and no stack trace. */
async function expectRefusalToStart(node, cause) {
  const { status, stderr } = await tigerchat("start", "--data", node.folder);
  const said = stderr
    .trimEnd()
    .split("\n")
    .filter((line) => !line.startsWith("{"));
  expect(said).toEqual([expect.stringMatching(/^error: /), expect.stringMatching(/^ {2}\w/)]);
  expect(said[0]).toContain(cause);
  expect(status).toBe(1);
}

test(
  "dev starts from nothing, and keeps its messages through kill -9",
  onCluster({ size: 1, isStopped: true }, async ({ nodes: [node] }) => {
    const data = ["--data", node.folder];
    rmSync(node.folder, { recursive: true });
    await node.start(["dev", "--port", String(node.port)]).ready();
    await eventually("the welcome", () => node.log.includes(`HTTP       ${node.url}`));
    expect(await tigerchat("send", "general", "first", ...data)).toMatchObject({ status: 0 });

    await node.kill();
    await node.start(["dev"]).ready();
    expect(await tigerchat("send", "general", "second", ...data)).toMatchObject({ status: 0 });
    const { stdout } = await tigerchat("export", ...data);
    expect(jsonLines(stdout)).toMatchObject([{ body: "first" }, { body: "second" }]);
    expect(await node.stop()).toBe(0);
  }),
);

test(
  "a client port or peer port in use gets a plain message",
  onCluster({ isStopped: true }, async ({ nodes: [node] }) => {
    for (const port of [node.port, node.port + 1]) {
      using _squatter = Bun.listen({ hostname: "127.0.0.1", port, socket: { data() {} } });
      await expectRefusalToStart(node, `127.0.0.1:${port}: the port is in use`);
    }
  }),
);

test(
  "a folder in use gets a plain message, and its node carries on",
  onCluster({ size: 1 }, async (cluster) => {
    const [node] = cluster.nodes;
    await expectRefusalToStart(node, `${node.folder} is in use`);
    await sendAll(cluster, node, "general", ["hello"]);
    await expectEverywhere(cluster, "general", ["hello"]);
  }),
);

test(
  "another cluster's data/ gets a plain message, and is left as it was",
  onCluster({ size: 1 }, async (cluster) => {
    const [owner] = cluster.nodes;
    await sendAll(cluster, owner, "general", ["hello"]);
    await owner.stop();
    await using other = await Cluster.init({ size: 1 });
    const [node] = other.nodes;
    cpSync(owner.dataFolder, node.dataFolder, { recursive: true });

    await expectRefusalToStart(node, "is from another cluster");
    const digests = (of) =>
      [...filesOf(of, "superblock"), ...filesOf(of, "wal")].map((path) =>
        Bun.hash(readFileSync(path)),
      );
    expect(digests(node)).toEqual(digests(owner));
  }),
);

test(
  "an import outlives the primary, and every node exports all of it",
  onCluster({}, async (cluster) => {
    const lines = Array.from({ length: 12_000 }, (_, index) => ({
      room: index % 2 === 0 ? "even" : "odd",
      author: `user-${index % 17}`,
      body: `line ${index}: "naïve" ✓`,
      timestamp: Date.UTC(2020, 0, 1) + index * 1001,
      key: `key-${index}`,
      reply_to: index % 5 === 4 ? `key-${index - 4}` : undefined,
    }));
    const file = join(cluster.root, "history.jsonl");
    await Bun.write(file, lines.map((line) => `${JSON.stringify(line)}\n`).join(""));

    const primary = await cluster.primary();
    const watcher = await JsonClient.connect(primary.url, cluster.token);
    await watcher.subscribe("even", 0);
    const importing = tigerchat("import", file, "--json", "--data", primary.folder);
    await watcher.untilEvents(500);
    await primary.kill();
    const { status, stdout, stderr } = await importing;
    // It talks to the primary first, so this shows that the kill came midway.
    expect(stderr).toContain(primary.url);
    expect(status).toBe(0);
    expect(JSON.parse(stdout)).toMatchObject({ messages: lines.length, rooms: 2 });

    await cluster.start();
    const [first, ...rest] = await Promise.all(
      cluster.nodes.map(({ url }) => tigerchat("export", "--url", url, "--token", cluster.token)),
    );
    for (const other of rest) expect(other.stdout).toBe(first.stdout);

    const inRoomOrder = lines.toSorted((a, b) => a.room.localeCompare(b.room));
    const story = (messages) => {
      const bodyByKey = new Map(messages.map(({ key, body }) => [key, body]));
      return messages.map(({ room, author, body, timestamp, reply_to }) => {
        return [room, author, body, new Date(timestamp).getTime(), bodyByKey.get(reply_to)];
      });
    };
    expect(story(jsonLines(first.stdout))).toEqual(story(inRoomOrder));
  }),
);
