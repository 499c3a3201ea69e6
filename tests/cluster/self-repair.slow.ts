import { expect, setDefaultTimeout, test } from "bun:test";
import { readFileSync, rmSync, truncateSync } from "node:fs";
import {
  expectEverywhere,
  keyOf,
  numbered,
  onCluster,
  rootTest,
  sendAll,
  TIMEOUT_MS,
} from "./cluster-test.ts";
import {
  filesOf,
  fillUp,
  findInWal,
  flip,
  overwrite,
  recordsOf,
  usedSegmentsOf,
  wipe,
} from "./damage.ts";
import { eventually } from "./eventually.ts";

setDefaultTimeout(TIMEOUT_MS);

const env = { TIGERCHAT_STORAGE_SEGMENT_BYTES: String(2 * 2 ** 20) };

/** Makes each body a WAL record of its own, and waits until every node has them all. */
async function sendSingly(cluster, bodies) {
  for (const body of bodies) await cluster.nodes[0].send("general", keyOf(body), body);
  await expectEverywhere(cluster, "general", bodies);
  return bodies;
}

/** Fills three segments on every node. */
async function sendPlenty(cluster) {
  const bodies = numbered("message", 2400, 2000);
  await sendAll(cluster, cluster.nodes[0], "general", bodies);
  await expectEverywhere(cluster, "general", bodies);
  return bodies;
}

/** Starts the cluster, and expects it to take a send and each node's own copy to be whole. */
async function expectRepaired(cluster, bodies) {
  await cluster.start();
  await sendAll(cluster, cluster.nodes[0], "general", ["afterwards"]);
  await expectEverywhere(cluster, "general", [...bodies, "afterwards"]);
}

// This waits out a recovery and the next a send, so they wait together.
test.concurrent(
  "the same record damaged on all three stops the nodes, naming file and offset",
  onCluster({ env }, async (cluster) => {
    const bodies = await sendSingly(cluster, numbered("message", 9));
    await cluster.kill();
    const places = cluster.nodes.map((node) => findInWal(node, bodies[4]));
    const offsets = places.map(
      ({ path, offset }) => recordsOf(path).findLast((record) => record.offset < offset).offset,
    );
    for (const place of places) flip(place);

    const statuses = await Promise.all(cluster.nodes.map((node) => node.start().exit()));
    expect(statuses).toEqual([1, 1, 1]);
    for (const [index, node] of cluster.nodes.entries()) {
      const error = node.log.split("\n").find((line) => line.startsWith("error: "));
      expect(error).toContain(`${places[index].path} at offset ${offsets[index]}`);
    }

    // Nothing was thrown away: one good copy brings it all back.
    flip(places[0]);
    await expectRepaired(cluster, bodies);
  }),
);

test.concurrent(
  "a wiped node does not vote until it has refilled from both peers",
  onCluster({ env }, async (cluster) => {
    // Only a and b hold the message. Were a to vote with c once it has forgotten, it would be lost.
    const [a, b, c] = cluster.nodes;
    await c.kill();
    const bodies = await sendSingly(cluster, ["precious"]);
    await cluster.kill();
    wipe(a);
    a.start();
    c.start();
    await eventually("a and c to link", async () =>
      (await a.status())?.nodes.some(({ name, up }) => name === "c" && up),
    );
    expect((await c.send("other", "usurper", "usurper")).status).toBe(503);
    expect((await a.status()).groups.find(({ id }) => id === 1).status).toBe("recovering");

    await cluster.start();
    await b.kill();
    await expectEverywhere(cluster, "general", bodies);
    expect(findInWal(a, "precious")).toBeDefined();
  }),
);

test(
  "a torn tail is cut, with no peer to help",
  onCluster({ env, size: 1 }, async (cluster) => {
    const [node] = cluster.nodes;
    const bodies = await sendSingly(cluster, numbered("message", 5, 2000));
    await node.kill();
    const path = usedSegmentsOf(node).at(-1);
    const records = recordsOf(path);
    const end = records.at(-1).offset + records.at(-1).bytes.length;
    const firstPart = Buffer.from(
      records.findLast(({ bytes }) => bytes.length > 2000).bytes.subarray(0, 1500),
    );
    firstPart.write("<torn>", 1400);
    overwrite({ path, offset: end }, firstPart);

    await expectRepaired(cluster, bodies);
    expect(findInWal(node, "<torn>")).toBeUndefined();
  }),
);

test(
  "a damaged or missing superblock copy is mended from the other",
  onCluster({ env, size: 1 }, async (cluster) => {
    const [node] = cluster.nodes;
    const bodies = await sendSingly(cluster, numbered("message", 5));
    const [first, second] = filesOf(node, "superblock");
    // Each start finds only the copy that the start before it had to mend.
    for (const spoil of [() => flip({ path: first, offset: 40 }), () => rmSync(second)]) {
      await node.kill();
      spoil();
      await node.start().ready();
    }
    await node.kill();
    flip({ path: first, offset: 40 });
    await expectRepaired(cluster, bodies);
  }),
);

