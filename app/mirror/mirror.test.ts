import { expect, test } from "bun:test";
import { encode } from "cborg";
import { ChatError } from "../../net/errors.ts";
import { Command } from "../../net/frame.ts";
import { hlcAt } from "../../net/hlc.ts";
import { roomNamed } from "../../net/ids.ts";
import { isErased, KIND_FLAGS } from "../../net/message.ts";
import { encodeContent } from "../../net/rich-body.ts";
import { EDGE_NODE, MIRROR_NODE, MirrorFixture } from "../../tests/mirror-fixture.ts";
import { GENERAL } from "../../tests/sharded-fixture.ts";
import { logRoom } from "../directory/log.ts";
import { MEMBER } from "../directory/members.ts";
import { USER_PROFILE } from "../directory/profiles.ts";
import { runSteps } from "../migration/steps.ts";
import { blobQuery } from "../rooms/blob-queries.ts";
import { chunkDraft, finishUploadOrder, uploadRoom } from "../rooms/blob-writes.ts";
import { handoverOrder } from "../rooms/handover-writes.ts";
import { messagesQuery } from "../rooms/message-queries.ts";
import { pageQuery, retentionQuery } from "../rooms/queries.ts";
import {
  clusterRetentionOrder,
  eraseOrder,
  roomRetentionOrder,
  trimOrder,
} from "../rooms/writes.ts";

const VOTERS = [1, 2, 3];

function attach(sim, text) {
  const bytes = Buffer.from(text);
  const [id, size] = [Bun.SHA256.hash(bytes, "hex"), bytes.length];
  const { author } = sim.draft("");
  const upload = uploadRoom(GENERAL, sim.world.random.bytes(16));
  const blobId = Uint8Array.fromHex(id);
  sim.write(chunkDraft(upload, author, 1, bytes));
  sim.write(
    finishUploadOrder(upload, { roomId: GENERAL.id, blobId, sizeBytes: size, authorId: author.id }),
  );
  const attachments = [{ id, size, name: "a", type: "text/plain" }];
  const receipt = sim.write({ ...sim.draft(""), ...encodeContent({ text: "see", attachments }) });
  return { ...receipt, args: { roomId: GENERAL.id, blobId: id, offset: 0, length: size } };
}

function change(sim, kind, { id: parentId }, body = "") {
  return sim.write({ ...sim.draft(body), parentId, flags: KIND_FLAGS[kind] });
}

test("it follows live, feeds its watchers, and forwards writes and fresh reads", () => {
  const sim = new MirrorFixture();
  const seen = [];
  const onEvents = (events) => seen.push(...events.map(({ roomOp }) => roomOp));
  sim.mirror.of(GENERAL).watch(GENERAL, { onEvents, onSkip() {} });
  const { exchanges } = sim.scoreboard(MIRROR_NODE).totals;
  sim.fill(3).run((done) => sim.mirror.of(GENERAL).write(sim.draft("through the mirror"), done));
  expect(sim.read(pageQuery, { after: 0, limit: 0 }, "fresh").head).toBe(4);
  sim.until(() => seen.length === 4);
  expect(seen).toEqual([1, 2, 3, 4]);
  expect(sim.scoreboard(MIRROR_NODE).totals.exchanges).toBe(exchanges);
});

