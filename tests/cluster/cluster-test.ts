// How tests get a cluster, and the checks that most of them end with.
import { expect, test } from "bun:test";
import { JsonClient } from "./clients.ts";
import { Cluster, type ClusterOptions } from "./cluster.ts";
import { missingPrivilege } from "./sandbox.ts";

const STORY_TIMEOUT_MS = 60_000;

/** A test's timeout. It is longer than a story's, which can then print the logs and clean up. */
export const TIMEOUT_MS = STORY_TIMEOUT_MS + 15_000;

/**
 * A test body that runs `story` on a new cluster, started unless `isStopped`. A node that exits by
 * itself fails it. Any failure prints the nodes' logs.
 */
export function onCluster(
  options: ClusterOptions & { isStopped?: boolean },
  story: (cluster: Cluster) => Promise<void>,
) {
  return async () => {
    await using cluster = await Cluster.init(options);
    const overdue = Promise.withResolvers<never>();
    const timer = setTimeout(overdue.reject, STORY_TIMEOUT_MS, new Error("the test is stuck"));
    try {
      if (!options.isStopped) await cluster.start();
      await Promise.race([story(cluster), overdue.promise]);
      expect(cluster.crashes).toEqual([]);
    } catch (error) {
      console.error(cluster.logs());
      throw error;
    } finally {
      clearTimeout(timer);
    }
  };
}

/** A test that needs root and `programs`. Without them it is skipped aloud, or fails under CI. */
export function rootTest(name: string, programs: string[], body: () => Promise<void>, timeoutMs) {
  const missing = missingPrivilege(programs);
  if (missing === undefined) return test(name, body, timeoutMs);
  if (process.env.CI) return test(name, () => Promise.reject(new Error(`CI needs ${missing}`)));
  console.warn(`Skipping "${name}": it needs ${missing}.`);
  return test.skip(name, body);
}

/** `count` distinct bodies, none of which is part of another. */
export function numbered(prefix: string, count: number, padding = 0): string[] {
  return Array.from({ length: count }, (_, index) => `<${prefix}-${index}>${"x".repeat(padding)}`);
}

/** Sends `bodies` down one connection, all at once, and expects each to be acknowledged. */
export async function sendAll(cluster: Cluster, node, room: string, bodies: string[]) {
  const client = await JsonClient.connect(node.url, cluster.token);
  const answers = await Promise.all(bodies.map((body) => client.send(room, keyOf(body), body)));
  client.close();
  expect(answers.filter(({ type }) => type !== "ack")).toEqual([]);
  return answers;
}

export function keyOf(body: string): string {
  return String(Bun.hash(body));
}

/** Expects every running node to hold the same events in `room`, with just these bodies. */
export async function expectEverywhere(cluster: Cluster, room: string, bodies: string[]) {
  const running = cluster.nodes.filter((node) => node.isRunning);
  const [first, ...rest] = await Promise.all(running.map((node) => node.history(room)));
  expect(first.map(({ op, body }) => [op, body])).toEqual(bodies.map((body, i) => [i + 1, body]));
  for (const history of rest) expect(history).toEqual(first);
}
