// Two real edges over one in-memory chat, for the client commands to fail over between.
import { issueToken } from "../app/edge/auth/issue-token.ts";
import { Edge } from "../app/edge/server.ts";
import { httpSettings, limitSettings } from "../app/edge/settings.ts";
import { generateSigningSeed } from "../net/signing.ts";
import { idleFeatures } from "./edge-fixture.ts";
import { MemoryChat } from "./memory-chat.ts";

const SILENT = { debug() {}, info() {}, warn() {}, error() {} };

export async function twoEdges() {
  const chat = new MemoryChat();
  const tokenKey = generateSigningSeed();
  const settings = { auth: {}, limits: limitSettings.parse({}), http: httpSettings.parse({}) };
  const options = {
    ...idleFeatures(),
    chat,
    host: "127.0.0.1",
    port: 0,
    tokenKey,
    settings,
    logger: SILENT,
  };
  const edges = [new Edge(options), new Edge(options)];
  const urls = edges.map(({ port }) => `http://127.0.0.1:${port}`);
  const targetFor = (claims, key = tokenKey) => {
    const token = issueToken(key, { ttlSeconds: 600, ...claims });
    return { urls, token: () => token };
  };
  return {
    chat,
    edges,
    targetFor,
    target: targetFor({ user: "root", admin: true }),
    /** Passes each send to `intercept`, with its count from 1 and a way to commit it. */
    interceptSends(intercept) {
      let count = 0;
      chat.send = (draft, done) =>
        intercept(
          ++count,
          (then = done) => MemoryChat.prototype.send.call(chat, draft, then),
          done,
        );
    },
    [Symbol.asyncDispose]: () => Promise.all(edges.map((edge) => edge.stop())),
  };
}
