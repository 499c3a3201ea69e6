import { expect, test } from "bun:test";
import { connect } from "node:tls";
import { loopbackCluster, until } from "../../tests/cluster/loopback-mesh.ts";
import { FRAME_MAX_BYTES } from "../frame.ts";
import { generateSigningSeed, signerFromSeed } from "../signing.ts";
import { certificateName } from "./certificates.ts";
import { MAX_STRANGERS } from "./mesh.ts";
import { RefusalThrottle } from "./refusals.ts";

const thief = signerFromSeed(generateSigningSeed());
const FOREIGN_ID = new Uint8Array(16).fill(9);
const HOUR_MS = 3_600_000;

test("a certificate from another authority cannot connect", async () => {
  await using cluster = await loopbackCluster();
  await using other = await loopbackCluster();
  cluster.start(0);
  const [, own] = cluster.nodes;
  const tls = { ...other.nodes[1].tls, caPem: own.tls.caPem };
  expect(await cluster.rogue(1, 0, { self: { ...own, tls } }).opened).toBe(false);
  expect(await cluster.rogue(1, 0).opened).toBe(true);
});

test.each(["another authority's", "another node's"])(
  "a listener with %s certificate is refused",
  async (whose) => {
    await using cluster = await loopbackCluster();
    await using other = await loopbackCluster();
    const { tls } = whose === "another node's" ? cluster.nodes[2] : other.nodes[1];
    cluster.start(1, { self: { ...cluster.nodes[1], tls }, peers: [] });
    const node = cluster.start(0);
    await until(() => node.refusals.length);
    expect(node.refusals).toMatchObject([{ reason: "certificate", peer: 1 }]);
    expect(node.events).toEqual([]);
  },
);

test("the peer port answers only TLS 1.3 with a client certificate", async () => {
  await using cluster = await loopbackCluster();
  cluster.start(0);
  const [{ host, port }, { tls }] = cluster.nodes;
  const ask = (changes) =>
    new Promise((resolve) => {
      const identity = { ca: tls.caPem, cert: tls.certificatePem, key: tls.keyPem };
      const socket = connect({
        host,
        port,
        servername: certificateName(0),
        ...identity,
        ...changes,
      });
      socket.write("GET / HTTP/1.1\r\nHost: node\r\nConnection: close\r\n\r\n");
      socket.on("data", (data) => resolve(`${socket.getProtocol()} ${data}`));
      socket.on("error", (error) => resolve(error.message));
      socket.on("close", () => resolve("closed"));
    });
  expect(await ask({})).toStartWith("TLSv1.3 HTTP/1.1 404");
  expect(await ask({ maxVersion: "TLSv1.2" })).toContain("PROTOCOL_VERSION");
  expect(await ask({ cert: undefined, key: undefined })).not.toContain("HTTP");
});

test.each([
  ["a wrong signing key", "signature", (self) => ({ self: { ...self, signer: thief } })],
  ["another node's number", "signature", (self) => ({ self: { ...self, id: 2 } })],
  ["an unknown number", "sender", (self) => ({ self: { ...self, id: 7 } })],
  ["the listener's own number", "sender", (self) => ({ self: { ...self, id: 0 } })],
  ["a foreign cluster id", "cluster", () => ({ clusterId: FOREIGN_ID })],
  ["a wild clock", "timestamp", () => ({ clockOffsetMs: HOUR_MS })],
])("a peer with %s gets no link", async (_, reason, changes) => {
  await using cluster = await loopbackCluster();
  const node = cluster.start(0);
  expect(await cluster.rogue(1, 0, changes(cluster.nodes[1])).link()).toBe(false);
  expect(node.refusals).toMatchObject([{ reason }]);
  expect(node.events).toEqual([]);
});

test.each([0, 1])("a replay of node %d's handshake does not disturb its link", async (id) => {
  await using cluster = await loopbackCluster();
  const node = cluster.start(1 - id);
  const honest = cluster.rogue(id, 1 - id);
  await honest.link();
  const replayer = cluster.rogue(id, 1 - id);
  await replayer.opened;
  for (const bytes of honest.sent) replayer.send(bytes);
  await replayer.closed;
  expect(node.refusals).toMatchObject([{ reason: "nonce" }]);
  expect(node.events).toEqual([`up ${id}`]);
});

