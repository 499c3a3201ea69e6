// A mirror as a real process: it converges, serves alone, is a backup's source, and refills.
import { expect, test } from "bun:test";
import { cpSync, existsSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { AdminClient, auditOf, setAdmin } from "./admin-client.ts";
import { apiAt } from "./api.ts";
import { Cluster } from "./cluster.ts";
import { numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { filesOf, findInWal, flip, wipe } from "./damage.ts";
import { eventually } from "./eventually.ts";
import { executable, outputOf, tigerchat } from "./executable.ts";
import { exportOf, filesHolding, report, SMALL_FILES } from "./operator.ts";

const ROOM = "/v1/rooms/general";
const STALE = `GET ${ROOM}/events?stale=true`;

const apiOf = (cluster, node) => apiAt(node.url, () => cluster.token);

/** Waits until the mirror has agreed with every group, and on the directory, since this call. */
function converged(mirror) {
  const since = new Date().toISOString();
  return eventually("the mirror to agree", async () => {
    const sync = (await mirror.status())?.sync;
    const agreed = sync?.comparisons.filter(({ agreed_at }) => agreed_at > since) ?? [];
    const sets = new Set(agreed.map(({ domain, group }) => `${domain} ${group}`));
    return sync?.mirror.is_filled && sets.size === 4 && sync;
  });
}

function filled(mirror) {
  return eventually("a whole copy", async () => (await mirror.status())?.sync.mirror.is_filled);
}

test(
  "a mirror converges after an absence, serves alone, and outlives its cluster",
  onCluster(
    {
      env: {
        ...SMALL_FILES,
        TIGERCHAT_SYNC_INTERVAL_SECONDS: "1",
        TIGERCHAT_STORAGE_ERASE_WITHIN_SECONDS: "2",
      },
    },
    async (cluster) => {
      const voters = cluster.nodes;
      const [a] = voters;
      const mirror = await cluster.join("mirror");
      await cluster.start();
      const [api, there] = [apiOf(cluster, a), apiOf(cluster, mirror)];
      const [mel, bob] = await Promise.all([
        cluster.tokenFor("mel", "other"),
        cluster.tokenFor("bob", "general"),
      ]);
      await api.setRole("general", "mel", "member");
      const live = await there.json(mel);
      await live.subscribe("general");
      const secret = await there.say(bob, "general", "<a secret>");
      await live.untilEvents(1);
      const attached = await api.attach({}, "general", Buffer.from("<a secret file>"));
      const isOnDisk = (text) => filesHolding(mirror.folder, text).length > 0;
      const secrets = ["<a secret>", "<a secret file>"];
      await eventually("the text and the blob to be on disk", () => secrets.every(isOnDisk));
      await mirror.stop();

      const file = crypto.getRandomValues(new Uint8Array(300_000));
      await sendAll(cluster, a, "general", numbered("missed", 500, 200));
      await sendAll(cluster, a, "other", numbered("other", 50));
      const { attachments } = await api.attach({}, "general", file);
      const blob = `GET ${ROOM}/blobs/${attachments[0].id}`;
      await api.say(bob, "general", "", { kind: "delete", parent_id: secret.id });
      await api.say({}, "general", "", { kind: "delete", parent_id: attached.id });
      await api.setRole("general", "bob", "banned");
      const [history, everything] = [await a.history("general"), await exportOf(a)];
      const members = await api.ok({}, `GET ${ROOM}/members`);

      await cluster.start();
      const { comparisons, forks } = await converged(mirror);
      expect(forks).toEqual([]);
      expect(comparisons.some(({ group, mended }) => group === 1 && mended > 0)).toBe(true);
      expect(
        await outputOf(executable(), "status", "--url", mirror.url, "--token", cluster.token),
      ).toMatch(/Messages +1 +\d{4}-.*This mirror follows every group/s);
      await eventually("the text and the blob to go", () => !secrets.some(isOnDisk));

      for (const voter of voters) {
        await voter.kill();
        wipe(voter);
      }
      await mirror.kill();
      await mirror.start().listening();
      expect((await there.ok(mel, STALE)).head).toBe(history.length);
      expect(await mirror.history("general", { stale: true })).toEqual(history);
      expect((await there.ok(mel, STALE)).events[0]).toMatchObject({ erased: true });
      expect((await there.call(mel, `${blob}?stale=true`)).bytes.equals(file)).toBe(true);
      expect((await there.call(bob, STALE)).status).toBe(403);
      const socket = await there.json(mel);
      await socket.subscribe("general", 0);
      await socket.untilEvents(history.length);
      socket.close();
      for (const [who, route, body] of [
        [mel, `GET ${ROOM}/events`],
        [mel, `POST ${ROOM}/messages`, { body: "too late" }],
        [{}, `PUT ${ROOM}/members/eve`, { role: "member" }],
      ]) {
        expect((await there.call(who, route, body)).status).toBe(503);
      }

      const path = join(cluster.root, "backup");
      await report("backup", path, "--url", mirror.url, "--token", cluster.token);
      expect(await mirror.stop()).toBe(0);
      const { ok, groups } = await report("verify", "--data", mirror.folder);
      expect([ok, groups.map(({ head }) => head > 0)]).toEqual([true, [true, true]]);

      await using fresh = await Cluster.init();
      await report("restore", path, "--data", fresh.root);
      await fresh.start();
      const [x] = fresh.nodes;
      const restored = apiOf(fresh, x);
      expect(await exportOf(x)).toEqual(everything);
      expect((await restored.call({}, blob)).bytes.equals(file)).toBe(true);
      expect(await restored.ok({}, `GET ${ROOM}/members`)).toEqual(members);
      expect((await restored.say({}, "general", "next")).op).toBe(history.length + 1);
    },
  ),
  TIMEOUT_MS,
);

test(
  "a mirror refills when it is damaged or wiped, and is no backup's source until it has",
  onCluster({ size: 1 }, async (cluster) => {
    const [a] = cluster.nodes;
    const mirror = await cluster.join("mirror");
    const backUp = () =>
      tigerchat(
        "backup",
        join(cluster.root, "backup"),
        "--url",
        mirror.url,
        "--token",
        cluster.token,
      );
    const damaged = join(mirror.dataFolder, "damaged");
    await sendAll(cluster, a, "general", numbered("m", 200, 200));
    const history = await a.history("general");
    async function expectWhole() {
      await filled(mirror);
      expect(existsSync(damaged)).toBe(false);
      expect(await mirror.history("general", { stale: true })).toEqual(history);
    }
    mirror.start();
    await expectWhole();

    await Promise.all([mirror.stop(), a.stop()]);
    flip(findInWal(mirror, "<m-100>"));
    mirror.start();
    await eventually("the damage to be found", () => mirror.log.includes("keeping them"));
    expect((await backUp()).status).toBe(1);
    expect(filesHolding(join(mirror.dataFolder, "group-1"), "<m-199>")).not.toEqual([]);
    a.start();
    await expectWhole();

    expect((await backUp()).status).toBe(0);
    await mirror.stop();
    const path = filesOf(mirror, "snapshot").at(-1);
    flip({ path, offset: statSync(path).size >> 1 });
    expect((await tigerchat("verify", "--data", mirror.folder)).status).toBe(1);
    await mirror.start().ready();
    await mirror.read("general", { stale: true });
    await eventually("the damage to be found", () => mirror.log.includes("setting them aside"));
    await expectWhole();
    await eventually("the audit entry", async () =>
      (await auditOf(a)).some(
        ({ node, action }) => node === mirror.name && action === "damageFound",
      ),
    );

    await mirror.stop();
    wipe(mirror);
    mirror.start();
    await expectWhole();
  }),
  TIMEOUT_MS,
);

test(
  "a mirror that is alone serves what its damage has spared, but not with a partial directory",
  onCluster({ size: 1 }, async (cluster) => {
    const [a] = cluster.nodes;
    const mirror = await cluster.join("mirror");
    const there = apiOf(cluster, mirror);
    const partial = join(mirror.dataFolder, "partial");
    await sendAll(cluster, a, "other", numbered("other", 2000, 1000));
    await sendAll(cluster, a, "general", numbered("m", 5));
    const history = await a.history("general");
    await filled(mirror.start());
    const backUp = (name) =>
      tigerchat("backup", join(cluster.root, name), "--url", mirror.url, "--token", cluster.token);
    expect((await backUp("sound")).status).toBe(0);
    await Promise.all([mirror.stop(), a.stop()]);

    const path = filesOf(mirror, "snapshot").at(-1);
    flip({ path, offset: readFileSync(path).indexOf("<other-1000>") });
    await mirror.start().listening();
    await eventually("the damage to be found", () => mirror.log.includes("keeping them"));
    const lost = await there.call({}, "GET /v1/rooms/other/events?stale=true&after=995&limit=10");
    expect([lost.status, (await backUp("damaged")).status]).toEqual([503, 1]);
    expect(await mirror.history("general", { stale: true })).toEqual(history);
    expect(existsSync(join(mirror.dataFolder, "damaged"))).toBe(false);

    await mirror.stop();
    writeFileSync(partial, "");
    await mirror.start().listening();
    expect((await there.call({}, STALE)).status).toBe(503);
    a.start();
    await eventually("the refill", () => mirror.log.includes("setting them aside"));
    await filled(mirror);
    expect(existsSync(partial)).toBe(false);
    expect(await mirror.history("other", { stale: true })).toHaveLength(2000);
  }),
  TIMEOUT_MS,
);

test(
  "a mirror of an encrypted cluster holds no text in the clear, and checks its keys first",
  onCluster({ size: 1, init: ["--encrypt"] }, async (cluster) => {
    const mirror = await cluster.join("mirror");
    await sendAll(cluster, cluster.nodes[0], "general", numbered("private", 20));
    await filled(mirror.start());
    expect((await mirror.status()).encryption).toEqual({ current_key: 1, keys_in_use: [1] });
    await mirror.stop();
    expect(filesHolding(mirror.folder, "<private-")).toEqual([]);

    await using other = await Cluster.init({ size: 1, init: ["--encrypt"] });
    const keysOf = ({ folder }) => Bun.file(join(folder, "identity/storage.keys"));
    await Bun.write(keysOf(mirror), await keysOf(other.nodes[0]).text());
    expect(await mirror.start().exit()).toBe(1);
    expect(mirror.log).toContain("the wrong key");
    expect(existsSync(join(mirror.dataFolder, "damaged"))).toBe(false);
  }),
  TIMEOUT_MS,
);

test(
  "a history that forks from a mirror's is logged, audited and shown",
  onCluster({ size: 1 }, async (cluster) => {
    const [a] = cluster.nodes;
    const mirror = await cluster.join("mirror");
    await a.send("general", "1", "shared");
    await a.stop();
    const earlier = join(cluster.root, "earlier");
    cpSync(a.dataFolder, earlier, { recursive: true });
    await a.start().ready();
    await a.send("general", "2", "one history");
    await filled(mirror.start());
    await Promise.all([mirror.stop(), a.stop()]);

    // As if the voter's disk had been rolled back to an old image.
    wipe(a);
    cpSync(earlier, a.dataFolder, { recursive: true });
    await a.start().ready();
    await a.send("general", "2", "another");
    mirror.start();
    const isOfRoom = ({ room }) => room === "general";
    const fork = await eventually("the fork", async () =>
      (await mirror.status())?.sync.forks.find(isOfRoom),
    );
    expect(fork).toEqual({ peer: "a", group: 1, room: "general", op: 2 });
    expect(mirror.log).toContain("history differs");
    const { health } = (await a.request("/v1/cluster")).body;
    expect(health).toMatchObject({
      level: "critical",
      summary: expect.stringContaining("histories"),
    });
    const ada = new AdminClient();
    await setAdmin(a, "ada");
    await ada.signIn(a, "ada");
    expect((await ada.open(`${a.url}/admin`)).text).toContain("hold different histories");
    expect((await ada.open(`${a.url}/admin/nodes`)).text).toMatch(/from op 2 on.*Last agreed/s);
    const metrics = await apiOf(cluster, mirror).call({}, "GET /metrics");
    expect(metrics.bytes.toString()).toMatch(/^tigerchat_sync_forks [1-9]/m);
    expect(metrics.bytes.toString()).toMatch(/^sync_messages_rejected_total \d+$/m);
    await eventually("the audit entry", async () =>
      (await auditOf(a)).some(({ action, details }) => action === "forkFound" && isOfRoom(details)),
    );
  }),
  TIMEOUT_MS,
);
