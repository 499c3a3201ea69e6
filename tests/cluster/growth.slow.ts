// A cluster that grows, shrinks and changes hosts while it is in use.
import { expect, test } from "bun:test";
import { appendFileSync, existsSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { SignJWT } from "jose";
import { apiAt } from "./api.ts";
import { Chatter } from "./chatter.ts";
import { Cluster } from "./cluster.ts";
import { expectEverywhere, numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { eventually } from "./eventually.ts";
import { tigerchat } from "./executable.ts";

const ROOMS = Array.from({ length: 8 }, (_, index) => `room-${index}`);
const SECRET = "the secret of the tests' own back end";

const groupsOf = async (node) =>
  (await node.status()).groups.map(({ id, nodes }) => `${id}: ${nodes.toSorted().join("")}`);

test(
  "three nodes grow to six and an edge under load, rebalance, and retire their first room group",
  onCluster(
    { init: ["--encrypt"], env: { TIGERCHAT_MIGRATION_GHOST_MS: "500" }, isStopped: true },
    async (cluster) => {
      const [a, b, c] = cluster.nodes;
      for (const { folder } of cluster.nodes) {
        appendFileSync(join(folder, "tigerchat.toml"), `[auth]\nhmac_secret = "${SECRET}"\n`);
      }
      await cluster.start();
      await cluster.run("retention", "--max-count", "1000000");
      using chatter = new Chatter(cluster.token, ROOMS);
      await chatter.through(a);

      // They join at once, and while one founder hears nothing of it.
      await c.stop();
      const replicas = await Promise.all([1, 2, 3].map(() => cluster.join("replica")));
      const edge = await cluster.join("edge");
      await b.stop();
      await cluster.start();
      for (const node of [c, edge])
        expect(await groupsOf(node)).toEqual(["0: abc", "1: abc", "2: def"]);
      const secretsOf = ({ folder }) =>
        ["ca.key", "storage.keys"].filter((name) => existsSync(join(folder, "identity", name)));
      expect([replicas[0], edge].map(secretsOf)).toEqual([["ca.key", "storage.keys"], []]);
      await chatter.through(replicas[0]);
      await chatter.through(edge);

      const sharesOf = async () =>
        (await edge.request("/v1/shards")).body.groups.map(({ vshards }) => vshards);
      expect(await cluster.run("rebalance", "--dry-run")).toContain("Group 1 to group 2: ");
      expect(await sharesOf()).toEqual([1024, 0]);
      await cluster.run("rebalance");
      expect(Math.min(...(await sharesOf()))).toBeGreaterThan(0);
      await chatter.goesOn();

      expect((await cluster.attempt("retire", "--group", "1")).stderr).toContain(
        "rebalance --empty 1",
      );
      await cluster.run("rebalance", "--empty", "1");
      await cluster.run("retire", "--group", "1");
      expect(await groupsOf(edge)).toEqual(["0: abc", "2: def"]);
      await eventually("group 1's files to go", () => !existsSync(join(a.dataFolder, "group-1")));
      await chatter.goesOn();
      await chatter.finish([a, replicas[1], edge]);

      expect((await edge.request("/v1/retention")).body).toMatchObject({ max_count: 1_000_000 });
      expect((await edge.request("/v1/rooms")).body.rooms).toHaveLength(ROOMS.length);
      expect((await edge.request("/v1/cluster")).body.health.level).not.toBe("critical");
      expect(readdirSync(edge.dataFolder)).toEqual([]);

      // A user of the founders' [auth] is seen from, and revoked through, another node.
      const token = await new SignJWT({ tigerchat: { rooms: ["*"] } })
        .setProtectedHeader({ alg: "HS256" })
        .setSubject("alice")
        .setExpirationTime("1h")
        .sign(Buffer.from(SECRET));
      const alice = await apiAt(edge.url).json(token);
      await eventually("alice to be online", async () =>
        (await a.request("/v1/online")).body.users.includes("alice"),
      );
      await apiAt(replicas[0].url).ok(cluster.token, "POST /v1/revocations", { user: "alice" });
      await alice.closed;
    },
  ),
  TIMEOUT_MS,
);

test(
  "a new host takes a dead one's place, and the old one is shut out even by a node that restarts",
  onCluster({ env: { TIGERCHAT_STORAGE_SNAPSHOT_OPS: "10" } }, async (cluster) => {
    const [a, b, old] = cluster.nodes;
    const bodies = numbered("before", 30);
    for (const body of bodies) await sendAll(cluster, a, "general", [body]);
    expect((await cluster.attempt("invite", "--replace", "c")).stderr).toContain("is running");
    await old.kill();
    const c = await cluster.replace(old);

    // The old host and a would be a majority, if a had forgotten the change.
    await Promise.all([a.kill(), b.kill()]);
    await Promise.all([old.start().listening(), a.start().listening()]);
    await eventually("a to refuse the old host", () =>
      a.log.includes("refused a peer reason=signature"),
    );
    for (const node of [a, old]) expect((await node.request("/readyz")).status).toBe(503);

    await cluster.start();
    await a.kill();
    await sendAll(cluster, c, "general", ["after"]);
    await expectEverywhere(cluster, "general", [...bodies, "after"]);
    expect((await old.status()).nodes.filter(({ up }) => up)).toMatchObject([{ name: "c" }]);
    await c.stop();
    expect(await tigerchat("verify", "--data", c.folder)).toMatchObject({ status: 0 });
  }),
  TIMEOUT_MS,
);

test(
  "a cluster of one takes an edge, and becomes three through a backup",
  onCluster({ size: 1 }, async (one) => {
    const edge = await one.join("edge");
    await one.start();
    const bodies = numbered("alone", 20);
    await sendAll(one, edge, "general", bodies);
    expect((await one.attempt("invite", "--role", "replica")).stderr).toContain("restore a backup");

    const backup = join(one.root, "backup");
    await one.run("backup", backup);
    await using three = await Cluster.init();
    expect(await tigerchat("restore", backup, "--data", three.root)).toMatchObject({ status: 0 });
    await three.start();
    expect((await three.nodes[0].status()).nodes.map(({ name }) => name)).toEqual(["a", "b", "c"]);
    await (await three.primary()).kill();
    const survivor = three.nodes.find(({ isRunning }) => isRunning);
    await sendAll(three, survivor, "general", ["together"]);
    await expectEverywhere(three, "general", [...bodies, "together"]);
  }),
  TIMEOUT_MS,
);
