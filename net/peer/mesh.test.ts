import { expect, test } from "bun:test";
import { loopbackCluster, packet, until } from "../../tests/cluster/loopback-mesh.ts";
import { OperatorError } from "../errors.ts";
import { FRAME_BODY_MAX_BYTES, FRAME_MAX_BYTES } from "../frame.ts";

const range = (length) => Array.from({ length }, (_, index) => index);
const linked = (a, b, [aId, bId] = [0, 1]) => until(() => a.mesh.isUp(bId) && b.mesh.isUp(aId));

test("three nodes link up and deliver every frame in order, in both directions", async () => {
  await using cluster = await loopbackCluster();
  const nodes = range(3).map((id) => cluster.start(id));
  await until(() => nodes.every((node) => node.events.length === 2));

  for (const op of range(50)) {
    for (const [from, { mesh }] of nodes.entries()) {
      for (const to of range(3)) expect(mesh.send(to, packet(op))).toBe(to !== from);
    }
  }
  await until(() => nodes.every((node) => node.frames.length === 100));
  for (const [to, { frames }] of nodes.entries()) {
    for (const from of range(3).filter((id) => id !== to)) {
      expect(frames.filter((f) => f.sender === from).map((f) => f.op)).toEqual(range(50));
    }
  }
  expect(nodes[0].frames[0]).toMatchObject(packet(0));
  // What one callback sends to a peer shares a frame.
  const bytesReceived = 2 * (192 + 50 * 29);
  expect(nodes[0].mesh.counters).toMatchObject({ framesSent: 2, bytesReceived });
});

test("a packet by itself is a plain frame, and bundles split at the limit of one", async () => {
  await using cluster = await loopbackCluster();
  const [a, b] = [cluster.start(0), cluster.start(1)];
  await linked(a, b);
  a.mesh.send(1, packet(0));
  await until(() => b.frames.length === 1);
  expect(b.mesh.counters).toMatchObject({ framesReceived: 1, bytesReceived: 192 });

  const halfBytes = FRAME_BODY_MAX_BYTES / 2 - 29;
  const bodies = [0, 0, 0, 1].map((more, fill) => new Uint8Array(halfBytes + more).fill(fill));
  for (const body of bodies) a.mesh.send(1, packet(0, body));
  await until(() => b.frames.length === 5);
  expect(b.frames.slice(1).map(({ body }) => body)).toEqual(bodies);
  expect(b.mesh.counters.framesReceived).toBe(1 + 3);
});

test.each([0, 1])("node %d's last word reaches a peer that it drops at once", async (id) => {
  await using cluster = await loopbackCluster();
  const nodes = [cluster.start(0), cluster.start(1)];
  await linked(...nodes);
  nodes[id].mesh.send(1 - id, packet(7));
  nodes[id].mesh.setPeers([]);
  expect(nodes[id].mesh.counters.framesSent).toBe(1);
  await until(() => nodes[1 - id].events.includes(`down ${id}`));
  expect(nodes[1 - id].frames).toMatchObject([packet(7)]);
});

test("two nodes that dial each other at once settle on one link, every time", async () => {
  await using cluster = await loopbackCluster();
  for (const round of range(30)) {
    const [a, b] =
      round % 2
        ? [0, 1].map((id) => cluster.start(id))
        : [1, 0].map((id) => cluster.start(id)).reverse();
    await linked(a, b);
    a.mesh.send(1, packet(round));
    b.mesh.send(0, packet(round));
    await until(() => a.frames.length && b.frames.length);
    expect([a.events, b.events, a.refusals, b.refusals]).toEqual([["up 1"], ["up 0"], [], []]);
    await Promise.all([a.mesh.close(), b.mesh.close()]);
  }
}, 20_000);

