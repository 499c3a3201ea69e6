// The commands that containers and services lean on.
import { expect, test } from "bun:test";
import { appendFileSync, existsSync, readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { onCluster, TIMEOUT_MS } from "../cluster/cluster-test.ts";
import { tigerchat } from "../cluster/executable.ts";

test(
  "health speaks of the folder's own node, and can wait for it",
  onCluster({ isStopped: true }, async ({ nodes: [a, b, c] }) => {
    const health = (node, ...words) => tigerchat("health", "--data", node.folder, ...words);
    await a.start().listening();
    const alone = await health(a, "--wait", "0.2s");
    expect(alone.status).toBe(1);
    expect(alone.stderr).toMatch(/node a is not ready: group 0/);

    const waiting = [a, b, c].map((node) => health(node, "--wait", "30s"));
    for (const node of [b, c]) node.start();
    expect((await Promise.all(waiting)).map(({ status }) => status)).toEqual([0, 0, 0]);

    await c.kill();
    const stopped = await health(c);
    expect(stopped.status).toBe(1);
    expect(stopped.stderr).toContain(`no node answers at ${c.url}`);
  }),
  TIMEOUT_MS,
);

test(
  "health reaches a node that serves TLS under another name",
  onCluster({ size: 1, isStopped: true }, async ({ nodes: [node] }) => {
    const tls = 'tls_certificate_file = "identity/tls.crt"\ntls_key_file = "identity/tls.key"';
    appendFileSync(join(node.folder, "tigerchat.toml"), `\n[http]\n${tls}\n`);
    node.start();
    expect((await tigerchat("health", "--data", node.folder, "--wait", "30s")).status).toBe(0);
  }),
  TIMEOUT_MS,
);

test(
  "init --if-absent keeps a cluster, and gives a lost node no new keys",
  onCluster({ isStopped: true }, async ({ nodes: [a, , c] }) => {
    const nodes = ["a", "b", "c"].flatMap((name) => ["--node", `${name}=${name}`]);
    const key = () => readFileSync(join(a.folder, "identity/signing.key"), "utf8");
    const before = key();
    rmSync(c.folder, { recursive: true });

    const again = await tigerchat("init", dirname(a.folder), "--if-absent", ...nodes);
    expect(again.status).toBe(0);
    expect(again.stderr).toStartWith("Node c is missing");
    expect([key(), existsSync(c.folder)]).toEqual([before, false]);

    const fresh = join(dirname(a.folder), "fresh");
    await tigerchat("init", fresh, "--if-absent", ...nodes);
    expect(existsSync(join(fresh, "c/tigerchat.toml"))).toBe(true);
  }),
  TIMEOUT_MS,
);