test("after an absence it has the events, deletes, erasures, trims and bans, and has lost what went", () => {
  const sim = new MirrorFixture();
  const quiet = roomNamed("quiet");
  const trimmed = roomNamed("trimmed");
  const edited = sim.write(sim.draft("<first draft>"));
  change(sim, "edit", edited, "<second draft>");
  const file = attach(sim, "<a file>");
  sim.fill(2, quiet).fill(5, trimmed).agree();
  const texts = ["<first draft>", "<second draft>", "<a file>", "<quiet 1>", "<trimmed 2>"];
  expect(texts.filter((text) => sim.mirrorHolds(text))).toEqual(texts);

  sim.world.node(MIRROR_NODE).kill();
  for (const target of [edited, file]) change(sim, "delete", target);
  sim.write(eraseOrder(quiet, 1), quiet);
  sim.write(trimOrder(trimmed, 4), trimmed);
  sim.fill(300).run((done) => sim.edge.directory.members.set(GENERAL, "bob", "banned", done));
  const kept = attach(sim, "<a new file>");
  sim.startMirror().agree();

  for (const room of [GENERAL, quiet, trimmed]) {
    expect(sim.read(pageQuery, { roomId: room.id, after: 0, limit: 1000 })).toEqual(sim.page(room));
  }
  expect(sim.read(blobQuery, file.args)).toBeNull();
  expect(Buffer.from(sim.read(blobQuery, kept.args).bytes).toString()).toBe("<a new file>");
  expect(sim.standing(MIRROR_NODE, "Messages", 1).mended).toBeGreaterThanOrEqual(3);
  sim.eventually(() => !texts.some((text) => sim.mirrorHolds(text)));
});

test("restarted with the cluster gone, it serves stale reads and knows the directory", () => {
  const sim = new MirrorFixture();
  const retention = { maxAgeSeconds: 0, maxCount: 1000 };
  sim.write(clusterRetentionOrder(retention));
  change(sim, "react", sim.write(sim.draft("hello")), "👍");
  sim.run((done) => sim.edge.directory.members.set(GENERAL, "bob", "banned", done));
  sim.agree();
  for (const node of sim.world.nodes) node.kill();
  const { directory } = sim.startMirror().world.node(MIRROR_NODE).process;

  const { messages } = sim.read(messagesQuery, { limit: 5 });
  expect(messages).toMatchObject([{ text: "hello", reactions: [{ emoji: "👍", count: 1 }] }]);
  sim.until(() => directory.isLoaded);
  expect([directory.members.roleOf(GENERAL, "bob"), directory.isTrusted]).toEqual([
    "banned",
    false,
  ]);
  expect(sim.mirror.rooms.group.local.machine.ledger.retention).toEqual(retention);
  const refusal = sim.outcome((done) => sim.mirror.of(GENERAL).write(sim.draft("no"), done));
  expect(refusal).toBeInstanceOf(ChatError);
});

test("a room's policy that was taken away in its absence goes", () => {
  const sim = new MirrorFixture().fill(1);
  sim.write(roomRetentionOrder(GENERAL, { maxAgeSeconds: 0, maxCount: 9 }));
  expect(sim.agree().read(retentionQuery, {}).ofRoom.maxCount).toBe(9);
  sim.world.node(MIRROR_NODE).kill();
  sim.write(roomRetentionOrder(GENERAL, undefined));
  expect(sim.startMirror().agree().read(retentionQuery, {}).ofRoom).toBeUndefined();
});

test("wiped, it refills; and it follows a room to another group", () => {
  const sim = new MirrorFixture().fill(200).agree();
  sim.world.node(MIRROR_NODE).kill();
  for (const disk of sim.world.node(MIRROR_NODE).mirrorDisks) disk.wipe();
  sim.startMirror().move(2).fill(50).agree();
  expect(sim.read(pageQuery, { after: 0, limit: 1000 })).toEqual(sim.page());
});

test("it is whole once each vShard has been in an agreement, and not while one is between groups", () => {
  const sim = new MirrorFixture().fill(3).move(2);
  sim.world.node(MIRROR_NODE).kill();
  expect(sim.startMirror().agree().mirror.isWhole).toBe(true);

  sim.world.node(MIRROR_NODE).kill();
  const toNowhere = { state: "fenced", epoch: 2, peer: 9, attempt: 1 };
  sim.run((done) => sim.edge.groups.get(2).write(handoverOrder(GENERAL.vshard, toNowhere), done));
  const { mirror } = sim.startMirror().agree();
  expect([mirror.hasWholeDirectory, mirror.isWhole]).toEqual([true, false]);
});