test("the largest frame passes both ways and stays intact; one byte more is dropped", async () => {
  await using cluster = await loopbackCluster();
  const [a, b] = [cluster.start(0), cluster.start(1)];
  await linked(a, b);
  const body = crypto.getRandomValues(new Uint8Array(FRAME_BODY_MAX_BYTES));
  for (const [from, to, toId] of [
    [a, b, 1],
    [b, a, 0],
  ]) {
    expect(from.mesh.send(toId, packet(0, new Uint8Array(body.length + 1)))).toBe(false);
    from.mesh.send(toId, packet(1, body.subarray(0, 100)));
    from.mesh.send(toId, packet(2, body));
    from.mesh.send(toId, packet(3, new Uint8Array(body.length)));
    await until(() => to.frames.length === 3);
    expect(to.frames[0].body).toEqual(body.subarray(0, 100));
    expect(to.frames[1].body).toEqual(body);
    expect(Buffer.isBuffer(to.frames[1].body)).toBe(false);
  }
});

test.each([0, 1])("node %d stops and comes back", async (id) => {
  await using cluster = await loopbackCluster();
  const [stays, leaves] = [cluster.start(1 - id), cluster.start(id)];
  await linked(stays, leaves, [1 - id, id]);
  await leaves.mesh.close();
  await until(() => !stays.mesh.isUp(id));
  expect(stays.mesh.send(id, packet(1))).toBe(false);

  const back = cluster.start(id);
  await linked(stays, back, [1 - id, id]);
  stays.mesh.send(id, packet(2));
  await until(() => back.frames.length);
  expect(back.ops()).toEqual([2]);
  expect(stays.events).toEqual([`up ${id}`, `down ${id}`, `up ${id}`]);
  expect(leaves.events).toEqual([`up ${1 - id}`]);
});

test("a node keeps dialling, by name, a peer that cannot dial it", async () => {
  await using cluster = await loopbackCluster();
  const a = cluster.start(0, { peers: [{ ...cluster.nodes[1], host: "localhost" }] });
  await until(() => a.log.filter((line) => line === "cannot reach a peer").length >= 3);
  const b = cluster.start(1, { peers: [{ ...cluster.nodes[0], port: cluster.nodes[2].port }] });
  await linked(a, b);
  expect(a.events).toEqual(["up 1"]);
});

test.each([0, 1])(
  "a restarted node %d replaces its half-open link, whose frames never surface",
  async (id) => {
    await using cluster = await loopbackCluster();
    const story = [];
    cluster.start(1 - id, {
      onFrame: (frame) => story.push(frame.op === 1 ? "old" : "new"),
      onLinkUp: () => story.push("up"),
      onLinkDown: () => story.push("down"),
    });
    const old = cluster.rogue(id, 1 - id);
    await old.link();
    const chatter = setInterval(() => old.send(old.forge({ op: 1 })), 0);
    await until(() => story.includes("old"));

    const fresh = cluster.rogue(id, 1 - id);
    await fresh.link();
    await old.closed;
    clearInterval(chatter);
    fresh.send(fresh.forge({ op: 2 }));
    await until(() => story.includes("new"));
    expect(story.join(" ")).toMatch(/^up (old )+down up new$/);
  },
);

test.each([0, 1])("node %d's full queue refuses frames and loses none that it took", async (id) => {
  await using cluster = await loopbackCluster();
  const maxQueuedBytes = 2 * FRAME_MAX_BYTES;
  // Only node 0 can dial, so the two cases cover both kinds of socket.
  const peers = [{ ...cluster.nodes[0], port: cluster.nodes[2].port }];
  const nodes = [cluster.start(0, { maxQueuedBytes }), cluster.start(1, { maxQueuedBytes, peers })];
  await linked(...nodes);
  const [from, to] = [nodes[id], nodes[1 - id]];

  // The receiver shares this thread, so it reads nothing until the loop ends.
  let taken = 0;
  while (taken < 400 && from.mesh.send(1 - id, packet(taken, new Uint8Array(200_000)))) taken++;
  expect(taken).toBeLessThan(400);
  expect(from.mesh.queuedBytes(1 - id)).toBeWithin(maxQueuedBytes / 2, maxQueuedBytes);
  expect(from.mesh.counters.framesDropped).toBe(1);

  await until(() => from.mesh.send(1 - id, packet(taken, new Uint8Array(200_000))));
  await from.mesh.close();
  expect(to.ops()).toEqual(range(taken + 1));
  expect(to.mesh.counters.linksOpened).toBe(1);
});

