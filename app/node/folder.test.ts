import { afterEach, beforeEach, expect, test } from "bun:test";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseAddress } from "./address.ts";
import { openFolder } from "./folder.ts";
import { createCluster, saveClientPort } from "./folder-writer.ts";
import { lockFolder } from "./lock.ts";

let root = "";
const at = (...parts) => join(root, ...parts);

beforeEach(() => {
  root = fs.mkdtempSync(join(tmpdir(), "tigerchat-folder-"));
});
afterEach(() => fs.rmSync(root, { recursive: true }));

function found(dir, groupCount = 1) {
  const nodes = ["a=127.0.0.1:7400", "b=10.0.0.2", "c=[::1]:7420"].map(parseAddress);
  return createCluster(
    nodes.map((node) => ({ ...node, path: at(dir, node.name) })),
    groupCount,
  );
}

test("founded folders agree on the roster, keep their own keys, and can be moved", async () => {
  const clusterId = await found("one", 4);
  fs.renameSync(at("one/b"), at("moved"));
  const [a, b] = [openFolder(at("one/a"), {}), openFolder(at("moved"), {})];

  expect(b.identity).toMatchObject({ clusterId, nodeId: 2, tokenKey: a.identity.tokenKey });
  expect(b.identity.signingSeed).not.toEqual(a.identity.signingSeed);
  expect(b.identity.roster.groups.map((group) => group.members.join(""))).toEqual([
    "123",
    "123",
    "231",
    "312",
    "123",
  ]);
  expect(b.peers).toMatchObject([
    { id: 1, name: "a", host: "127.0.0.1", port: 7401, publicKey: a.self.publicKey },
    { id: 3, name: "c", host: "::1", port: 7421, url: "http://[::1]:7420" },
  ]);
  expect([a.listenHost, b.listenHost]).toEqual(["127.0.0.1", "0.0.0.0"]);
  const modes = fs
    .readdirSync(at("moved/identity"))
    .map((name) => fs.statSync(at("moved/identity", name)).mode & 0o777);
  expect(new Set(modes)).toEqual(new Set([0o600]));
});

test("founding never overwrites, and writes no folder if one is taken", async () => {
  fs.mkdirSync(at("one/c/data"), { recursive: true });
  await expect(found("one")).rejects.toThrow("already exists");
  expect(fs.readdirSync(at("one"))).toEqual(["c"]);
});

test("a failure midway takes back the folders already written", async () => {
  fs.mkdirSync(at("one"));
  fs.symlinkSync(at("nowhere"), at("one/c"));
  await expect(found("one")).rejects.toThrow("cannot write");
  expect(fs.readdirSync(at("one"))).toEqual(["c"]);
});

test("parts that don't belong together are named", async () => {
  await found("one");
  await found("two");
  const open =
    (name, env = {}) =>
    () =>
      openFolder(at("one", name), env);
  expect(open(".")).toThrow("it has no tigerchat.toml");
  expect(open("a", { TIGERCHAT_CLUSTER_NODES: "a=x,b=y" })).toThrow("no address for node c");
  expect(open("a", { TIGERCHAT_CLUSTER_NODES: "z=x" })).toThrow("unknown node, z");

  fs.copyFileSync(at("two/a/tigerchat.toml"), at("one/a/tigerchat.toml"));
  expect(open("a")).toThrow("is from another cluster");
  fs.copyFileSync(at("two/b/identity/signing.key"), at("one/b/identity/signing.key"));
  expect(open("b")).toThrow("signing.key does not belong with");
  fs.truncateSync(at("one/c/identity/tls.crt"), 100);
  expect(open("c")).toThrow("tls.crt: it is damaged");
});

test("a saved port is there at the next opening", async () => {
  await found("one");
  saveClientPort(openFolder(at("one/a"), {}), 7500);
  expect(openFolder(at("one/a"), {}).self.url).toBe("http://127.0.0.1:7500");
});

test("a folder has one holder, and killing that process frees it", async () => {
  const holds = `import { lockFolder } from ${JSON.stringify(join(import.meta.dir, "lock.ts"))};
    lockFolder(${JSON.stringify(root)}); console.log("held"); await Bun.stdin.text();`;
  const holder = Bun.spawn([process.execPath, "-e", holds], { stdin: "pipe" });
  try {
    await holder.stdout.getReader().read();
    expect(() => lockFolder(root)).toThrow("is in use by another TigerChat process");
  } finally {
    holder.kill("SIGKILL");
    await holder.exited;
  }
  lockFolder(root).release();
  lockFolder(root).release();
});
