// An edge on a free loopback port, over a `MemoryChat`.
import { onTestFinished } from "bun:test";
import { issueToken } from "../app/edge/auth/issue-token.ts";
import { startEdge } from "../app/edge/server.ts";
import { authSettings, httpSettings, limitSettings } from "../app/edge/settings.ts";
import { authorNamed, roomNamed } from "../net/ids.ts";
import { BinaryClient, JsonClient } from "./cluster/clients.ts";
import { MemoryChat } from "./memory-chat.ts";

export const ADMIN = { user: "root", admin: true };
export const ALICE = { user: "alice", rooms: ["general", "team-*"] };

/** It stops when the test ends. */
export async function testEdge({ auth = {}, limits = {}, http = {}, port = 0 } = {}) {
  const chat = new MemoryChat();
  const tokenKey = crypto.getRandomValues(new Uint8Array(32));
  const logged = [];
  const log = (...entry) => logged.push(entry);
  const edge = await startEdge({
    chat,
    host: "127.0.0.1",
    port,
    tokenKey,
    logger: { debug: log, info: log, warn: log, error: log },
    settings: {
      auth: authSettings.parse(auth),
      limits: limitSettings.parse(limits),
      http: httpSettings.parse(http),
    },
  });
  const clients = [];
  onTestFinished(() => {
    for (const client of clients) client.close();
    return edge.stop();
  });

  const url = `http://127.0.0.1:${edge.port}`;
  const token = (claims) => issueToken(tokenKey, { ttlSeconds: 600, ...claims });
  const connector = (type) => async (claims) => {
    const client = await type.connect(url, await token(claims));
    clients.push(client);
    return client;
  };
  let sequence = 0n;

  return {
    chat,
    edge,
    url,
    logged,
    token,
    json: connector(JsonClient),
    binary: connector(BinaryClient),

    /** `route` is as in "GET /healthz". A plain object as `body` is sent as JSON. */
    async call(claims, route, body, headers = {}) {
      const [method, path] = route.split(" ");
      const response = await fetch(url + path, {
        method,
        headers: { ...(claims && { Authorization: `Bearer ${await token(claims)}` }), ...headers },
        body: body?.constructor === Object ? JSON.stringify(body) : body,
      });
      const text = await response.text();
      return { status: response.status, headers: response.headers, json: text && JSON.parse(text) };
    },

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

/** The ops from `first` to `last`. */
export function ops(first, last) {
  return Array.from({ length: last - first + 1 }, (_, i) => first + i);
}

/** Waits for something that gives no signal of its own. */
export async function eventually(condition) {
  while (!condition()) await Bun.sleep(2);
}
