import { expect, test } from "bun:test";
import * as fs from "node:fs";
import { join } from "node:path";
import { expectEverywhere, numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { filesOf, wipe } from "./damage.ts";
import { eventually } from "./eventually.ts";
import { tigerchat } from "./executable.ts";
import { filesHolding, hashesUnder, report, SMALL_FILES, stopAll } from "./operator.ts";

const env = SMALL_FILES;
const ROOM = "room-of-secrets";
const SECRETS = ["<archived-", "<recent-", ROOM, "agent-nightjar"];

const keyFileOf = (node) => join(node.folder, "identity/storage.keys");

/** Leaves messages in snapshots, and after them some in the WAL alone. */
async function fill(cluster) {
  const [a] = cluster.nodes;
  const bodies = numbered("archived", 600, 200);
  await sendAll(cluster, a, ROOM, bodies);
  await report("backup", join(cluster.root, "backup"), "--data", a.folder);
  await report("send", ROOM, "<recent-0>", "--author", "agent-nightjar", "--data", a.folder);
  await eventually("snapshots", () =>
    cluster.nodes.every((node) => filesOf(node, "snapshot").length),
  );
  return [...bodies, "<recent-0>"];
}

function untilOnlyKey(node, key) {
  return eventually(`node ${node.name} to use key ${key} alone`, async () =>
    Bun.deepEquals((await node.status())?.encryption, { current_key: key, keys_in_use: [key] }),
  );
}

test(
  "no text, room name or author is in the clear, and an old key can go after a rotation",
  onCluster({ env, init: ["--encrypt"] }, async (cluster) => {
    const [a] = cluster.nodes;
    const bodies = await fill(cluster);
    for (const secret of SECRETS) expect(filesHolding(cluster.root, secret)).toEqual([]);

    expect(await report("keys", "--add", "--data", a.folder)).toMatchObject({ current_key: 2 });
    const early = await tigerchat("keys", "--remove", "1", "--data", a.folder);
    expect(early).toMatchObject({ status: 1, stderr: expect.stringContaining("still has files") });
    for (const node of cluster.others(a)) fs.copyFileSync(keyFileOf(a), keyFileOf(node));
    for (const node of cluster.nodes) {
      await node.stop();
      await cluster.start();
      await untilOnlyKey(node, 2);
      await eventually("key 1 to be removable", async () => {
        return (await tigerchat("keys", "--remove", "1", "--data", node.folder)).status === 0;
      });
      expect((await report("keys", "--data", node.folder)).keys).toMatchObject([{ id: 2 }]);
    }
    await cluster.kill();
    await cluster.start();
    await expectEverywhere(cluster, ROOM, bodies);
    await stopAll(cluster);
    for (const { folder } of cluster.nodes)
      expect((await report("verify", "--data", folder)).ok).toBe(true);
  }),
  TIMEOUT_MS,
);

test(
  "a wrong or missing key says so and changes nothing, in any group",
  onCluster({ env, size: 1, init: ["--encrypt", "--shards", "2"] }, async (cluster) => {
    const [a] = cluster.nodes;
    await sendAll(cluster, a, ROOM, numbered("archived", 600, 200));
    await a.stop();
    // The groups that open first then have nothing to tell a wrong key by.
    for (const group of [0, 1])
      fs.rmSync(join(a.dataFolder, `group-${group}`), { recursive: true });
    const before = hashesUnder(a.dataFolder);

    fs.rmSync(keyFileOf(a));
    expect(await a.start().exit()).toBe(1);
    expect(a.log).toContain(`cannot read the key file ${keyFileOf(a)}`);
    await report("keys", "--add", "--key-file", keyFileOf(a));
    expect(await a.start().exit()).toBe(1);
    expect(a.log).toContain("is the wrong key");
    expect((await tigerchat("verify", "--data", a.folder)).stderr).toContain("is the wrong key");
    expect(hashesUnder(a.dataFolder)).toEqual(before);

    // With no data to show that it was encrypted, it still does not run in the clear.
    fs.rmSync(keyFileOf(a));
    wipe(a);
    expect(await a.start().exit()).toBe(1);
  }),
  TIMEOUT_MS,
);

test(
  "a key file outside the folder encrypts a node that began in the clear",
  onCluster({ env, size: 1 }, async (cluster) => {
    const [a] = cluster.nodes;
    const bodies = await fill(cluster);
    for (const secret of SECRETS) expect(filesHolding(a.folder, secret)).not.toEqual([]);
    await a.stop();

    await report("keys", "--add", "--key-file", join(cluster.root, "outside.keys"));
    const settingsFile = join(a.folder, "tigerchat.toml");
    const settings = fs.readFileSync(settingsFile, "utf8");
    fs.appendFileSync(settingsFile, '[storage]\nkey_file = "../outside.keys"\n');
    await cluster.start();
    await untilOnlyKey(a, 1);
    for (const secret of SECRETS) expect(filesHolding(a.folder, secret)).toEqual([]);
    await expectEverywhere(cluster, ROOM, bodies);

    await a.stop();
    fs.writeFileSync(settingsFile, settings);
    expect(await a.start().exit()).toBe(1);
    expect(a.log).toContain("it is encrypted, and no key file is set");
  }),
  TIMEOUT_MS,
);
