// Who is let into a cluster, and who is not.
import { expect, test } from "bun:test";
import { cpSync, existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { openFolder } from "../../app/node/folder.ts";
import { Command } from "../../net/frame.ts";
import { parseUuid } from "../../net/ids.ts";
import { signerFromSeed } from "../../net/signing.ts";
import { onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { eventually } from "./eventually.ts";
import { tigerchat } from "./executable.ts";
import { freePort } from "./free-port.ts";
import { RoguePeer } from "./rogue-peer.ts";

function audited(node, action, detail) {
  return eventually(`${action} in the audit log`, async () => {
    const { entries } = (await node.request("/v1/audit?limit=1000")).body;
    return entries.find(
      (entry) => entry.action === action && JSON.stringify(entry).includes(detail),
    );
  });
}

async function incidents(cluster, node, kind) {
  const headers = { authorization: `Bearer ${cluster.token}` };
  const text = await (await fetch(`${node.url}/metrics`, { headers })).text();
  return Number(new RegExp(`incidents_total\\{kind="${kind}"\\} (\\d+)`).exec(text)?.[1] ?? 0);
}

test(
  "a code works once, and only in time; an interrupted join is repeated",
  onCluster({}, async (cluster) => {
    const [a] = cluster.nodes;
    const invite = async (...words) =>
      (await cluster.run("invite", "--role", "edge", ...words)).trim();
    const tryJoin = (code, folder, node, ...words) =>
      tigerchat("join", code, "--data", join(cluster.root, folder), "--node", node, ...words);
    const refusal = (cause) => ({ status: 1, stderr: expect.stringContaining(cause) });
    const brief = JSON.parse(await invite("--ttl", "1s", "--json"));
    const code = await invite();
    const port = freePort();
    const [d, e] = [`d=127.0.0.1:${port}`, `e=127.0.0.1:${freePort()}`];

    expect(await tryJoin(code.slice(0, -9), "d", d)).toMatchObject(refusal("cut short"));
    expect(await tryJoin(code, "d", `B=127.0.0.1:${port}`)).toMatchObject(
      refusal("node b already"),
    );
    expect(await tryJoin(code, "d", `d=127.0.0.1:${a.port}`)).toMatchObject(refusal("both use"));
    expect(await tryJoin(code, "a", d)).toMatchObject(refusal("is in use"));

    // The cluster takes the node in, and its answer is lost on the way.
    let overheard = "";
    using relay = Bun.serve({
      hostname: "127.0.0.1",
      port: 0,
      async fetch(request) {
        const body = await request.text();
        overheard =
          body + (await (await fetch(`${a.url}/v1/join`, { method: "POST", body })).text());
        return Response.json({ error: { code: "invalid", message: "lost" } }, { status: 400 });
      },
    });
    expect(await tryJoin(code, "d", d, "--url", relay.url.href)).toMatchObject(refusal("lost"));
    expect(overheard).toContain('"welcome"');
    expect(overheard).not.toContain(
      readFileSync(join(a.folder, "identity/token.key"), "utf8").trim(),
    );

    expect(await tryJoin(code, "e", e)).toMatchObject(refusal("has been used"));
    expect(existsSync(join(cluster.root, "e"))).toBe(false);
    const edge = await cluster.joinWith(code, "d", undefined, port);
    await cluster.start();
    await sendAll(cluster, edge, "general", ["hello"]);

    await eventually("the code to expire", () => Date.now() > Date.parse(brief.expires_at));
    expect(await tryJoin(brief.code, "e", e)).toMatchObject(refusal("expired"));
    await audited(a, "joinRefused", "has been used");
    await audited(a, "joinRefused", "expired");
    expect(await incidents(cluster, a, "joinRefused")).toBe(4);
    expect((await a.status()).nodes.map(({ name }) => name)).toEqual(["a", "b", "c", "d"]);
  }),
  TIMEOUT_MS,
);

test(
  "an edge that votes is refused, and so is a retired node",
  onCluster({}, async (cluster) => {
    const edge = await cluster.join("edge");
    const primary = await cluster.primary();
    const { view } = (await primary.status()).groups[1];
    const { identity, self } = openFolder(edge.folder, {});
    const voter = new RoguePeer({
      clusterId: parseUuid(identity.clusterId),
      self: {
        id: self.id,
        signer: signerFromSeed(identity.signingSeed),
        tls: { ...identity.tls, caPem: identity.authority.certificatePem },
      },
      target: openFolder(primary.folder, {}).self,
    });
    expect(await voter.link()).toBe(true);
    const votes = [Command.startViewChange, Command.doViewChange, Command.prepareOk];
    for (const command of votes) voter.send(voter.forge({ command, group: 1, view: view + 100 }));
    await audited(primary, "outsiderRefused", '"peer":"d"');
    await eventually(
      "each vote to be counted",
      async () => (await incidents(cluster, primary, "outsiderRefused")) === votes.length,
    );
    expect((await primary.status()).groups[1].view).toBeLessThan(view + 100);
    voter.close();

    await cluster.start();
    expect((await cluster.attempt("retire", "--node", "a")).stderr).toContain("control group");
    expect((await cluster.attempt("form-group", "a", "b", "d")).stderr).toContain("no replica");
    const unaware = join(cluster.root, "unaware");
    cpSync(join(edge.folder, "identity"), unaware, { recursive: true });
    await cluster.run("retire", "--node", "d");
    cluster.forget(edge);
    expect((await edge.request("/readyz")).status).toBe(503);

    await edge.stop();
    cpSync(unaware, join(edge.folder, "identity"), { recursive: true });
    await edge.start().listening();
    await audited(primary, "peerRefused", "node 4 is not a peer");
    expect((await edge.request("/readyz")).status).toBe(503);
    expect((await primary.status()).nodes.map(({ name }) => name)).toEqual(["a", "b", "c"]);

    // A group on nodes that are running opens with no restart.
    await cluster.run("form-group", "c", "a", "b");
    await sendAll(cluster, primary, "general", ["moving"]);
    expect(await cluster.run("migrate", "--room", "general", "--to", "2")).toContain(
      "from group 1 to group 2",
    );
    expect(await primary.history("general")).toMatchObject([{ op: 1, body: "moving" }]);
  }),
  TIMEOUT_MS,
);