test("a silent link and a stalled handshake are closed, while an idle link lives on", async () => {
  await using cluster = await loopbackCluster();
  const peers = cluster.nodes.slice(0, 1);
  const [a, b] = [cluster.start(0), cluster.start(1, { peers })];
  await linked(a, b);
  const [frozen, mute] = [cluster.rogue(2, 0), cluster.rogue(2, 1)];
  await frozen.link();
  frozen.socket.pause();

  await mute.closed;
  await until(() => a.events.includes("down 2"));
  expect(a.events).toEqual(["up 1", "up 2", "down 2"]);
  expect(b.refusals).toMatchObject([{ reason: "timeout" }]);
}, 20_000);

test("a port in use gets a plain message", async () => {
  await using cluster = await loopbackCluster();
  cluster.start(0);
  expect(() => cluster.start(0)).toThrow(OperatorError);
  expect(() => cluster.start(0)).toThrow(
    `cannot listen for peers on 127.0.0.1:${cluster.nodes[0].port}: the port is in use`,
  );
});

test("a process dials past its environment's proxy, and its death is noticed", async () => {
  await using cluster = await loopbackCluster();
  let proxied = 0;
  using proxy = Bun.listen({
    hostname: "127.0.0.1",
    port: 0,
    socket: { open: () => void proxied++, data() {} },
  });
  const url = `http://127.0.0.1:${proxy.port}`;
  const names = [
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "ALL_PROXY",
    "http_proxy",
    "https_proxy",
    "all_proxy",
  ];
  const [target, { seed, signer: _, publicKey: __, ...self }] = cluster.nodes;
  const a = cluster.start(0, { peers: [{ ...cluster.nodes[1], port: cluster.nodes[2].port }] });
  const script = `
    import { Mesh } from ${JSON.stringify(`${import.meta.dir}/mesh.ts`)};
    import { signerFromSeed } from ${JSON.stringify(`${import.meta.dir}/../signing.ts`)};
    new Mesh({
      clusterId: Uint8Array.of(${cluster.clusterId}),
      self: { ...${JSON.stringify(self)}, signer: signerFromSeed(Uint8Array.of(${seed})) },
      peers: [{ id: 0, host: "127.0.0.1", port: ${target.port}, publicKey: Uint8Array.of(${target.publicKey}) }],
      logger: { debug() {}, info() {}, warn() {} },
      onLinkUp() {},
    }).start();`;
  await using child = Bun.spawn([process.execPath, "-e", script], {
    env: Object.fromEntries(names.map((name) => [name, url])),
  });
  await until(() => a.mesh.isUp(1) || proxied);
  expect(proxied).toBe(0);
  child.kill("SIGKILL");
  await until(() => !a.mesh.isUp(1));
  expect(a.events).toEqual(["up 1", "down 1"]);
}, 20_000);

test("peers come, change their keys and go while the mesh runs", async () => {
  await using cluster = await loopbackCluster();
  const [, second, third] = cluster.nodes;
  const [a, b] = [cluster.start(0, { peers: [] }), cluster.start(1)];
  a.mesh.setPeers([second]);
  await linked(a, b);
  a.mesh.setPeers([{ ...second }, third]);
  expect(a.events).toEqual(["up 1"]);

  b.mesh.send(0, packet(1));
  a.mesh.setPeers([{ ...second, publicKey: third.publicKey }]);
  expect(a.events).toEqual(["up 1", "down 1"]);
  await until(() => a.refusals.some(({ reason }) => reason === "signature"));
  expect([a.mesh.isUp(1), a.frames]).toEqual([false, []]);
});
