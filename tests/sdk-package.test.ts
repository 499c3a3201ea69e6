// The SDK as a user gets it: built, under `node_modules`, and imported by the package's name.
import { afterAll, beforeAll, expect, test } from "bun:test";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { buildClient } from "../scripts/build-client.ts";
import { onCluster, TIMEOUT_MS } from "./cluster/cluster-test.ts";
import { eventually } from "./cluster/eventually.ts";
import { run, spawnChild } from "./cluster/executable.ts";

const ROOT = join(import.meta.dir, "..");
const project = fs.mkdtempSync(join(tmpdir(), "tigerchat-sdk-"));

function write(name, text) {
  fs.writeFileSync(join(project, name), text);
  return join(project, name);
}

/** The first block of TypeScript in each of these pages that imports the SDK. */
const examples = ["README.md", "docs/sdk.md"].flatMap((page) => {
  const blocks = fs.readFileSync(join(ROOT, page), "utf8").matchAll(/^```ts\n(.*?)^```/gms);
  const code = [...blocks].find(([, text]) => text.includes('"tigerchat/client"'))?.[1];
  return code ? [{ page, code }] : [];
});

beforeAll(async () => {
  const installed = join(project, "node_modules/tigerchat");
  await buildClient(join(installed, "dist/client"));
  fs.copyFileSync(join(ROOT, "package.json"), join(installed, "package.json"));
  fs.symlinkSync(join(ROOT, "node_modules/@noble"), join(project, "node_modules/@noble"));
}, TIMEOUT_MS);

afterAll(() => fs.rmSync(project, { recursive: true }));

test("without its verifier it is under 10 kB gzipped, and holds only client code", async () => {
  const entrypoints = [write("all.js", 'export * from "tigerchat/client";')];
  const { outputs, metafile } = await Bun.build({ entrypoints, minify: true, metafile: true });
  expect(Bun.gzipSync(await outputs[0].text()).length).toBeWithin(1000, 10_000);
  const inputs = Object.keys(metafile.inputs);
  expect(inputs.filter((path) => !path.includes("tigerchat/dist/client/"))).toHaveLength(1);
  expect(await outputs[0].text()).not.toMatch(/\bBun\.|\bnode:|\bprocess\./);
});

test(
  "the examples run in Bun and in Node",
  onCluster({ size: 1 }, async (cluster) => {
    const [node] = cluster.nodes;
    expect(examples.map(({ page }) => page)).toContain("docs/sdk.md");
    const runtimes = [[process.execPath], ["node", "--experimental-websocket"]];
    let runs = 0;
    for (const { code } of examples) {
      const script = write("example.mjs", code.replaceAll("http://localhost:7400", node.url));
      for (const runtime of runtimes) {
        const user = `user-${++runs}`;
        const env = { TIGERCHAT_TOKEN: await cluster.tokenFor(user, "general") };
        const logPath = write(`${user}.log`, "");
        const output = fs.openSync(logPath, "a");
        await using child = spawnChild([...runtime, script], { output, env });
        fs.closeSync(output);
        await eventually(`${runtime[0]} to print what it sent`, async () => {
          const printed = fs.readFileSync(logPath, "utf8");
          if (child.exitCode) throw new Error(printed);
          const sent = (await node.history("general")).filter(({ author }) => author === user);
          return sent.length > 0 && sent.every(({ body }) => printed.includes(`${user}: ${body}`));
        });
      }
    }
  }),
  TIMEOUT_MS,
);

test(
  "in Node it asks for a WebSocket if there is none, verifies, and lets the program end",
  onCluster({ size: 1 }, async (cluster) => {
    const script = write(
      "program.mjs",
      `import { TigerChat, TigerChatError } from "tigerchat/client";
      import { verifyRoom, verifySnapshot } from "tigerchat/client/verify";
      const { WebSocket } = globalThis;
      delete globalThis.WebSocket;
      const options = { urls: "${cluster.nodes[0].url}", getToken: () => "${cluster.token}" };
      try { new TigerChat(options); } catch (error) { console.log(error.message); }
      const chat = new TigerChat({ ...options, WebSocket });
      await chat.room("general").send("hello");
      console.log((await verifyRoom(chat.room("general"))).op);
      await verifySnapshot(new Uint8Array(1), []).catch((e) => console.log(e instanceof TigerChatError));
      chat.close();`,
    );
    const { status, stdout, stderr } = await run(["node", "--experimental-websocket", script]);
    expect(status, stderr).toBe(0);
    expect(stdout).toMatch(/^this runtime has no WebSocket.*\n1\ntrue\n$/);
  }),
  TIMEOUT_MS,
);

test(
  "its types accept the examples, and refuse a mistake",
  async () => {
    const sources = examples.map(({ code }, index) => write(`example-${index}.mts`, code));
    const uses = `import type { Room } from "tigerchat/client";
      import { verifyRoom } from "tigerchat/client/verify";
      declare global { const process: { env: Record<string, string | undefined> } }
      export const wrong = async (room: Room) => room.send((await verifyRoom(room)).op);`;
    const compilerOptions = { strict: true, noEmit: true, module: "nodenext", types: [] };
    const files = [...sources, write("uses.mts", uses)];
    const config = write("tsconfig.json", JSON.stringify({ compilerOptions, files }));
    const { stdout } = await run([join(ROOT, "node_modules/.bin/tsc"), "-p", config]);
    expect(stdout.trim().split("\n")).toEqual([expect.stringMatching(/uses.mts\(4.*TS2345/)]);
  },
  TIMEOUT_MS,
);
