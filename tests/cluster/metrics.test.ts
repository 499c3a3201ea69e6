import { expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createAuthority, issueCertificate } from "../../net/peer/certificates.ts";
import { auditOf } from "./admin-client.ts";
import { numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster-test.ts";
import { eventually } from "./eventually.ts";
import { outputOf } from "./executable.ts";

const ROOT = join(import.meta.dir, "../..");
const RULES = join(ROOT, "deploy/alerts.yml");

/** Without promtool it is skipped aloud, or fails under CI. */
function promtoolTest(name, body) {
  if (Bun.which("promtool") || process.env.CI) return test(name, body, TIMEOUT_MS);
  console.warn(`Skipping "${name}": it needs promtool.`);
  return test.skip(name, body);
}

async function scrape(node, token) {
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const response = await fetch(`${node.url}/metrics`, { headers, keepalive: false });
  const text = await response.text();
  const samples = text.matchAll(/^([a-z].*) (\S+)$/gm);
  const values = Object.fromEntries([...samples].map(([, name, value]) => [name, Number(value)]));
  return { status: response.status, text, values };
}

test(
  "the metrics follow what happens, and have all that the alerts and the manual name",
  onCluster({}, async (cluster) => {
    const node = await cluster.primary();
    const [peer] = cluster.others(node);
    expect((await scrape(node)).status).toBe(401);
    await sendAll(cluster, node, "general", numbered("m", 40));
    await node.send("general", "k", "one");
    await node.send("general", "k", "another");
    await peer.kill();

    const { values, text } = await eventually("the link to be missed", async () => {
      const seen = await scrape(node, cluster.token);
      return seen.values[`tigerchat_peer_up{peer="${peer.name}"}`] === 0 && seen;
    });
    expect(values).toMatchObject({
      'tigerchat_sends_total{result="stored"}': 41,
      'tigerchat_send_errors_total{code="key_conflict"}': 1,
      'tigerchat_group_is_primary{group="1"}': 1,
      'tigerchat_send_duration_seconds_bucket{le="5"}':
        values.tigerchat_send_duration_seconds_count,
    });
    expect(values.tigerchat_send_duration_seconds_sum).toBeGreaterThan(0);
    expect(values.tigerchat_data_bytes).toBeGreaterThan(0);
    await eventually("the chart to show the sends", async () => {
      const { charts } = (await node.request("/v1/cluster?charts=true")).body;
      return charts.messages_per_second.some(Boolean) && charts.commit_latency_ms.some(Boolean);
    });

    const [rules, manual] = [RULES, join(ROOT, "docs/monitoring.md")].map((path) =>
      readFileSync(path, "utf8"),
    );
    for (const [name] of (rules + manual).matchAll(/\btigerchat_\w+/g))
      expect(text).toContain(name);
    for (const [, name] of text.matchAll(/^# TYPE (\w+)/gm)) expect(manual).toContain(name);
    for (const [, alert] of rules.matchAll(/alert: (\w+)/g)) expect(manual).toContain(alert);
  }),
  TIMEOUT_MS,
);

test(
  "a peer that is refused shows in the audit log and the metrics",
  onCluster({ env: { TIGERCHAT_METRICS_PUBLIC: "true" } }, async (cluster) => {
    const [a, b, c] = cluster.nodes;
    await c.stop();
    // Another authority's certificate is refused whichever end dials.
    const clusterId = crypto.randomUUID();
    const stranger = await issueCertificate(await createAuthority(clusterId), {
      clusterId,
      nodeId: 3,
      name: "c",
    });
    await Bun.write(join(c.folder, "identity", "tls.crt"), stranger.certificatePem);
    await Bun.write(join(c.folder, "identity", "tls.key"), stranger.keyPem);
    c.start();
    const entry = await eventually("the refusal", async () =>
      (await auditOf(a)).find(({ action }) => action === "peerRefused"),
    );
    expect(entry).toMatchObject({ actor: null, details: { reason: "certificate", peer: "c" } });
    const { values } = await scrape(entry.node === "a" ? a : b);
    expect(values['tigerchat_incidents_total{kind="peerRefused"}']).toBeGreaterThan(0);
  }),
  TIMEOUT_MS,
);

promtoolTest(
  "promtool accepts the metrics and the alerts, and each alert fires when it should",
  onCluster({ size: 1 }, async (cluster) => {
    const { text } = await scrape(cluster.nodes[0], cluster.token);
    const lint = Bun.spawnSync(["promtool", "check", "metrics"], { stdin: Buffer.from(text) });
    expect([lint.stderr.toString(), lint.exitCode]).toEqual(["", 0]);
    await outputOf("promtool", "check", "rules", RULES);
    await outputOf("promtool", "test", "rules", join(import.meta.dir, "alerts.test.yml"));
  }),
);
