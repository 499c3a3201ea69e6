// Folders that an earlier build wrote must go on opening. tests/fixtures has the script that made them.
import { expect, onTestFinished, test } from "bun:test";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { TIMEOUT_MS } from "./cluster-test.ts";
import { executable, outputOf } from "./executable.ts";
import { freePort } from "./free-port.ts";
import { NodeProcess } from "./node-process.ts";
import { exportOf, report, SMALL_FILES } from "./operator.ts";

async function run(folder) {
  const token = (
    await outputOf(executable(), "token", "--data", folder, "--user", "admin", "--admin")
  ).trim();
  const port = freePort();
  const node = new NodeProcess({
    name: "a",
    folder,
    token,
    address: "127.0.0.1",
    port,
    env: SMALL_FILES,
  });
  onTestFinished(() => node.kill());
  await node.start(["dev", "--port", String(port)]).ready();
  return node;
}

test.each(["format-1-plain", "format-1-encrypted"])(
  "a node opens the stored folder %s, and its backup restores",
  async (name) => {
    const root = mkdtempSync(join(tmpdir(), "tigerchat-stored-"));
    try {
      const stored = readFileSync(new URL(`../fixtures/${name}.tar.zst`, import.meta.url));
      await new Bun.Archive(Bun.zstdDecompressSync(stored)).extract(root);
      const textOf = (file) => readFileSync(join(root, file), "utf8");
      const { groups } = await report("verify", "--data", join(root, "a"));
      expect(groups[1].snapshots).toBe(2);
      expect(groups[1].head).toBeGreaterThan(groups[1].checkpoint);

      const node = await run(join(root, "a"));
      expect(await exportOf(node)).toBe(textOf("export.jsonl"));
      expect((await node.history("general")).map(({ erased }) => erased ?? false)).toEqual([
        false,
        true,
        false,
        true,
        false,
      ]);
      expect((await node.read("short")).body).toMatchObject({ first: 2, head: 2 });
      expect((await node.request("/v1/retention")).body.max_count).toBe(1000);
      // Only the stored hash tables can answer this.
      expect(await node.send("short", "kept", "kept")).toMatchObject({
        status: 200,
        body: { op: 2 },
      });
      await node.kill();

      const keys = name.endsWith("encrypted")
        ? ["--key-file", join(root, "a/identity/storage.keys")]
        : [];
      await report("restore", join(root, "backup"), "--data", join(root, "restored"), ...keys);
      const restored = await run(join(root, "restored"));
      expect(await exportOf(restored)).toBe(textOf("backup.jsonl"));
      await restored.kill();
    } finally {
      rmSync(root, { recursive: true, force: true });
    }
  },
  TIMEOUT_MS,
);
