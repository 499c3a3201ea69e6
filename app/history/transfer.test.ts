import { expect, test } from "bun:test";
import { DecodeError } from "../../net/errors.ts";
import { Command } from "../../net/frame.ts";
import { Crash, Group, masterKeys } from "../../tests/history-fixture.ts";
import { Model } from "../../tests/history-model.ts";
import { Random } from "../../tests/sim/random.ts";
import { Answer, Question } from "./protocol.ts";

/** Two nodes with history, and an empty one. */
function behind(setup = {}, checkpoints = 11) {
  const model = new Model(11).grow(checkpoints, { tombstones: false });
  const group = new Group(3, setup);
  const [first, second, empty] = group.nodes;
  first.addUpTo(model);
  second.addUpTo(model);
  return { model, group, first, second, empty };
}

function catchUp(group, node, peer) {
  group.runUntil(() => {
    if (node.op === peer.op) return true;
    node.archive.fetch(peer.id);
    return false;
  });
  group.settle();
}

const fetchedBytes = (node) => node.events.reduce((sum, e) => sum + (e.fetchedBytes ?? 0), 0);

test("an empty node catches up over a lossy network while its source merges", () => {
  for (let seed = 0; seed < 5; seed++) {
    const { model, group, first, empty } = behind({ seed, loss: 0.25, keys: masterKeys(1) });
    empty.options = { blockBytes: 1024 };
    catchUp(group, empty.start(), first);
    expect(empty.installs).toEqual([{ op: 11, state: [11] }]);
    expect(empty.manifest).toEqual(first.manifest);
    expect(empty.names).toEqual(first.names);
    model.check(empty.start().archive.history);
  }
});

test("a transfer goes on from where it was, after a restart and from another peer", () => {
  const { model, group, first, second, empty } = behind({}, 9);
  group.settle();
  const [{ record }] = first.archive.history.files;
  empty.archive.fetch(first.id);
  group.runUntil(() => [...empty.disk.files.values()][0]?.size > record.contentBytes / 2);
  first.isCutOff = true;
  empty.start().archive.fetch(first.id);
  group.settle();
  expect(fetchedBytes(empty)).toBeWithin(1, record.contentBytes * 0.55);
  expect(empty.manifest).toEqual(second.manifest);
  model.check(empty.archive.history);
});

test("a power cut at any step of a transfer is safe", () => {
  let crashes = 0;
  for (let steps = 1; crashes === steps - 1; steps++) {
    const { model, group, first, empty } = behind({ seed: steps }, 2);
    empty.stepsToCrash = steps;
    try {
      catchUp(group, empty, first);
    } catch (error) {
      if (!(error instanceof Crash)) throw error;
      crashes++;
    }
    empty.disk.losePower(group.random);
    catchUp(group, empty.start(), first);
    model.check(empty.archive.history);
    expect(empty.names).toEqual(first.names);
    expect(empty.count("snapshot_damaged")).toBe(0);
  }
  expect(crashes).toBeGreaterThan(20);
});

test("files that are held already are not fetched, even if the manifest is lost", () => {
  const { model, group, first, second, empty } = behind();
  empty.addUpTo(model, 9);
  group.settle();
  catchUp(group, empty, first);
  expect(empty.count("snapshot_fetched")).toBe(2);

  second.manifest = undefined;
  second.start();
  group.runFor(500);
  catchUp(group, second, first);
  expect([second.count("snapshot_reused"), fetchedBytes(second)]).toEqual([3, 0]);
  model.check(second.archive.history);
});

test("an install cancels the add in progress", () => {
  const { model, group, first, empty } = behind();
  const [room] = model.changes(0, 1);
  let isDone = false;
  const { message } = model.rooms[0].events[0];
  const state = { ...room.state, head: 1e9 };
  const endless = { ...room, state, count: 1e9, message: () => message, loggedAtMs: () => 0 };
  const checkpoint = { op: 1, view: 1, checksum: 1 };
  const addition = { checkpoint, state: Uint8Array.of(1), seed: 1, rooms: [endless] };
  empty.archive.add(addition, () => {
    isDone = true;
  });
  catchUp(group, empty, first);
  expect([isDone, empty.count("snapshot_add_cancelled")]).toEqual([false, 1]);
  expect(empty.names).toEqual(first.names);
});

test("a fetch ends when the peer has nothing newer, or when all peers are silent", () => {
  const { group, first, second, empty } = behind();
  first.archive.fetch(second.id);
  empty.isCutOff = true;
  empty.archive.fetch(first.id);
  expect(empty.archive.isFetching).toBe(true);
  group.settle();
  expect([first.installs, empty.installs]).toEqual([[], []]);
  expect(empty.count("snapshot_fetch_abandoned")).toBe(1);
});

test("altered content or a forged manifest is never installed", () => {
  const { group, first, empty } = behind();
  function alter(wants) {
    group.tamper = (packet) => {
      const isAnswer = packet.command === Command.snapshotChunk;
      if (isAnswer && Question.decode(packet.body).wants === wants)
        packet.body[Answer.sizeBytes] ^= 1;
      return packet;
    };
  }
  alter("content");
  empty.archive.fetch(first.id);
  group.settle();
  expect(empty.events.find((event) => event.name === "snapshot_refused")).toMatchObject({
    file: expect.stringMatching(/^snapshot-0+-/),
    problem: "the content does not match its digest",
  });
  alter("manifest");
  empty.archive.fetch(first.id);
  expect(() => group.settle()).toThrow("a manifest does not bear the signature of node 0");
  expect([empty.op, empty.names]).toEqual([0, []]);
});

test("golden bytes of a request, and mangled packets throw nothing but a DecodeError", () => {
  const file = { afterOp: 1, untilOp: 2, contentBytes: 300, digest: new Uint8Array(32).fill(0xdd) };
  expect(Question.encode({ wants: "content", file, offset: 256, length: 44 }).toHex()).toBe(
    `01${"01".padEnd(16, "0")}${"02".padEnd(16, "0")}2c01000000000000${"dd".repeat(32)}00010000000000002c000000`,
  );

  const { model, group, first, empty } = behind();
  const seen = [];
  group.tamper = (packet) => seen[seen.push(packet) - 1];
  catchUp(group, empty, first);
  group.tamper = (packet) => packet;
  const random = new Random(1);
  let refused = 0;
  for (let round = 0; round < 3000; round++) {
    const { command, body } = random.pick(seen);
    const mangled = body.slice(0, random.chance(0.2) ? random.between(0, 80) : undefined);
    mangled[random.between(0, 70)] = random.u32();
    try {
      first.archive.onPacket(empty.id, command, mangled);
    } catch (error) {
      expect(error).toBeInstanceOf(DecodeError);
      refused++;
    }
  }
  expect(refused).toBeGreaterThan(500);
  model.check(first.archive.history);
});