test("replays are dropped and unknown commands ignored; both are counted, and logged once", async () => {
  await using cluster = await loopbackCluster();
  const node = cluster.start(0);
  const earlier = cluster.rogue(1, 0);
  await earlier.link();
  const rogue = cluster.rogue(1, 0);
  await rogue.link();
  const frame = rogue.forge({ op: 1 });
  for (let i = 0; i < 100; i++) rogue.send(frame);
  rogue.send(earlier.forge({ op: 9 }));
  rogue.send(rogue.forge({ command: 0xee }));
  rogue.send(rogue.forge({ op: 2 }));

  await until(() => node.ops().includes(2));
  expect(node.ops()).toEqual([1, 2]);
  expect(node.mesh.counters).toMatchObject({ refusals: { nonce: 100 }, unknownCommands: 1 });
  expect(node.refusals).toMatchObject([{ reason: "nonce", peer: 1, address: "127.0.0.1" }]);
  expect(node.log.filter((line) => line === "refused a peer")).toHaveLength(1);
});

test.each([
  ["another key's signature", "signature", (rogue) => rogue.forge({}, thief)],
  ["a foreign cluster id", "cluster", (rogue) => rogue.forge({ clusterId: FOREIGN_ID })],
  ["another sender", "sender", (rogue) => rogue.forge({ sender: 2 })],
  ["a wild timestamp", "timestamp", (rogue) => rogue.forge({ timestampUs: 1 })],
  ["a flipped bit", "checksum", (rogue) => rogue.forge().with(100, 1)],
  ["a bad magic", "magic", (rogue) => rogue.forge().with(0, 0)],
  ["its end cut off", "size", (rogue) => rogue.forge().subarray(0, 150)],
  ["no bytes", "size", () => new Uint8Array(0)],
  ["too many bytes", "size", () => new Uint8Array(FRAME_MAX_BYTES + 1)],
  ["text", "malformed", () => "hello"],
])("a frame with %s ends its link, and the node carries on", async (_, reason, spoil) => {
  await using cluster = await loopbackCluster();
  const node = cluster.start(0);
  const rogue = cluster.rogue(1, 0);
  await rogue.link();
  rogue.send(spoil(rogue));
  rogue.send(rogue.forge());
  await rogue.closed;
  await until(() => !node.mesh.isUp(1));
  expect(node.refusals).toMatchObject([{ reason, peer: 1 }]);
  expect(node.frames).toEqual([]);
  expect(await cluster.rogue(1, 0).link()).toBe(true);
});

test("a clock that is a minute ahead raises an alert, and its frames pass", async () => {
  await using cluster = await loopbackCluster();
  const node = cluster.start(0);
  const rogue = cluster.rogue(1, 0, { clockOffsetMs: 60_000 });
  await rogue.link();
  rogue.send(rogue.forge());
  await until(() => node.frames.length);
  expect(node.skewsMs).toHaveLength(1);
  expect(node.skewsMs[0]).toBeWithin(1000, 60_001);
});

test("idle strangers are evicted to make room, so they cannot keep a peer out", async () => {
  await using cluster = await loopbackCluster();
  const node = cluster.start(0);
  const crowd = Array.from({ length: MAX_STRANGERS + 1 }, () => cluster.rogue(1, 0));
  await Promise.all(crowd.map((rogue) => rogue.opened));
  expect(node.refusals).toMatchObject([{ reason: "crowded" }]);
  expect(await cluster.rogue(2, 0).link()).toBe(true);
}, 20_000);

test("refusals that were held back are counted in the next report", () => {
  const throttle = new RefusalThrottle();
  const admit = (peer, nowMs) => throttle.admit({ reason: "nonce", peer }, nowMs)?.count;
  expect([admit(1, 0), admit(1, 5), admit(2, 5), admit(1, 29_999), admit(1, 30_000)]).toEqual([
    1,
    undefined,
    1,
    undefined,
    3,
  ]);
});
