// The real Dockerfile and docker-compose.yml on a real engine: `npm run test:compose`.
import assert from "node:assert/strict";
import { mkdtempSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { eventually } from "../cluster/eventually.ts";
import { run } from "../cluster/executable.ts";
import { enterSandbox, isInSandbox, missingPrivilege } from "../cluster/sandbox.ts";
import { writeBuildImage } from "./build-image.ts";
import { copyCheckout, runIn } from "./checkout.ts";
import { ENGINE_PROGRAMS, startEngine } from "./engine.ts";

const RUN_TIMEOUT_MS = 1_200_000;
const HEALTH_TIMEOUT_MS = 90_000;
const PORTS = { a: 7400, b: 7410, c: 7420 };
const NODES = Object.keys(PORTS);

if (!isInSandbox()) {
  const missing = missingPrivilege([...ENGINE_PROGRAMS, "docker-compose"]);
  if (missing !== undefined) {
    console.error(`The Compose test did not run: it needs ${missing}.`);
    process.exit(process.env.CI ? 1 : 0);
  }
  const folder = mkdtempSync(join(tmpdir(), "tigerchat-build-image-"));
  process.on("exit", () => rmSync(folder, { recursive: true }));
  await writeBuildImage(folder);
  process.env.BUILD_IMAGE_FOLDER = folder;
  await enterSandbox(RUN_TIMEOUT_MS);
}

const project = join(tmpdir(), "chat");
const inProject = async (...command) => (await runIn(project, ...command)).trim();
const docker = (line, ...rest) => inProject("docker", ...line.split(" "), ...rest);
const compose = (line) => inProject("docker-compose", ...line.split(" "));
const inspect = async (node) =>
  JSON.parse(await docker("inspect", await compose(`ps -q ${node}`)))[0];
const addressOf = async (node) =>
  (await inspect(node)).NetworkSettings.Networks.chat_default.IPAddress;
const volumeOf = (node) => docker("volume inspect --format {{.Mountpoint}}", `chat_${node}`);
const adminLinks = async () => (await compose("logs")).match(/http:\S+\/admin\S+/g) ?? [];

const sent = [];
let token = "";
let passed = 0;

async function step(name, body) {
  await body();
  passed++;
  console.log(`ok  ${name}`);
}

async function call(node, path, init = {}) {
  const headers = { authorization: `Bearer ${token}` };
  const url = `http://127.0.0.1:${PORTS[node]}${path}`;
  const response = await fetch(url, { ...init, headers, keepalive: false });
  assert.ok(response.ok, `${url}: ${await response.clone().text()}`);
  return response.json();
}

async function send(node, body) {
  const init = { method: "POST", body: JSON.stringify({ body }) };
  await call(node, "/v1/rooms/general/messages", init);
  sent.push(body);
}

async function up() {
  await compose("up -d");
  for (const node of NODES) {
    const isHealthy = async () => (await inspect(node)).State.Health.Status === "healthy";
    await eventually(`${node} to be healthy`, isHealthy, HEALTH_TIMEOUT_MS);
  }
}

async function expectHistoryEverywhere() {
  for (const node of NODES) {
    const { events } = await call(node, "/v1/rooms/general/events");
    assert.deepEqual(
      events.map(({ body }) => body),
      sent,
    );
  }
}

async function story() {
  await step("up alone builds the image and starts three healthy nodes", async () => {
    await up();
    token = await compose("exec -T a tigerchat token --data . --user alice --admin");
    await send("a", "first");
    await expectHistoryEverywhere();
  });

  await step("it prints an admin link that opens", async () => {
    const link = await eventually("the admin link", async () => (await adminLinks()).at(0));
    assert.match(link, /^http:\/\/127\.0\.0\.1:74[012]0\//);
    assert.equal((await fetch(link)).status, 200);
    const another = await compose("exec -T a tigerchat admin-link --data .");
    assert.match(another, /http:\/\/127\.0\.0\.1:7400\/admin/);
  });

  await step("nodes are on loopback only, not root, with no shell", async () => {
    for (const node of NODES) {
      const { Config, NetworkSettings } = await inspect(node);
      const published = Object.values(NetworkSettings.Ports).flat().filter(Boolean);
      assert.deepEqual(published, [{ HostIp: "127.0.0.1", HostPort: String(PORTS[node]) }]);
      assert.equal(Config.User, "65532:65532");
    }
    const shell = await run(["docker", "exec", await compose("ps -q a"), "/bin/sh", "-c", "true"]);
    assert.match(shell.stdout + shell.stderr, /no such file/);
  });

  await step("no node's volume holds another's private keys", async () => {
    const volumes = await Promise.all(NODES.map(volumeOf));
    for (const [index, volume] of volumes.entries()) {
      const { Mounts } = await inspect(NODES[index]);
      assert.deepEqual(
        Mounts.map(({ Source }) => Source),
        [volume],
      );
      const files = readdirSync(volume, { recursive: true, withFileTypes: true })
        .filter((entry) => entry.isFile())
        .map((entry) => readFileSync(join(entry.parentPath, entry.name)));
      for (const owner of volumes) {
        for (const name of ["signing.key", "tls.key"]) {
          const key = readFileSync(join(owner, "identity", name));
          const isHeld = files.some((bytes) => bytes.includes(key));
          assert.equal(isHeld, owner === volume, `${name} of ${owner} in ${volume}`);
        }
      }
    }
  });

  const { primary } = (await call("a", "/v1/status")).groups.find(({ id }) => id === 1);
  const oldAddress = await addressOf(primary);
  await step("the primary stops cleanly, and the others take a send", async () => {
    await compose(`stop ${primary}`);
    assert.equal((await inspect(primary)).State.ExitCode, 0);
    await send(primary === "a" ? "b" : "a", "without the primary");
  });

  await step("it comes back on a new address, and counts in a majority", async () => {
    await compose(`rm -f ${primary}`);
    // The engine hands out the lowest free address, so this takes the one that was given up.
    const idle = ["build-image", "node", "-e", "setTimeout(() => {}, 600_000)"];
    await docker("run -d --name squatter --network chat_default", ...idle);
    await up();
    assert.notEqual(await addressOf(primary), oldAddress);
    await docker("rm -f squatter");
    await compose(`kill ${primary === "c" ? "b" : "c"}`);
    await send(primary, "from a new address");
  });

  await step("after down and up, all is there", async () => {
    await compose("down");
    await up();
    await send("c", "after down and up");
    await expectHistoryEverywhere();
  });

  await step("nodes are replaced one at a time, as in an upgrade", async () => {
    await compose("build");
    for (const node of NODES) {
      await compose(`up -d --no-deps --force-recreate ${node}`);
      await compose(`exec -T ${node} tigerchat health --data . --wait 5m`);
      await send(node, `through the new ${node}`);
    }
    assert.match(await compose("exec -T a tigerchat status --data ."), /3 of 3 nodes up/);
  });

  await step("a backup restores into new volumes", async () => {
    await compose("exec -T a tigerchat backup backup --data .");
    await docker("cp", `${await compose("ps -q a")}:/node/backup/.`, "chat-backup");
    await compose("down --volumes");
    await inProject("chown", "-R", "65532", "chat-backup");
    await compose("run --rm init");
    await compose(
      `run --rm -v ${project}/chat-backup:/backup init restore /backup --data /cluster`,
    );
    await up();
    token = await compose("exec -T a tigerchat token --data . --user alice --admin");
    await expectHistoryEverywhere();
  });
}

await copyCheckout(project);
await using _engine = await startEngine(join(tmpdir(), "engine"));
const importImage = "tar -c . | docker import --change 'ENV HOME=/root' - build-image";
await runIn(process.env.BUILD_IMAGE_FOLDER, "sh", "-c", importImage);
process.env.BUILD_IMAGE = "build-image";
try {
  await story();
  console.log(`The image is ${await docker("images --format {{.Size}} chat_a")}.`);
  console.log(`${passed} passed, 0 failed`);
} catch (error) {
  console.error(await compose("logs --no-color --tail 100"), "\n", error);
  console.log(`${passed} passed, 1 failed`);
  process.exitCode = 1;
} finally {
  await compose("down --timeout 1");
}
