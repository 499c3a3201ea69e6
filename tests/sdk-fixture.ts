// SDK clients of a real cluster, closed when the test ends.
import { onTestFinished } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { issueToken } from "../app/edge/auth/issue-token.ts";
import { TigerChat } from "../net/client/index.ts";
import { eventually } from "./cluster/eventually.ts";

export function tokenKeyOf(cluster) {
  const path = join(cluster.nodes[0].folder, "identity", "token.key");
  return Uint8Array.fromHex(readFileSync(path, "utf8").trim());
}

export function tokenFor(cluster, user, claims = {}) {
  return issueToken(tokenKeyOf(cluster), { user, rooms: ["*"], ttlSeconds: 600, ...claims });
}

/** `first` is the node to begin with, and `claims` go into the user's tokens. */
export function connect(cluster, user, { first = cluster.nodes[0], claims, ...options } = {}) {
  const chat = new TigerChat({
    urls: [first, ...cluster.others(first)].map((node) => node.url),
    getToken: () => tokenFor(cluster, user, claims),
    ...options,
  });
  onTestFinished(() => chat.close());
  return chat;
}

/** Listeners that keep what they hear. */
export function recorder() {
  const heard = { events: [], truncations: [], errors: [] };
  return {
    ...heard,
    bodies: () => heard.events.map(({ body }) => body),
    until: (count) => eventually(`${count} events`, () => heard.events.length >= count),
    onEvent: (event) => heard.events.push(event),
    onTruncated: (truncation) => heard.truncations.push(truncation),
    onError: (error) => heard.errors.push(error),
  };
}

/** What a promise rejects with. */
export function failure(promise) {
  return promise.then(
    () => Promise.reject(new Error("it did not fail")),
    (error) => error,
  );
}
