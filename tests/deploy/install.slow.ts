// Each way of getting TigerChat does the main job outside the checkout: `npm run test:deploy`.
import { afterAll, beforeAll, expect, test } from "bun:test";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { executable, run, spawnChild } from "../cluster/executable.ts";
import { freePort } from "../cluster/free-port.ts";
import { copyCheckout, ROOT, runIn, SLOW_STEP_MS } from "./checkout.ts";

const scratch = fs.mkdtempSync(join(tmpdir(), "tigerchat-install-"));
const checkout = join(scratch, "checkout");
const userPath = process.env.PATH.split(":").filter((folder) => !folder.includes("node_modules"));
// A user's machine has no Bun, and none of the settings that `npm run` hands down.
const AS_USER = [
  "env",
  ...Object.keys(process.env).flatMap((name) => (/^npm_[a-z]/.test(name) ? ["-u", name] : [])),
  `PATH=${userPath.join(":")}`,
];

beforeAll(() => copyCheckout(checkout), SLOW_STEP_MS);
afterAll(() => fs.rmSync(scratch, { recursive: true }), SLOW_STEP_MS);

function newFolder(name, files = {}) {
  const folder = join(scratch, name);
  fs.mkdirSync(folder);
  for (const [file, text] of Object.entries(files)) fs.writeFileSync(join(folder, file), text);
  return folder;
}

/** Sends, kills the node, starts it again, reads the message back, and stops it. */
async function expectMainJob(folder, command, whileRunning = async (_url, _token) => {}) {
  const words = (line) => ["env", "-C", folder, ...AS_USER, command, ...line.split(" ")];
  const tigerchat = async (line) => (await runIn(folder, ...words(line))).trim();
  const address = `127.0.0.1:${freePort()}`;
  await tigerchat(`init . --node solo=${address}`);
  const start = () => spawnChild(words("start --data solo"), { output: "pipe" });

  await using killed = start();
  await tigerchat("health --data solo --wait 60s");
  await tigerchat("send general hello --data solo");
  killed.kill("SIGKILL");
  await killed.exited;
  // It would still answer if the signal had ended only a launcher.
  expect((await run(words("health --data solo"))).status).toBe(1);

  await using node = start();
  await tigerchat("health --data solo --wait 60s");
  expect(JSON.parse(await tigerchat("export --data solo")).body).toBe("hello");
  const token = await tigerchat("token --data solo --user alice --rooms general");
  await whileRunning(`http://${address}`, token);
  node.kill("SIGTERM");
  expect(await node.exited).toBe(0);
  expect((await run(words("no-such-command"))).status).toBe(2);
}

const APP = `import { TigerChat } from "tigerchat/client";
const chat = new TigerChat({ urls: [process.argv[2]], getToken: () => process.argv[3] });
console.log((await chat.room("general").send("from the SDK")).op.toFixed());
chat.close();`;

async function expectInstalled(name, source, ...flags) {
  const compilerOptions = { strict: true, noEmit: true, module: "nodenext", types: [] };
  const folder = newFolder(name, {
    "package.json": '{"type": "module"}',
    "app.js": APP,
    "typed.ts": `declare const process: { argv: string[] };\n${APP}`,
    "tsconfig.json": JSON.stringify({ compilerOptions, files: ["typed.ts"] }),
  });
  await runIn(folder, ...AS_USER, "npm", "install", "--prefer-offline", ...flags, source);
  await runIn(folder, join(ROOT, "node_modules/.bin/tsc"));
  await Bun.build({ entrypoints: [join(folder, "app.js")], outdir: join(folder, "bundled") });

  // Each would stop the node, if it were read.
  fs.writeFileSync(join(folder, ".env"), "TIGERCHAT_LOG_LEVEL=wrong");
  fs.writeFileSync(join(folder, "bunfig.toml"), 'preload = ["./absent.js"]');
  await expectMainJob(folder, "node_modules/.bin/tigerchat", async (url, token) => {
    const node = ["node", "--experimental-websocket"];
    expect(await runIn(folder, ...node, "app.js", url, token)).toBe("2\n");
    expect(await runIn(folder, ...node, "bundled/app.js", url, token)).toBe("3\n");
  });
}

test(
  "the executable, alone in an empty folder",
  async () => {
    const folder = newFolder("executable");
    fs.copyFileSync(executable(), join(folder, "tigerchat"));
    await expectMainJob(folder, "./tigerchat");
  },
  SLOW_STEP_MS,
);

test(
  "an install from a git URL",
  () => expectInstalled("git", `git+file://${checkout}`),
  SLOW_STEP_MS,
);

test(
  "the packed tarball: in a project with no install scripts, and globally",
  async () => {
    const packed = await runIn(checkout, ...AS_USER, "npm", "pack", "--pack-destination", scratch);
    const tarball = join(scratch, packed.trim().split("\n").at(-1));
    fs.rmSync(join(checkout, "node_modules"), { recursive: true });
    await expectInstalled("tarball", tarball, "--ignore-scripts");

    const prefix = newFolder("a prefix");
    await runIn(prefix, ...AS_USER, "npm", "install", "--global", "--prefix", prefix, tarball);
    await expectMainJob(newFolder("global"), join(prefix, "bin/tigerchat"));
  },
  SLOW_STEP_MS,
);
