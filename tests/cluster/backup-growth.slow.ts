// Backups of a cluster whose vShards move, and which has grown past its founding nodes.
import { expect, test } from "bun:test";
import { join } from "node:path";
import { roomNamed } from "../../net/ids.ts";
import { setAdmin } from "./admin-client.ts";
import { apiAt } from "./api.ts";
import { Cluster } from "./cluster.ts";
import { numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { eventually } from "./eventually.ts";
import { tigerchat } from "./executable.ts";
import { exportOf, filesHolding, report, SMALL_FILES, stopAll } from "./operator.ts";

const ROOMS = ["one", "two", "three", "four", "five", "six"];

const apiOf = (cluster, node) => apiAt(node.url, () => cluster.token);
const linesOf = async (node) => (await exportOf(node)).split("\n").sort();

function backUp(cluster, node, name = "backup") {
  return report("backup", join(cluster.root, name), "--url", node.url, "--token", cluster.token);
}

/** Sends every one of `ROOMS` to the group that `targetOf` its present one gives. */
async function moveRooms(api, targetOf) {
  const { owners } = await api.ok({}, "GET /v1/moves");
  const vshards = new Set(ROOMS.map((room) => roomNamed(room).vshard));
  const moves = [...vshards].map((vshard) => ({ vshard, to: targetOf(owners[vshard], vshard) }));
  await api.ok({}, "POST /v1/moves", { moves });
  await eventually("the moves", async () => (await api.ok({}, "GET /v1/moves")).moves.length === 0);
}

test(
  "while vShards move to and fro, each backup holds every write acknowledged before it, once",
  onCluster(
    {
      size: 1,
      init: ["--shards", "3"],
      env: { ...SMALL_FILES, TIGERCHAT_MIGRATION_GHOST_MS: "100" },
    },
    async (cluster) => {
      const [a] = cluster.nodes;
      const api = apiOf(cluster, a);
      let [acknowledged, rounds, isBusy] = [0, 0, true];
      const busy = Promise.all([
        ...ROOMS.map(async (room) => {
          for (; isBusy; acknowledged++) await api.say({}, room, "x".repeat(100));
        }),
        (async () => {
          for (; isBusy; rounds++) await moveRooms(api, (group) => (group % 3) + 1);
        })(),
      ]);
      const taken = [];
      while (taken.length < 4 || rounds < 4) {
        const before = acknowledged;
        const { path } = await backUp(cluster, a, `backup-${taken.length}`);
        const after = acknowledged + ROOMS.length;
        const { messages } = await report("restore", path, "--data", `${path}-restored`);
        taken.push(before <= messages && messages <= after ? "whole" : [before, messages, after]);
      }
      isBusy = false;
      await busy;
      expect(taken.filter((outcome) => outcome !== "whole")).toEqual([]);
    },
  ),
  TIMEOUT_MS,
);

test(
  "a restore takes a moved vShard from its owner and not its ghost, and forgets the routes",
  onCluster(
    { size: 1, init: ["--shards", "2"], env: { TIGERCHAT_MIGRATION_GHOST_MS: "600000" } },
    async (old) => {
      const [a] = old.nodes;
      const api = apiOf(old, a);
      const file = crypto.getRandomValues(new Uint8Array(5000));
      const { attachments } = await api.attach({}, "one", file);
      for (const room of ROOMS) await sendAll(old, a, room, numbered("before", 20));
      await api.setRole("one", "alice", "moderator");
      await setAdmin(a, "ada");
      const { owners } = await api.ok({}, "GET /v1/moves");
      await moveRooms(api, (group) => 3 - group);
      for (const room of ROOMS) await sendAll(old, a, room, numbered("after", 20));
      const { path } = await backUp(old, a);

      await using fresh = await Cluster.init({ size: 1, init: ["--shards", "2"] });
      expect(await report("restore", path, "--data", fresh.root)).toMatchObject({ messages: 241 });
      await fresh.start();
      const [x] = fresh.nodes;
      const restored = apiOf(fresh, x);
      expect(await restored.ok({}, "GET /v1/moves")).toMatchObject({ moves: [], owners });
      expect(await linesOf(x)).toEqual(await linesOf(a));
      const blob = await restored.call({}, `GET /v1/rooms/one/blobs/${attachments[0].id}`);
      expect([...blob.bytes]).toEqual([...file]);
      for (const route of ["GET /v1/rooms/one/members", "GET /v1/admins"]) {
        expect(await restored.ok({}, route)).toEqual(await api.ok({}, route));
      }
      await moveRooms(restored, (group) => 3 - group);
      expect((await x.send("two", "next", "next")).body.op).toBe(41);
      await stopAll(fresh);
      expect((await report("verify", "--data", x.folder)).ok).toBe(true);
    },
  ),
  TIMEOUT_MS,
);

test(
  "verify follows a vShard through the log as it leaves, is dropped, and comes back",
  onCluster(
    { size: 1, init: ["--shards", "2"], env: { TIGERCHAT_MIGRATION_GHOST_MS: "100" } },
    async (cluster) => {
      const [a] = cluster.nodes;
      const api = apiOf(cluster, a);
      for (const round of ["first", "second", "third"]) {
        for (const room of ROOMS) await sendAll(cluster, a, room, numbered(round, 20));
        // The first round's events are then in snapshots, which outlast their vShard.
        if (round === "first") await backUp(cluster, a);
        if (round !== "third") await moveRooms(api, (group) => 3 - group);
      }
      await a.stop();
      const { damage, groups } = await report("verify", "--data", a.folder);
      expect(damage).toEqual([]);
      expect(groups[1].head).toBeGreaterThan(groups[1].checkpoint);
    },
  ),
  TIMEOUT_MS,
);

test(
  "where no node has every group, a backup through any node has them all, and none of the roster",
  onCluster({ env: SMALL_FILES, init: ["--encrypt"] }, async (old) => {
    for (const role of ["replica", "replica", "replica", "edge"]) await old.join(role);
    await old.start();
    const [a, , , d, e, , edge] = old.nodes;
    const api = apiOf(old, a);
    await eventually("the new group", async () => (await api.ok({}, "GET /v1/shards")).groups[1]);
    await moveRooms(api, (_, vshard) => (vshard === roomNamed("one").vshard ? 1 : 2));
    await sendAll(old, a, "two", numbered("long", 500, 2000));
    const { code } = await api.ok({}, "POST /v1/invites", { role: "edge" });

    const { fingerprint } = await a.status();
    const path = join(old.root, "backup");
    for (const node of [a, edge, e]) {
      for (const room of ROOMS) await sendAll(old, node, room, numbered(node.name, 10));
      expect(await backUp(old, node)).toMatchObject({ fingerprint, key: 1 });
      // The others of its group must stand in for it.
      if (node === a) await d.kill();
    }
    const { files } = await Bun.file(join(path, "tigerchat-backup.json")).json();
    expect(new Set(files.map((file) => file.signed_by)).size).toBeGreaterThan(1);
    expect(filesHolding(path, "<long-")).toEqual([]);
    const trust = ["--signer", fingerprint, "--key-file", join(a.folder, "identity/storage.keys")];
    expect(await report("verify", path, ...trust)).toMatchObject({
      ok: true,
      chains_checked: true,
    });
    expect((await report("verify", "--data", d.folder)).groups.map(({ id }) => id)).toEqual([2]);
    const history = await linesOf(a);

    await e.kill();
    const refused = await tigerchat("backup", path, "--url", a.url, "--token", old.token);
    expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining("group 2") });
    await old.kill();

    await using fresh = await Cluster.init({ size: 1 });
    const restored = await report("restore", path, "--data", fresh.root, ...trust);
    expect(restored).toMatchObject({ rooms: 6, messages: 680 });
    const [x] = fresh.nodes;
    // It is in the roster's log, and in the audit log only by name.
    const { public_key } = (await Bun.file(join(path, "tigerchat-backup.json")).json()).nodes[0];
    expect(filesHolding(x.dataFolder, public_key)).toEqual([]);
    await fresh.start();
    expect(await linesOf(x)).toEqual(history);
    expect((await x.request("/v1/roster")).body).toMatchObject({
      revision: 0,
      nodes: [{ name: "a" }],
      groups: [{ id: 0 }, { id: 1 }],
    });
    const joiner = ["--data", join(fresh.root, "z"), "--node", "z=127.0.0.1:7", "--url", x.url];
    expect((await tigerchat("join", code, ...joiner)).status).toBe(1);
  }),
  TIMEOUT_MS,
);
