import { expect, test } from "bun:test";
import { TigerChat } from "../net/client/index.ts";
import { numbered, onCluster, sendAll, TIMEOUT_MS } from "./cluster/cluster-test.ts";
import { eventually } from "./cluster/eventually.ts";
import { put } from "./cluster/operator.ts";
import { connect, failure, recorder, tokenFor } from "./sdk-fixture.ts";

const story = (name, body) => test(name, onCluster({ size: 1 }, body), TIMEOUT_MS);
const MEMBERS_ONLY = { claims: { rooms: [] } };

story("subscriptions to one room each keep their own cursor", async (cluster) => {
  const bodies = numbered("m", 1500);
  await sendAll(cluster, cluster.nodes[0], "café", bodies);
  const chat = connect(cluster, "alice");
  const [unmounted, all, late, live, again] = Array.from({ length: 5 }, recorder);

  const { stop } = chat.room("café").subscribe({ after: 0, ...unmounted });
  stop();
  const first = chat.room("cafe\u0301").subscribe({ after: 0, ...all });
  stop();
  await all.until(1);
  chat.room("café").subscribe({ after: 1490, ...late });
  chat.room("café").subscribe({ after: 0, ...again });
  expect(await chat.room("café").subscribe(live).ready).toBe(true);
  await all.until(1500);
  first.stop();
  await chat.room("café").send("new");

  await Promise.all([live.until(1), late.until(11), again.until(1501)]);
  expect(unmounted.events).toEqual([]);
  expect([all.bodies(), first.cursor]).toEqual([bodies, 1500]);
  expect(late.bodies()).toEqual([...bodies.slice(1490), "new"]);
  expect(again.bodies()).toEqual([...bodies, "new"]);
  expect(live.bodies()).toEqual(["new"]);
});

story("expired history and a cursor from the future are both told", async (cluster) => {
  const [node] = cluster.nodes;
  await sendAll(cluster, node, "general", numbered("m", 10));
  await put(node, "/v1/retention", { max_count: 3 });
  await eventually("the cut", async () => (await node.read("general")).body.first === 8);
  const room = connect(cluster, "alice").room("general");
  const [behind, ahead] = [recorder(), recorder()];
  room.subscribe({ after: 2, ...behind });
  expect(await room.subscribe({ after: 11, ...ahead }).ready).toBe(false);

  await behind.until(3);
  expect(behind.truncations).toEqual([{ room: "general", from: 3, to: 7 }]);
  expect(behind.events.map(({ op }) => op)).toEqual([8, 9, 10]);
  expect(ahead.errors).toMatchObject([{ code: "invalid" }]);
});

story("a token is renewed in place, and a refused one is replaced", async (cluster) => {
  let count = 0;
  const chat = connect(cluster, "alice", {
    getToken: async () => {
      count++;
      if (count === 1) return await tokenFor(cluster, "alice", { ttlSeconds: -60 });
      const claims = count === 2 ? { rooms: ["old"], ttlSeconds: 2 } : { rooms: ["new"] };
      return await tokenFor(cluster, "alice", claims);
    },
  });
  const statuses = [];
  chat.onStatus((status) => statuses.push(status));
  await eventually("the new token's room", () =>
    chat
      .room("new")
      .send("hello")
      .catch(() => {}),
  );
  expect([statuses, count]).toEqual([["online"], 3]);
});

story("a token that is always refused closes the client, and says why", async (cluster) => {
  const chat = connect(cluster, "alice", { claims: { ttlSeconds: -60 } });
  const heard = recorder();
  chat.room("general").subscribe(heard);
  const error = await failure(chat.room("general").send("hello"));
  expect(error).toMatchObject({ code: "unauthorized", message: expect.stringMatching(/expired/) });
  await eventually("the subscription's end", () => heard.errors.length);
  expect(chat.status).toBe("closed");
});

story("the outbox is bounded, and a refusal stops nothing behind it", async (cluster) => {
  const chat = connect(cluster, "alice", { outboxLimit: 3, claims: { rooms: ["general"] } });
  const room = chat.room("general");
  const results = await Promise.allSettled([
    room.send("one", { key: "k" }),
    room.send("orphan", { parentId: crypto.randomUUID() }),
    room.send("two"),
    room.send("too many"),
  ]);
  const outcomes = results.map(({ value, reason }) => value?.op ?? reason.code);
  expect(outcomes).toEqual([1, "not_found", 2, "too_large"]);
  expect(await room.send("one", { key: "k" })).toMatchObject({ op: 1, repeat: true });
  expect((await failure(room.send("other", { key: "k" }))).code).toBe("key_conflict");
  expect((await failure(room.send("\ud800"))).code).toBe("invalid");
  expect((await failure(chat.room("secret").send("hello"))).code).toBe("forbidden");
  expect((await failure(chat.room("secret").messages())).code).toBe("forbidden");

  const cutOff = room.send("unsent");
  chat.close();
  expect((await failure(cutOff)).code).toBe("closed");
  expect((await failure(room.send("late"))).code).toBe("closed");
  expect(chat.unacknowledged).toBe(0);
});

