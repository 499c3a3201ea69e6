import { expect, setDefaultTimeout, test } from "bun:test";
import { JsonClient } from "./clients.ts";
import {
  expectEverywhere,
  keyOf,
  numbered,
  onCluster,
  sendAll,
  TIMEOUT_MS,
} from "./cluster-test.ts";
import { eventually } from "./eventually.ts";

setDefaultTimeout(TIMEOUT_MS);

/** A subscriber, and a writer that always has sends in flight, on one connection each. */
async function chatOn(cluster, node, room) {
  const reader = await JsonClient.connect(node.url, cluster.token);
  await reader.subscribe(room, 0);
  const writer = await JsonClient.connect(node.url, cluster.token);
  const sent = [];
  let isDone = false;
  async function keepSending() {
    while (!isDone) {
      const send = { body: `${node.name}-${sent.length}`, answer: undefined };
      sent.push(send);
      send.answer = await writer.send(room, send.body, send.body);
    }
  }
  const sending = Promise.all(Array.from({ length: 8 }, keepSending));
  return {
    room,
    reader,
    sent,
    more(count) {
      const goal = writer.items.length + count;
      return writer.until(() => writer.items.length >= goal);
    },
    finish() {
      isDone = true;
      return sending;
    },
  };
}

/** Chats through `disturb`, then expects that nothing failed, or was lost, repeated or reordered. */
async function chatThrough(cluster, nodes, rooms, disturb) {
  const chats = await Promise.all(
    rooms.flatMap((room) => nodes.map((node) => chatOn(cluster, node, room))),
  );
  await Promise.all(chats.map((chat) => chat.more(100)));
  await disturb();
  await Promise.all(chats.map((chat) => chat.more(100)));
  await Promise.all(chats.map((chat) => chat.finish()));

  const bodiesByRoom = new Map();
  for (const { room, sent, reader } of chats) {
    expect(sent.filter(({ answer }) => answer.type !== "ack")).toEqual([]);
    const ops = sent.map(({ answer }) => answer.op);
    expect(ops).toEqual(ops.toSorted((a, b) => a - b));

    const acknowledged = chats
      .flatMap((chat) => (chat.room === room ? chat.sent : []))
      .map(({ body, answer }) => ({ op: answer.op, id: answer.id, body }))
      .sort((a, b) => a.op - b.op);
    const heard = await reader.untilEvents(acknowledged.length);
    expect(heard.map(({ op, id, body }) => ({ op, id, body }))).toEqual(acknowledged);
    bodiesByRoom.set(
      room,
      acknowledged.map(({ body }) => body),
    );
  }

  await cluster.start();
  for (const [room, bodies] of bodiesByRoom) await expectEverywhere(cluster, room, bodies);
}

test(
  "kill -9 of the primary fails no send and loses nothing, and the node catches up",
  onCluster({}, async (cluster) => {
    const primary = await cluster.primary();
    await chatThrough(cluster, cluster.others(primary), ["general"], () => primary.kill());

    const history = await primary.history("general");
    await Promise.all(cluster.others(primary).map((node) => node.kill()));
    expect(await primary.history("general", { stale: true })).toEqual(history);
  }),
);

test(
  "a frozen primary is replaced, and follows its successor when it wakes",
  onCluster({}, async (cluster) => {
    const primary = await cluster.primary();
    await chatThrough(cluster, cluster.others(primary), ["general"], async () => {
      primary.freeze();
      await cluster.settled(cluster.others(primary));
      primary.thaw();
    });
  }),
);

test(
  "SIGTERM hands over leadership, sends clients elsewhere and exits with 0",
  onCluster({}, async (cluster) => {
    const primary = await cluster.primary();
    const bystander = await JsonClient.connect(primary.url, cluster.token);
    await chatThrough(cluster, cluster.others(primary), ["general"], async () => {
      expect(await primary.stop()).toBe(0);
      expect(primary.log).toMatch(/no longer leading .*the node is stopping/);
      expect(await cluster.primary()).not.toBe(primary);
    });
    expect(await bystander.closed).toMatchObject({ code: 1001 });
  }),
);

