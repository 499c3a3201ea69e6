import { expect, test } from "bun:test";
import { X509Certificate } from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { auditOf } from "./admin-client.ts";
import { JsonClient } from "./clients.ts";
import { onCluster, TIMEOUT_MS } from "./cluster-test.ts";
import { eventually } from "./eventually.ts";
import { tigerchat } from "./executable.ts";
import { drain, Senders } from "./rolling-restart.ts";

test(
  "a drained node leads nothing, takes no clients, goes on storing, and can resume",
  onCluster({ init: ["--shards", "2"] }, async (cluster) => {
    const first = await cluster.primary();
    const [second, third] = cluster.others(first);
    const command = (...words) => tigerchat("drain", ...words, "--data", second.folder);
    const client = await JsonClient.connect(first.url, cluster.token);

    const hasty = await second.request(`/v1/nodes/${first.name}/drain?timeout_ms=1`, {
      method: "PUT",
    });
    expect(hasty.body.status).toBe("timeout");
    const report = JSON.parse((await command(first.name, "--json")).stdout);
    expect(report).toMatchObject({ node: first.name, status: "drained", pending_ops: 0 });
    expect((await client.closed).code).toBe(1001);
    const readiness = await first.request("/readyz");
    expect([readiness.status, readiness.body.error.message]).toEqual([
      503,
      expect.stringMatching(/drain/),
    ]);
    await expect(JsonClient.connect(first.url, cluster.token)).rejects.toThrow();
    expect((await first.status()).groups.map(({ primary }) => primary)).not.toContain(first.name);

    await drain(second, second);
    expect((await third.status()).groups.map(({ primary }) => primary)).toEqual(
      Array(3).fill(third.name),
    );
    expect((await command(third.name)).stderr).toContain("chat would stop");
    expect((await command("nobody")).stderr).toContain("only a, b, c");
    // Only drained nodes can have acknowledged this.
    expect((await third.send("general", "1", "one")).status).toBe(201);

    await third.kill();
    await eventually("the drained nodes to lead, as no other can", async () => {
      const { groups } = await first.status();
      return groups.every(({ primary }) => primary !== null && primary !== third.name);
    });
    expect((await command(first.name, "--resume")).status).toBe(0);
    await first.ready();
    expect((await first.send("general", "2", "two")).body.op).toBe(2);
    const byAdmins = (await auditOf(first)).filter(({ action }) => action.endsWith("Node"));
    expect(byAdmins.map(({ action, actor, details }) => [action, actor, details.node])).toEqual([
      ["resumeNode", "admin", first.name],
      ["drainNode", "admin", second.name],
      ["drainNode", "admin", first.name],
      ["drainNode", "admin", first.name],
    ]);
  }),
  TIMEOUT_MS,
);

test(
  "certificates are renewed by a rolling restart under load, which fails no send",
  onCluster({}, async (cluster) => {
    const senders = new Senders(cluster, { inFlight: 8, sendsBetween: 50 });
    for (const [index, node] of cluster.nodes.entries()) {
      const file = join(node.folder, "identity", "tls.crt");
      const old = new X509Certificate(readFileSync(file));
      // As a renewal that a crash cut short would leave it.
      if (index === 0) writeFileSync(join(node.folder, "identity", "tls.key"), "");
      const renewal = await tigerchat("renew-certificate", "--data", node.folder, "--json");
      const { expires_at } = JSON.parse(renewal.stdout);
      expect(new X509Certificate(readFileSync(file)).publicKey.equals(old.publicKey)).toBe(false);

      await senders.pauseDuring(async () => {
        // SIGTERM alone must do as well as a drain before it.
        if (index === 1) await drain(node, cluster.others(node)[0]);
        expect(await node.stop()).toBe(0);
      });
      await cluster.start();
      const { report } = (await node.request("/v1/cluster")).body.nodes[index];
      expect(report.certificate_expires_at).toBe(expires_at);
    }
    await senders.stop(cluster.nodes[0]);
    expect(senders.failures).toEqual([]);
  }),
  TIMEOUT_MS,
);
