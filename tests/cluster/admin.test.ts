import { expect, test } from "bun:test";
import { AdminClient, auditOf, PASSWORD, printedLink, setAdmin } from "./admin-client.ts";
import { onCluster, TIMEOUT_MS } from "./cluster-test.ts";
import { eventually } from "./eventually.ts";
import { tigerchat } from "./executable.ts";

const OPERATIONS = [
  ...["admins", "admins/ada", "admin-links", "audit", "cluster", "local-backup", "nodes/ada/drain"],
  ...["online", "room-search", "settings", "tokens", "users/ada/rooms"],
].map((path) => `/v1/${path}`);
const SECRET = "a-long-secret-that-nobody-may-see";

test(
  "links work once, and sessions work on every node until they are ended",
  onCluster({}, async (cluster) => {
    const [a, b, c] = cluster.nodes;
    const [link, spareLink] = await Promise.all([printedLink(a), printedLink(b)]);
    const onNode = (node) => link.replace(a.url, node.url);
    const visitors = cluster.nodes.map(() => new AdminClient());
    const [visitor] = visitors;
    expect((await visitor.open(`${a.url}/admin/sign-in`)).text).toContain("no admin yet");
    for (const node of cluster.nodes) {
      expect((await visitor.open(onNode(node))).text).toContain("Create the first admin");
    }
    const weak = await visitor.open(link, { name: "ada", password: "short" });
    expect(weak.text).toContain("this one has 5");

    const tries = await Promise.all(
      cluster.nodes.map((node, at) =>
        visitors[at].open(onNode(node), { name: `Racer${at}`, password: PASSWORD }),
      ),
    );
    const winner = tries.findIndex(({ status }) => status === 303);
    const [first, name] = [visitors[winner], `racer${winner}`];
    expect((await a.request("/v1/admins")).body.admins).toMatchObject([{ name }]);
    expect(tries[winner].setCookie).toMatch(/Path=\/admin; HttpOnly; SameSite=Lax$/);
    for (const url of [link, spareLink]) {
      expect((await new AdminClient().open(url)).text).toContain("no longer works");
    }
    for (const node of cluster.nodes) expect(await first.isSignedIn(node)).toBe(true);

    const second = new AdminClient();
    await second.signIn(c, name);
    const { cookie } = first;
    await first.open(`${a.url}/admin/sign-out`, {});
    first.cookie = cookie;
    expect([await first.isSignedIn(b), await second.isSignedIn(b)]).toEqual([false, true]);

    const reset = (await tigerchat("admin-link", "--data", c.folder)).stdout.trim();
    await first.open(reset, { name, password: "another long password" });
    expect([await first.isSignedIn(a), await second.isSignedIn(a)]).toEqual([true, false]);
    await b.request(`/v1/admins/${name}`, { method: "DELETE" });
    expect(await first.isSignedIn(c)).toBe(false);

    const brief = await tigerchat("admin-link", "--data", a.folder, "--ttl", "1s");
    await eventually("the link to expire", async () =>
      (await visitor.open(brief.stdout.trim())).text.includes("no longer works"),
    );
  }),
  TIMEOUT_MS,
);