test(
  "with three shards, rooms spread over the groups and all survive a node's death",
  onCluster({ init: ["--shards", "3"] }, async (cluster) => {
    const roomGroups = async () => (await cluster.settled()).filter(({ id }) => id > 0);
    const before = await roomGroups();
    expect(before.map(({ id }) => id)).toEqual([1, 2, 3]);

    const rooms = numbered("room", 12);
    for (const room of rooms) await sendAll(cluster, cluster.nodes[0], room, ["hello"]);
    const after = await roomGroups();
    for (const [index, { commit }] of after.entries()) {
      expect(commit).toBeGreaterThan(before[index].commit);
    }

    const victim = await cluster.primary(2);
    const talks = numbered("talk", 8);
    await chatThrough(cluster, cluster.others(victim).slice(1), talks, () => victim.kill());
    for (const room of rooms) await expectEverywhere(cluster, room, ["hello"]);
  }),
);

test(
  "killing all three keeps every acknowledged event, and its key",
  onCluster({}, async (cluster) => {
    const [a, b] = cluster.nodes;
    const client = await JsonClient.connect(a.url, cluster.token);
    const bodies = numbered("message", 5000);
    const sends = bodies.map((body) => client.send("general", keyOf(body), body));
    const settled = Promise.allSettled(sends);
    await sends[500];
    await cluster.kill();
    await settled;
    const acks = client.items.map(({ op, id }) => ({ op, id }));

    await cluster.start();
    for (const node of cluster.nodes) {
      const history = await node.history("general");
      expect(acks.map(({ op }) => ({ op, id: history[op - 1]?.id }))).toEqual(acks);
    }
    await sendAll(cluster, b, "general", bodies);
    await expectEverywhere(cluster, "general", bodies);
  }),
);

test(
  "a read on any node sees every write acknowledged before it",
  onCluster({}, async (cluster) => {
    for (const [index, body] of numbered("message", 60).entries()) {
      const { body: sent } = await cluster.nodes[index % 3].send("general", body, body);
      const pages = await Promise.all(
        cluster.nodes.map((node) => node.read("general", { after: index })),
      );
      for (const page of pages) expect(page.body.events).toEqual([sent]);
    }

    // The hard case: a primary that was deposed in its sleep, with the read waiting when it wakes.
    const deposed = await cluster.primary();
    deposed.freeze();
    const { body: sent } = await cluster.others(deposed)[0].send("general", "late", "late");
    const reading = deposed.read("general", { after: 60 });
    deposed.thaw();
    expect((await reading).body.events).toEqual([sent]);
  }),
);

// Each waits out the five seconds for which a node holds a send, so they wait together.
for (const role of ["primary", "backup"]) {
  test.concurrent(
    `a ${role} with no majority refuses all but stale reads, and the same keys later land once`,
    onCluster({}, async (cluster) => {
      const primary = await cluster.primary();
      const survivor = role === "primary" ? primary : cluster.others(primary)[0];
      await sendAll(cluster, survivor, "general", ["before"]);
      await survivor.history("general");
      await Promise.all(cluster.others(survivor).map((node) => node.kill()));

      const bodies = numbered("held", 5);
      const client = await JsonClient.connect(survivor.url, cluster.token);
      const [posted, read, ...answers] = await Promise.all([
        survivor.send("other", "posted", "posted"),
        survivor.read("general"),
        ...bodies.map((body) => client.send("general", keyOf(body), body)),
      ]);
      expect(answers.map(({ code }) => code)).toEqual(bodies.map(() => "unavailable"));
      for (const { status, body, headers } of [posted, read]) {
        expect([status, body.error.code]).toEqual([503, "unavailable"]);
        expect(headers.has("retry-after")).toBe(true);
      }
      await eventually(
        "/readyz to fail",
        async () => (await survivor.request("/readyz")).status === 503,
      );
      expect(await survivor.history("general", { stale: true })).toMatchObject([
        { body: "before" },
      ]);

      await cluster.start();
      for (const node of cluster.nodes) {
        await sendAll(cluster, node, "general", bodies);
        expect((await node.send("other", "posted", "posted")).body.op).toBe(1);
      }
      await expectEverywhere(cluster, "general", ["before", ...bodies]);
      await expectEverywhere(cluster, "other", ["posted"]);
    }),
  );
}