test("it tells of a jump over a compaction of the directory before it loses any record", () => {
  const sim = new MirrorFixture();
  const { id } = logRoom("main");
  const { directory } = sim.edge;
  sim.run((done) => directory.members.set(GENERAL, "bob", "banned", done));
  const { first, head } = sim.agree().mirror.control.rooms.stateOf(id);
  const gaps = [];
  sim.mirror.directoryGaps.add(() => {
    gaps.push([sim.mirror.isWhole, sim.mirror.control.rooms.stateOf(id).first]);
  });
  expect(sim.mirror.isWhole).toBe(true);

  sim.isolate(MIRROR_NODE);
  while (sim.store(0).stateOf(id).first <= head + 1) {
    sim.outcome((done) => directory.members.set(GENERAL, "ann", "member", done));
  }
  sim.world.network.heal();
  sim.eventually(() => gaps.length > 0 && sim.mirror.isWhole);
  expect(gaps[0]).toEqual([false, first]);
});

test("an event that was erased after the mirror fetched it is erased by a push that repeats it", () => {
  const sim = new MirrorFixture();
  const message = sim.write(sim.draft("secret"));
  sim.agree().isolate(MIRROR_NODE);
  change(sim, "delete", message);
  sim.feed(sim.piecesFromStart());
  expect(isErased(sim.read(pageQuery, { after: 0, limit: 1 }).events[0].message)).toBe(true);
});

test("expired events are withheld, and dropped and counted if a lagging replica sends them", () => {
  const sim = new MirrorFixture().fill(5);
  const stale = sim.piecesFromStart();
  sim.write(trimOrder(GENERAL, 4));
  expect(Buffer.concat(sim.piecesFromStart()).includes("<general 3>")).toBe(false);

  const { totals } = sim.agree().scoreboard(MIRROR_NODE);
  const before = totals.rejected;
  sim.pushInstead(stale).until(() => totals.rejected > before);
  expect([totals.rejected - before, sim.read(pageQuery, { after: 0, limit: 9 }).first]).toEqual([
    3, 4,
  ]);
});

test("a piece that breaks the chain is refused whole", () => {
  const sim = new MirrorFixture().agree().isolate(MIRROR_NODE).fill(3);
  const [piece] = sim.piecesFromStart();
  piece[Buffer.from(piece).indexOf("<general 2>") + 1] ^= 1;
  expect(sim.feed([piece])[0].message).toBe("a piece breaks its room's hash chain");
  expect(sim.read(pageQuery, { after: 0, limit: 9 }).head).toBe(0);
});

test("a mirror whose history forks from the cluster's says where, and keeps its copy", () => {
  const other = new MirrorFixture().fill(6);
  other.write(other.draft("only in the other history"));
  const sim = new MirrorFixture().fill(6).agree().isolate(MIRROR_NODE).fill(20);
  sim.feed(other.fill(4).piecesFromStart());
  sim.world.network.heal();

  const scoreboard = sim.scoreboard(MIRROR_NODE);
  sim.until(() => scoreboard.forks.length > 0).wait(10_000);
  expect(scoreboard.forks).toMatchObject([{ group: 1, room: "general", roomOp: 7 }]);
  expect([scoreboard.totals.forks, sim.read(pageQuery, { after: 0, limit: 0 }).head]).toEqual([
    1, 11,
  ]);
  expect(sim.page().head).toBe(26);
});

test.each([0, 6])("a mirror that is ahead of a room of %d events says where", (count) => {
  const other = new MirrorFixture().fill(6).fill(3);
  const sim = new MirrorFixture().fill(count).isolate(MIRROR_NODE);
  sim.feed(other.piecesFromStart());
  sim.world.network.heal();

  const scoreboard = sim.scoreboard(MIRROR_NODE);
  sim.eventually(() => scoreboard.forks.length > 0).wait(10_000);
  expect(scoreboard.forks).toMatchObject([{ group: 1, room: "general", roomOp: count + 1 }]);
  expect(scoreboard.totals.forks).toBe(1);
});

