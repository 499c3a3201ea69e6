// An edge on a free loopback port: over a `MemoryChat`, whose faults a test steers, or a real node.
import { onTestFinished } from "bun:test";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { issueToken } from "../app/edge/auth/issue-token.ts";
import { Edge } from "../app/edge/server.ts";
import { authSettings, httpSettings, limitSettings } from "../app/edge/settings.ts";
import { openFolder } from "../app/node/folder.ts";
import { createCluster } from "../app/node/folder-writer.ts";
import { startNode } from "../app/node/node.ts";
import { authorNamed, roomNamed } from "../net/ids.ts";
import { apiAt } from "./cluster/api.ts";
import { freePort } from "./cluster/free-port.ts";
import { MemoryChat } from "./memory-chat.ts";
import { ServicesFixture } from "./services-fixture.ts";

export const ADMIN = { user: "root", admin: true };
export const ALICE = { user: "alice", rooms: ["general", "team-*"] };

let idleServices: ServicesFixture | undefined;

/** An empty directory and live state whose simulated clock stands still, so they stay trusted. */
export function idleFeatures() {
  idleServices ??= new ServicesFixture();
  const { directory, live } = idleServices.node(1);
  return { directory, live };
}

function recordingLogger() {
  const logged = [];
  const log = (...entry) => logged.push(entry);
  return { logged, logger: { debug: log, info: log, warn: log, error: log } };
}

function tokensFrom(tokenKey) {
  return (claims) => issueToken(tokenKey, { ttlSeconds: 600, ...claims });
}

/** It stops when the test ends. Further options are the edge's. */
export async function testEdge({ auth = {}, limits = {}, http = {}, port = 0, ...options } = {}) {
  const chat = new MemoryChat();
  const tokenKey = crypto.getRandomValues(new Uint8Array(32));
  const { logged, logger } = recordingLogger();
  const edge = new Edge({
    ...idleFeatures(),
    ...options,
    chat,
    host: "127.0.0.1",
    port,
    tokenKey,
    logger,
    settings: {
      auth: authSettings.parse(auth),
      limits: limitSettings.parse(limits),
      http: httpSettings.parse(http),
    },
  });
  const api = apiAt(`http://127.0.0.1:${edge.port}`, tokensFrom(tokenKey));
  onTestFinished(() => {
    api.close();
    return edge.stop();
  });
  let sequence = 0n;

  return {
    ...api,
    chat,
    edge,
    logged,

    /** Commits `count` messages, as if through another node. */
    fill(name, count, body = "filler") {
      const draft = { room: roomNamed(name), author: authorNamed("bot"), flags: 0, body };
      for (let i = 0; i < count; i++) {
        const id = crypto.getRandomValues(new Uint8Array(16));
        chat.send({ ...draft, id, sequence: ++sequence }, () => {});
      }
    },
  };
}

/** A whole one-node cluster in this process, with settings from `env`. The caller stops it. */
export async function startTestNode(env = {}) {
  const path = mkdtempSync(join(tmpdir(), "tigerchat-node-"));
  const remove = () => rmSync(path, { recursive: true, force: true });
  try {
    await createCluster([{ name: "a", host: "127.0.0.1", port: freePort(), path }], 2);
    const folder = openFolder(path, { TIGERCHAT_STORAGE_SEGMENT_BYTES: `${2 ** 21}`, ...env });
    const { logged, logger } = recordingLogger();
    const node = await startNode(folder, logger);
    const api = apiAt(node.url, tokensFrom(folder.identity.tokenKey));
    async function stop() {
      api.close();
      await node.stop();
      remove();
    }
    return { ...api, path, logged, ready: node.ready, stop };
  } catch (error) {
    remove();
    throw error;
  }
}

/** The same, ready, and stopped when the test ends. */
export async function testNode(env) {
  const node = await startTestNode(env);
  onTestFinished(node.stop);
  await node.ready;
  return node;
}

/** The ops from `first` to `last`. */
export function ops(first, last) {
  return Array.from({ length: last - first + 1 }, (_, i) => first + i);
}

/** Waits for something that gives no signal of its own. */
export async function eventually(condition) {
  while (!(await condition())) await Bun.sleep(2);
}