story("files and long text keep their place, and messages fold", async (cluster) => {
  const room = connect(cluster, "alice").room("general");
  const long = `\ufeff${"🐯".repeat(3000)}`;
  const file = new File(["a plan"], "plan.txt", { type: "text/plain" });
  const acks = await Promise.all([
    room.send("x".repeat(2000), { files: [file] }),
    room.send(long),
    room.send("short"),
  ]);
  expect(acks.map(({ op }) => op)).toEqual([1, 2, 3]);
  const { id } = acks[2];
  const reply = await room.send("gone", { parentId: id });
  await Promise.all([
    room.send("kept", { parentId: id }),
    room.edit(id, "Edited"),
    room.react(id, "👍"),
    room.react(id, "🎉"),
    room.unreact(id, "🎉"),
    room.delete(reply.id),
  ]);

  const [short, longer, attached] = (await room.messages({ roots: true })).messages;
  const reactions = [{ emoji: "👍", count: 1, mine: true }];
  expect(short).toMatchObject({ body: "Edited", reactions, reply_count: 1 });
  expect(await room.textOf(longer)).toBe(long);
  expect(await room.textOf(attached)).toBe("x".repeat(2000));
  const [attachment] = attached.attachments;
  expect(await (await room.download(attachment)).text()).toBe("a plan");
  expect(await (await fetch(await room.link(attachment))).text()).toBe("a plan");
  expect((await room.messages({ q: "EDIT" })).messages).toMatchObject([{ id }]);
});

story(
  "following covers each membership, beside subscriptions and across a restart",
  async (cluster) => {
    const [node] = cluster.nodes;
    const admin = connect(cluster, "root", { claims: { admin: true } });
    const [one, two] = [admin.room("one"), admin.room("two")];
    await one.setRole("bob", "member");
    await Promise.all(["a", "b"].map((body) => one.send(body)));

    const bob = connect(cluster, "bob", MEMBERS_ONLY);
    const [followed, subscribed, changes] = [recorder(), recorder(), []];
    const subscription = bob.room("one").subscribe(subscribed);
    await subscription.ready;
    const following = bob.follow({
      cursors: { one: 1 },
      ...followed,
      onJoined: (room) => changes.push(`+${room}`),
      onLeft: (room) => changes.push(`-${room}`),
    });
    await followed.until(1);
    await two.setRole("bob", "reader");
    await eventually("the new room", () => changes.includes("+two"));
    await two.send("c");
    await followed.until(2);
    await node.kill();
    await cluster.start();
    await one.send("d");
    await followed.until(3);
    await subscribed.until(1);
    subscription.stop();
    await one.send("e");
    await followed.until(4);

    expect([followed.bodies(), subscribed.bodies()]).toEqual([["b", "c", "d", "e"], ["d"]]);
    expect(following.cursors).toEqual({ one: 4, two: 1 });
    await bob.room("one").markRead(1);
    expect(await bob.rooms()).toContainEqual(expect.objectContaining({ room: "one", unread: 3 }));
    expect(await two.members()).toEqual([{ user: "bob", role: "reader" }]);

    const ended = recorder();
    await bob.room("two").subscribe(ended).ready;
    await two.setRole("bob", null);
    await eventually("the removal", () => changes.includes("-two") && ended.errors.length);
    expect([changes, ended.errors[0].code]).toEqual([["+one", "+two", "-two"], "forbidden"]);
  },
);

story("watchers hear of presence, typing and receipts", async (cluster) => {
  const [alice, bob] = ["alice", "bob"].map((user) => connect(cluster, user).room("general"));
  const seen = {};
  alice.watch({
    onPresence: ({ users }) => Object.assign(seen, { present: users.toSorted().join() }),
    onTyping: (users) => Object.assign(seen, { typing: users.join() }),
    onRead: ({ markers }) => Object.assign(seen, { markers }),
  });
  const leave = bob.watch({});
  await eventually("both", () => seen.present === "alice,bob");
  bob.typing();
  await eventually("typing", () => seen.typing === "bob");
  bob.typing(false);
  await bob.markRead((await alice.send("hello")).op);
  leave();
  await eventually("the rest", () => seen.present === "alice" && seen.markers && !seen.typing);
  expect(seen.markers).toEqual([{ user: "bob", op: 1 }]);
  expect(await alice.readMarkers()).toEqual(seen.markers);
});

test("bad options and names are refused at once", () => {
  const getToken = () => "not a token";
  expect(() => new TigerChat({ urls: [], getToken })).toThrow(/urls must be/);
  expect(() => new TigerChat({ urls: "localhost:7400", getToken })).toThrow(/urls must be/);
  expect(() => new TigerChat({ urls: "http://localhost" })).toThrow(/getToken must be/);
  const chat = new TigerChat({ urls: "http://localhost", getToken });
  chat.close();
  for (const name of ["", "a\nb", "é".repeat(65)]) expect(() => chat.room(name)).toThrow(/name/);
  expect(() => chat.room("a").subscribe({ after: -1, onEvent() {} })).toThrow(/cursor/);
});