test(
  "each node damaged in a different place is repaired from the others",
  onCluster({ env }, async (cluster) => {
    const bodies = await sendSingly(cluster, numbered("message", 9));
    await cluster.kill();
    const spoiled = cluster.nodes.map((node, index) => [node, bodies[2 + 2 * index]]);
    for (const [node, body] of spoiled) flip(findInWal(node, body));
    for (const [node, body] of spoiled) expect(findInWal(node, body)).toBeUndefined();

    await expectRepaired(cluster, bodies);
    await cluster.kill();
    for (const [node, body] of spoiled) expect(findInWal(node, body)).toBeDefined();
  }),
);

test(
  "bytes flipped under a running node are never served",
  onCluster({ env }, async (cluster) => {
    const bodies = await sendSingly(cluster, numbered("message", 40));
    const primary = await cluster.primary();
    flip(findInWal(primary, bodies[3]));
    await expectEverywhere(cluster, "general", bodies);
    await expectRepaired(cluster, bodies);
  }),
);

test(
  "a truncated or missing segment is fetched again",
  onCluster({ env }, async (cluster) => {
    const bodies = await sendPlenty(cluster);
    for (const spoil of [
      (segments) => truncateSync(segments.at(-1), recordsOf(segments.at(-1)).at(-1).offset >> 1),
      (segments) => truncateSync(segments[0], 100_000),
      (segments) => rmSync(segments[1]),
    ]) {
      const node = await cluster.primary();
      await node.kill();
      spoil(usedSegmentsOf(node));
      await cluster.start();
      await expectEverywhere(cluster, "general", bodies);
    }
    await cluster.kill();
    await expectRepaired(cluster, bodies);
  }),
);

const often = {
  ...env,
  TIGERCHAT_STORAGE_SNAPSHOT_BYTES: String(2 ** 20),
  TIGERCHAT_STORAGE_SCRUB_INTERVAL_SECONDS: "1",
};

test(
  "a wiped node refills from snapshots, and a damaged snapshot is repaired",
  onCluster({ env: often }, async (cluster) => {
    const [a, b] = cluster.nodes;
    const bodies = await sendPlenty(cluster);
    await a.kill();
    rmSync(a.dataFolder, { recursive: true });
    await cluster.start();
    await expectEverywhere(cluster, "general", bodies);

    await b.kill();
    const [path] = filesOf(b, "snapshot");
    flip({ path, offset: readFileSync(path).length >> 1 });
    await expectRepaired(cluster, bodies);
    await eventually("the repair", () => b.log.includes("repaired a snapshot"));
  }),
);

rootTest(
  "a full disk refuses writes, serves reads and resumes",
  ["mount"],
  onCluster({ env, isStopped: true }, async (cluster) => {
    // Each tmpfs is mounted in its node's own mount namespace, and so ends with the process.
    const script = 'mount -t tmpfs -o size=24m tmpfs "$0" && exec "$@"';
    for (const node of cluster.nodes) {
      node.launcher = ["unshare", "--mount", "sh", "-c", script, node.dataFolder];
    }
    await cluster.start();
    const [a] = cluster.nodes;
    const releases = cluster.nodes.map((node) =>
      fillUp(`/proc/${node.pid}/root${node.dataFolder}`),
    );

    // A send that was on its way during a change of primary may be stored, for all that the next
    // one knows, and so is `unavailable`. A client sends it again.
    const send = (body) =>
      eventually("a definite answer", async () => {
        const answer = await a.send("general", keyOf(body), body);
        return answer.status !== 503 && answer;
      });
    const stored = [];
    let refusal = { sent: "" };
    for (const body of numbered("message", 5000, 2000)) {
      const answer = await send(body);
      if (answer.status >= 400) {
        refusal = { ...answer, sent: body };
        break;
      }
      stored.push(body);
    }
    expect(refusal).toMatchObject({ status: 507, body: { error: { code: "disk_full" } } });
    await expectEverywhere(cluster, "general", stored);

    // A new primary is just as full. It must say so too, and not pass the lead round and round.
    const groupOn = async (node) => (await node.status())?.groups.find(({ id }) => id === 1);
    const countResignations = () =>
      cluster.nodes.map((node) => node.log.match(/no longer leading.*disk is full/g)?.length);
    const resignations = countResignations();
    const { view, primary: name } = await eventually("a primary", async () => {
      const group = await groupOn(a);
      return group?.primary && group;
    });
    const primary = cluster.nodes.find((node) => node.name === name);
    primary.freeze();
    await eventually(
      "a new view",
      async () => (await groupOn(cluster.others(primary)[0]))?.view > view,
    );
    primary.thaw();
    expect((await send(refusal.sent)).status).toBe(507);
    await expectEverywhere(cluster, "general", stored);
    expect(countResignations()).toEqual(resignations);

    for (const release of releases) release();
    const { sent } = refusal;
    await eventually(
      "writes to resume",
      async () => (await a.send("general", keyOf(sent), sent)).status === 201,
    );
    await expectRepaired(cluster, [...stored, sent]);
  }),
  TIMEOUT_MS,
);