test(
  "the page and its API refuse forgeries, guesses and ordinary users, and keep secrets",
  onCluster(
    {
      size: 1,
      env: { TIGERCHAT_ADMIN_URL: "https://chat.example", TIGERCHAT_AUTH_HMAC_SECRET: SECRET },
    },
    async (cluster) => {
      const [node] = cluster.nodes;
      const page = `${node.url}/admin`;
      expect(await printedLink(node)).toStartWith("https://chat.example/admin/link/");
      await setAdmin(node, "ada");
      const ada = new AdminClient();
      const signIn = { name: "ada", password: PASSWORD };
      const foreign = await ada.open(`${page}/sign-in`, signIn, {
        origin: "https://other.example",
      });
      expect([foreign.status, foreign.setCookie]).toEqual([403, undefined]);
      const proxied = await ada.open(`${page}/sign-in?next=//other.example`, signIn, {
        origin: "https://chat.example",
      });
      expect(proxied.setCookie).toContain("Secure");
      expect(proxied.headers.get("location")).toBe("/admin");

      const settings = await ada.open(`${page}/settings`);
      expect(settings.text).toContain("auth.hmac_secret");
      expect(settings.text).not.toContain(SECRET);
      expect(settings.headers.get("content-security-policy")).toStartWith("default-src 'none'");
      expect(settings.headers.get("access-control-allow-origin")).toBeNull();

      const invite = (form, headers) =>
        ada.open(`${page}/admins`, { act: "invite", ...form }, headers);
      expect((await invite({})).text).toContain("/admin/link/");
      expect((await invite({ csrf: "" })).status).toBe(403);
      expect((await invite({}, { "sec-fetch-site": "same-site" })).status).toBe(403);
      expect((await invite({ filler: "x".repeat(70_000) })).status).toBe(413);
      expect((await invite({ act: "constructor" })).text).toContain("no such action");

      const forger = new AdminClient();
      forger.cookie = ada.cookie.replace(/\.\d+\./, ".9999999999999.");
      expect(await forger.isSignedIn(node)).toBe(false);
      const guesses = [];
      for (let count = 0; count < 5; count++)
        guesses.push(await forger.signIn(node, "ada", "wrong"));
      guesses.push(await forger.signIn(node, "ada"));
      expect(guesses.map(({ status }) => status)).toEqual([200, 200, 200, 200, 200, 429]);
      expect(await forger.isSignedIn(node)).toBe(false);

      const headers = { authorization: `Bearer ${await cluster.tokenFor("alice", "*")}` };
      const { paths } = (await node.request("/v1/openapi.json")).body;
      const routes = Object.entries(paths).flatMap(([path, methods]) =>
        Object.entries(methods)
          .filter(([, { description }]) => description.includes("admin token"))
          .map(([method]) => [method.toUpperCase(), path.replace(/{\w+}/g, "ada")]),
      );
      expect(routes.map(([, path]) => path)).toEqual(expect.arrayContaining(OPERATIONS));
      for (const [method, path] of routes) {
        expect([path, (await node.request(path, { method, headers })).status]).toEqual([path, 403]);
      }
      const refusal = await tigerchat("drain", "a", "--data", node.folder);
      expect([refusal.status, refusal.stderr]).toEqual([1, expect.stringContaining("would stop")]);
      expect(JSON.stringify(await auditOf(node)) + node.log).not.toContain(PASSWORD);
    },
  ),
  TIMEOUT_MS,
);

test(
  "with no majority the page opens, signs in and explains, and its audit entries come later",
  onCluster(
    { init: ["--encrypt"], env: { TIGERCHAT_STORAGE_SNAPSHOT_OPS: "10" } },
    async (cluster) => {
      const [a, b, c] = cluster.nodes;
      await setAdmin(a, "ada");
      const [early, late] = [new AdminClient(), new AdminClient()];
      await early.signIn(b, "ada");
      // A backup puts everything in snapshots, so that the restart replays no log.
      await a.request("/v1/local-backup", { method: "POST" });
      await eventually("the backup", async () => (await a.request("/v1/local-backup")).body.latest);
      await cluster.kill();
      await a.start().listening();

      expect((await early.open(`${a.url}/admin`)).text).toContain("can't reach nodes b and c");
      expect((await late.signIn(a, "ada")).status).toBe(303);
      for (const path of [
        "nodes",
        "rooms",
        "room?room=x",
        "users",
        "webhooks",
        "audit",
        "admins",
      ]) {
        const { text } = await late.open(`${a.url}/admin/${path}`);
        expect([path, /can't be shown/.test(text), /its own copy/.test(text)]).toEqual([
          path,
          false,
          true,
        ]);
      }
      const form = { act: "issueToken", user: "x", rights: "admin", ttl: "60" };
      expect((await late.open(`${a.url}/admin/users`, form)).text).toContain("Nothing was changed");
      const { cookie } = late;
      await late.open(`${a.url}/admin/sign-out`, {});
      late.cookie = cookie;
      expect(await late.isSignedIn(a)).toBe(false);

      await cluster.start();
      const entries = await eventually("the sign-out's entry", async () => {
        const entries = await auditOf(c);
        return entries.some(({ action }) => action === "signOut") && entries;
      });
      const signIns = entries.filter(({ action }) => action === "signIn");
      expect(signIns.map(({ node, actor }) => [node, actor])).toEqual([
        ["a", "admin:ada"],
        ["b", "admin:ada"],
      ]);
      expect(entries.map(({ action }) => action)).toContain("viewChange");
      await eventually("the sign-out to spread", async () => !(await late.isSignedIn(c)));
      expect(await early.isSignedIn(c)).toBe(true);
      expect(a.log).not.toContain("/admin/link/");
    },
  ),
  TIMEOUT_MS,
);