test("a replica that has drifted raises an alert, and nothing is written", () => {
  const sim = new MirrorFixture().fill(9).agree();
  const { machine, journal } = sim.world.node(2).replica(1);
  const { op } = journal.head;
  machine.store.open(GENERAL.id, 0).bytes[0] ^= 1;
  sim.world.node(2).process.sync.replicaOf(sim.world.node(2).process.groups.get(1)).close();

  sim.eventually(() => sim.scoreboard(1).forks.length > 0);
  expect(sim.scoreboard(1).forks).toEqual([{ group: 1, peer: 2, room: "general", roomOp: 9 }]);
  expect(journal.head.op).toBe(op);
});

test("under steady writes, replicas and the mirror still agree in one round trip", () => {
  const sim = new MirrorFixture().agree();
  const sending = sim.keepSending(5);
  const numbers = new Set();
  sim.wait(1000).world.network.interceptor = (_from, _to, { command, view }, deliver) => {
    if (command === Command.sync) numbers.add(view);
    deliver();
  };
  const sinceMs = sim.nowMs;
  const hasAgreed = (node) => sim.standing(node, "Messages", 1).agreedAtMs > sinceMs;
  sim.eventually(() => [...VOTERS, MIRROR_NODE].every(hasAgreed));
  expect([...numbers].sort()).toEqual([0, 1]);
  expect(sending.stop().length).toBeGreaterThan(200);
});

test("an edge that misses the directory's pushes is mended by comparing", () => {
  const sim = new MirrorFixture().agree();
  const { directory } = sim.world.node(1).process;
  sim.run((done) => directory.members.set(GENERAL, "bob", "member", done));
  sim.world.network.interceptor = (_from, to, { command }, deliver) => {
    if (to !== EDGE_NODE || command === Command.sync) deliver();
  };
  sim.outcome((done) => directory.members.set(GENERAL, "bob", undefined, done));
  sim.run((done) => directory.records.put(USER_PROFILE, ["bob", ""], { name: "Bob" }, done));

  const { members, records } = sim.edge.directory;
  sim.eventually(() => records.get(USER_PROFILE, ["bob", ""]) && !members.roleOf(GENERAL, "bob"));
  sim.eventually(() => sim.standing(EDGE_NODE, "Members", 0).mended === 1);
});

test("a role that only an edge has reaches nobody and is taken back, and a clock far ahead is refused", () => {
  const sim = new MirrorFixture();
  const owner = (aheadMs) => ["owner", hlcAt(sim.nowMs + aheadMs), 0n, ""];
  const { copy, members } = sim.edge.directory;
  sim.run((done) => members.set(GENERAL, "bob", "banned", done));
  expect(copy.mend(MEMBER, [GENERAL.key, "eve"], owner(11 * 60_000), 1e6)).toBe("rejected");
  for (const user of ["bob", "eve"]) {
    expect(copy.mend(MEMBER, [GENERAL.key, user], owner(60_000), 1e6)).toBe("mended");
  }
  const changes = [];
  members.onChange(({ user, role }) => changes.push(`${user} ${role}`));

  sim.eventually(() => sim.standing(EDGE_NODE, "Members", 0).mended === 2);
  expect(changes.sort()).toEqual(["bob banned", "eve undefined"]);
  for (const { process } of sim.world.nodes) {
    const roles = ["bob", "eve"].map((user) => process.directory.members.roleOf(GENERAL, user));
    expect(roles).toEqual(["banned", undefined]);
  }
});

test("a ban that a voter's tree lacked only because it was older is kept", () => {
  const sim = new MirrorFixture();
  const { directory, sync } = sim.edge;
  const key = [GENERAL.key, "bob"];
  sim.run((done) => directory.members.set(GENERAL, "bob", "banned", done));
  const { state, op } = directory.copy.row(MEMBER, key);
  const domain = sync.exchanges.domains.values().find(({ name }) => name === "Members");
  const version = directory.version;
  sim.run((done) => runSteps(domain.onSurplus(encode([...key, state, op]), 1), () => true, done));
  expect([directory.members.roleOf(GENERAL, "bob"), directory.version]).toEqual([
    "banned",
    version,
  ]);
});
