import { expect, test } from "bun:test";
import * as fs from "node:fs";
import { join } from "node:path";
import { hashMessage } from "../../net/chain.ts";
import { decodeMessage } from "../../net/message.ts";
import { BinaryClient } from "./clients.ts";
import { Cluster } from "./cluster.ts";
import { keyOf, numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { flip, wipe } from "./damage.ts";
import { eventually } from "./eventually.ts";
import { tigerchat } from "./executable.ts";
import { freePort } from "./free-port.ts";
import { NodeProcess } from "./node-process.ts";
import {
  erase,
  exportOf,
  filesHolding,
  hashesUnder,
  put,
  report,
  SMALL_FILES,
  stopAll,
} from "./operator.ts";

const env = SMALL_FILES;
const ROOMS = ["one", "two", "three", "four", "five", "six"];
const MANIFEST = "tigerchat-backup.json";

async function fill(cluster, prefix, count = 100) {
  for (const room of ROOMS)
    await sendAll(cluster, cluster.nodes[0], room, numbered(prefix, count, 100));
}

function backUp(cluster, node = cluster.nodes[0]) {
  return report(
    "backup",
    join(cluster.root, "backup"),
    "--url",
    node.url,
    "--token",
    cluster.token,
  );
}

function largestFileIn(path) {
  const paths = fs.readdirSync(path).map((name) => join(path, name));
  return paths.sort((a, b) => fs.statSync(b).size - fs.statSync(a).size)[0];
}

async function chainOf(cluster, room) {
  const client = await BinaryClient.connect(cluster.nodes[0].url, cluster.token);
  await client.history(room, 1);
  client.close();
  return client.events.map(({ op, message }) => [op, hashMessage(message).toHex()]);
}

test(
  "a cluster of another shape, restored from a backup, has the same history and goes on from it",
  onCluster({ env, init: ["--shards", "2"] }, async (old) => {
    const [a, b] = old.nodes;
    await fill(old, "first");
    await put(a, "/v1/retention", { max_age_seconds: 86_400 });
    await put(a, "/v1/rooms/two/retention", { max_count: 10 });
    await put(a, "/v1/rooms/unborn/retention", { max_count: 3 });
    await erase(a, "one", 7);
    await eventually("events to expire", async () => (await a.read("two")).body.first === 91);
    const { path, fingerprint } = await backUp(old, b);
    expect((await a.status()).fingerprint).toBe(fingerprint);

    await using fresh = await Cluster.init({ env, init: ["--shards", "3", "--encrypt"] });
    const restored = await report("restore", path, "--data", fresh.root, "--signer", fingerprint);
    expect(restored).toMatchObject({ rooms: 6, messages: 510 });
    await fresh.start();
    const [x, y] = fresh.nodes;
    expect((await x.status()).groups.map(({ id }) => id)).toEqual([0, 1, 2, 3]);
    for (const node of fresh.nodes) expect(await exportOf(node)).toBe(await exportOf(a));
    expect(await chainOf(fresh, "one")).toEqual(await chainOf(old, "one"));
    expect((await x.read("two")).body).toMatchObject({ first: 91, head: 100 });
    expect((await x.request("/v1/retention")).body.max_age_seconds).toBe(86_400);
    expect((await x.request("/v1/rooms/unborn/retention")).body.max_count).toBe(3);

    const [body] = numbered("first", 1, 100);
    expect(await y.send("one", keyOf(body), body)).toMatchObject({ status: 200, body: { op: 1 } });
    await fill(fresh, "second");
    await eventually("the policy to apply", async () => (await y.read("two")).body.first === 191);
    await stopAll(fresh);
    for (const { folder } of fresh.nodes)
      expect((await report("verify", "--data", folder)).ok).toBe(true);
    expect(fresh.crashes).toEqual([]);
  }),
  TIMEOUT_MS,
);

test(
  "nodes that were not restored fetch the history, and one restored from another time says so",
  onCluster({ env, size: 1 }, async (old) => {
    await fill(old, "first");
    const { path } = await backUp(old);
    await using fresh = await Cluster.init({ env });
    const [x, y, z] = fresh.nodes;
    await report("restore", path, "--data", y.folder);
    await fresh.start();
    await y.kill();
    await fresh.settled([x, z]);
    expect(await exportOf(z)).toBe(await exportOf(old.nodes[0]));

    wipe(y);
    await report("restore", path, "--data", y.folder, "--at", "2020-01-01T00:00:00Z");
    expect(await y.start().exit()).toBe(1);
    expect(y.log).toContain("restored from other history");
    expect(fresh.crashes).toEqual([]);
  }),
  TIMEOUT_MS,
);

test(
  "a later backup, through any node, copies only what is new or damaged",
  onCluster({ env }, async (cluster) => {
    const [a, b, c] = cluster.nodes;
    await sendAll(cluster, a, "one", numbered("first", 100));
    const path = join(cluster.root, "backup");
    // The control group grows with every backup, by its audit entries.
    const roomFiles = () => [...new Bun.Glob("group-1.*").scanSync({ cwd: path, absolute: true })];
    const inodes = () => (fs.existsSync(path) ? roomFiles().map((f) => fs.statSync(f).ino) : []);
    async function backUpThrough(node) {
      const before = inodes();
      await backUp(cluster, node);
      return { files: inodes().length, copied: inodes().filter((i) => !before.includes(i)).length };
    }
    expect(await backUpThrough(a)).toEqual({ files: 1, copied: 1 });
    expect(await backUpThrough(b)).toEqual({ files: 1, copied: 0 });
    await a.send("one", "late", "late");
    expect(await backUpThrough(c)).toEqual({ files: 2, copied: 1 });
    flip({ path: roomFiles()[0], offset: 200 });
    expect(await backUpThrough(b)).toEqual({ files: 2, copied: 1 });
    const merged = roomFiles();

    fs.writeFileSync(join(path, "notes.txt"), "mine");
    await fill(cluster, "more", 400);
    await eventually("a merge to reach the backup", async () => {
      await a.send("one", crypto.randomUUID(), "again");
      const { removed_files } = await backUp(cluster);
      return removed_files > 0 && !merged.every(fs.existsSync);
    });
    const { ok, files } = await report("verify", path);
    expect(ok).toBe(true);
    expect(fs.readdirSync(path)).toHaveLength(files + 2);
  }),
  TIMEOUT_MS,
);

test(
  "a backup under load holds every write acknowledged before it, and a broken-off one spoils nothing",
  onCluster({ env, size: 1 }, async (cluster) => {
    const [a] = cluster.nodes;
    let acknowledged = 0;
    let isSending = true;
    const sending = (async () => {
      while (isSending) acknowledged = (await a.send("busy", String(acknowledged), "x")).body.op;
    })();
    await eventually("some sends", () => acknowledged > 20);
    const before = acknowledged;
    const { path } = await backUp(cluster);
    isSending = false;
    await sending;
    const { messages } = await report("restore", path, "--data", join(cluster.root, "one"));
    expect(messages).toBeGreaterThanOrEqual(before);

    await fill(cluster, "later");
    const earlier = hashesUnder(path);
    let filesRead = 0;
    using proxy = Bun.serve({
      hostname: "127.0.0.1",
      port: 0,
      async fetch(request) {
        const { pathname } = new URL(request.url);
        const { method } = request;
        const headers = { authorization: request.headers.get("authorization") };
        const body = method === "POST" ? await request.text() : undefined;
        const answer = await fetch(a.url + pathname, { method, headers, body });
        const bytes = await answer.bytes();
        const isCut = pathname.includes("/files/") && ++filesRead === 2;
        return new Response(isCut ? bytes.subarray(0, 100) : bytes, { status: answer.status });
      },
    });
    const broken = await tigerchat(
      "backup",
      path,
      "--url",
      proxy.url.href,
      "--token",
      cluster.token,
    );
    expect(broken).toMatchObject({ status: 1, stderr: expect.stringContaining("on its way") });
    expect(hashesUnder(path)).toMatchObject(earlier);
    expect(await report("restore", path, "--data", join(cluster.root, "two"))).toMatchObject({
      messages,
    });
    await backUp(cluster);
    expect((await report("verify", path)).ok).toBe(true);
  }),
  TIMEOUT_MS,
);

test(
  "a restore as of a time goes by when events were stored, and dev runs the folder that it makes",
  onCluster({ env, size: 1 }, async (cluster) => {
    const [a] = cluster.nodes;
    await sendAll(cluster, a, "one", numbered("early", 30));
    const atMs = Date.now();
    await eventually("the clock to move", () => Date.now() > atMs + 2);
    await sendAll(cluster, a, "one", numbered("late", 30));
    const lines = join(cluster.root, "old.jsonl");
    fs.writeFileSync(lines, '{"room":"two","author":"a","body":"old","timestamp":1500000000}');
    await report("import", lines, "--data", a.folder);
    await erase(a, "one", 30);
    const { path } = await backUp(cluster);

    const folder = join(cluster.root, "then");
    const at = new Date(atMs).toISOString();
    expect(await report("restore", path, "--data", folder, "--at", at)).toMatchObject({
      rooms: 1,
      messages: 30,
    });
    const token = (
      await tigerchat("token", "--data", folder, "--user", "u", "--admin")
    ).stdout.trim();
    const port = freePort();
    const dev = new NodeProcess({ name: "dev", folder, token, address: "127.0.0.1", port, env });
    try {
      await dev.start(["dev", "--port", String(port)]).ready();
      expect(await dev.history("one")).toEqual((await a.history("one")).slice(0, 30));
      expect((await dev.send("one", "next", "next")).body.op).toBe(31);
      const client = await BinaryClient.connect(dev.url, token);
      await client.history("one", 30);
      client.close();
      const [last, next] = client.events.map(({ message }) => message);
      expect(decodeMessage(next).prevHash).toEqual(hashMessage(last));
    } finally {
      await dev.kill();
    }
  }),
  TIMEOUT_MS,
);

test(
  "a tampered, truncated or missing file is refused by name, and data is never overwritten",
  onCluster({ env, size: 1 }, async (cluster) => {
    const [a] = cluster.nodes;
    await fill(cluster, "first");
    const { path } = await backUp(cluster);
    const [file, manifest] = [largestFileIn(path), join(path, MANIFEST)];
    const target = join(cluster.root, "new");
    const redate = () =>
      fs.writeFileSync(manifest, fs.readFileSync(manifest, "utf8").replace('_at": "2', '_at": "1'));
    for (const [victim, harm, cause] of [
      [file, () => flip({ path: file, offset: 5000 }), "does not match its hash"],
      [file, () => fs.truncateSync(file, 5000), "cut short"],
      [file, () => fs.rmSync(file), "missing"],
      [manifest, redate, "changed since it was signed"],
      [manifest, () => fs.truncateSync(manifest, 100), "cut short"],
      [manifest, () => fs.rmSync(manifest), "missing"],
    ]) {
      const original = fs.readFileSync(victim);
      harm();
      for (const words of [
        ["restore", path, "--data", target],
        ["verify", path],
      ]) {
        const { status, stdout, stderr } = await tigerchat(...words);
        expect(status).toBe(1);
        expect(stderr).toContain(victim);
        expect(stdout + stderr).toContain(cause);
      }
      fs.writeFileSync(victim, original);
    }
    const stranger = await tigerchat("restore", path, "--data", target, "--signer", "0".repeat(32));
    expect(stranger).toMatchObject({ status: 1, stderr: expect.stringContaining("is signed by") });
    expect(fs.existsSync(target)).toBe(false);

    expect((await tigerchat("restore", path, "--data", a.folder)).stderr).toContain("is in use");
    const user = await cluster.tokenFor("alice", "*");
    expect(
      (
        await a.request("/v1/backups", {
          method: "POST",
          body: "{}",
          headers: { authorization: `Bearer ${user}` },
        })
      ).status,
    ).toBe(403);
    await a.stop();
    const before = [hashesUnder(a.folder), hashesUnder(path)];
    expect((await tigerchat("restore", path, "--data", a.folder)).stderr).toContain("is not empty");
    await using other = await Cluster.init({ env, size: 1 });
    await other.start();
    expect((await tigerchat("backup", path, "--data", other.nodes[0].folder)).stderr).toContain(
      "another cluster",
    );
    expect([hashesUnder(a.folder), hashesUnder(path)]).toEqual(before);
  }),
  TIMEOUT_MS,
);

test(
  "an encrypted cluster's backup is encrypted, follows a new key, and restores only with that key",
  onCluster({ env, size: 1, init: ["--encrypt"] }, async (cluster) => {
    const [a] = cluster.nodes;
    await fill(cluster, "secret");
    const { path } = await backUp(cluster);
    expect(filesHolding(path, "<secret-")).toEqual([]);
    const keyFile = join(a.folder, "identity/storage.keys");
    const oldKeyFile = join(cluster.root, "old.keys");
    fs.copyFileSync(keyFile, oldKeyFile);
    await report("keys", "--add", "--data", a.folder);
    await a.stop();
    await cluster.start();
    const again = await backUp(cluster);
    expect(again).toMatchObject({ key: 2, copied_files: again.files });
    expect(await report("verify", path)).toMatchObject({ ok: true, chains_checked: false });

    await using fresh = await Cluster.init({ env, size: 1, init: ["--encrypt"] });
    const restore = ["restore", path, "--data", fresh.nodes[0].folder];
    expect((await tigerchat(...restore)).stderr).toContain("--key-file");
    expect((await tigerchat(...restore, "--key-file", oldKeyFile)).stderr).toContain(
      "lacks the key",
    );
    await report(...restore, "--key-file", keyFile);
    await fresh.start();
    expect(await exportOf(fresh.nodes[0])).toBe(await exportOf(a));

    const single = join(cluster.root, "single");
    await report("restore", path, "--data", single, "--key-file", keyFile);
    expect(filesHolding(single, "<secret-")).toEqual([]);
    expect((await report("verify", "--data", single)).ok).toBe(true);
  }),
  TIMEOUT_MS,
);
