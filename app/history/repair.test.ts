import { expect, test } from "bun:test";
import { DamageError } from "../../storage/disk.ts";
import { verifySnapshots } from "../../storage/snapshot/verify.ts";
import { drain, Group, masterKeys, verifierOf } from "../../tests/history-fixture.ts";
import { Model } from "../../tests/history-model.ts";

const SCRUBBING = { scrubBytesPerSecond: 1_000_000, scrubIntervalMs: 200 };
/** The preamble's size, and a stored block's in the clear. */
const [PREAMBLE, BLOCK] = [64, 260];

function replicas(checkpoints, setup = {}, size = 3) {
  const model = new Model(21).grow(checkpoints, { eventsMax: 12, tombstones: false });
  const group = new Group(size, setup);
  for (const node of group.nodes) node.addUpTo(model);
  return { model, group, node: group.nodes[0], name: group.nodes[0].names[0] };
}

function damageOf(node) {
  const files = node.archive.history.files.map((file) => file.record);
  return drain(verifySnapshots({ disk: node.disk, keyring: node.keyring, verifierOf, files }));
}

function scrub(group) {
  const goals = group.nodes.map((node) => node.archive.scrubState.passes + 2);
  group.runUntil(() => group.nodes.every((n) => n.archive.scrubState.passes >= goals[n.id]));
  group.settle();
}

function expectHealthy(group, model) {
  for (const node of group.nodes) {
    expect([damageOf(node), node.unrepairable]).toEqual([[], []]);
    model.check(node.archive.history, node.op);
  }
}

test("a read that meets damage throws, and succeeds once just that block has been fetched", () => {
  const { model, group, node, name } = replicas(2);
  node.flip(name, PREAMBLE + BLOCK + 9);
  expect(() => model.check(node.archive.history)).toThrow(
    `node-0/${name} at offset ${PREAMBLE + BLOCK}: a block fails its checksum`,
  );
  group.settle();
  expect(node.events.at(-1)).toMatchObject({ name: "snapshot_blocks_repaired", fetchedBytes: 256 });
  node.disk.losePower(group.random);
  node.start();
  expectHealthy(group, model);
});

const HARMS = {
  "a missing file": (node, name) => node.disk.lose(name),
  "an empty file": (node, name) => node.disk.files.get(name).truncate(0),
  "a truncated file": (node, name) => node.disk.files.get(name).truncate(500),
  "a zeroed stretch": (node, name) => node.disk.files.get(name).content.fill(0, 100, 4000),
  "a damaged preamble": (node, name) => node.flip(name, 30),
  "a damaged trailer": (node, name) => node.flip(name, -20),
  "damage at both ends": (node, name) => [node.flip(name, 30), node.flip(name, -170)],
  "a file under another's name": (node, name) => {
    node.disk.files.get(name).write(0, node.disk.files.get(node.names[1]).content);
  },
};

for (const [harm, inflict] of Object.entries(HARMS)) {
  test.each(["while running", "at start-up"])(`${harm} found %s is mended`, (when) => {
    for (const keys of [undefined, masterKeys(1)]) {
      const { model, group, node, name } = replicas(2, { keys, loss: 0.2, options: SCRUBBING });
      inflict(node, name);
      if (when === "at start-up") node.start();
      scrub(group);
      expect(node.count("snapshot_damaged")).toBeGreaterThan(0);
      expectHealthy(group, model);
    }
  });
}

test("either end is mended from the other, with no peer", () => {
  for (const offset of [30, -20]) {
    const { model, group, node, name } = replicas(2, { keys: masterKeys(1) }, 1);
    node.flip(name, offset);
    model.check(node.start().archive.history);
    group.settle();
    expectHealthy(group, model);
  }
});

test("each node damaged in another block of one file heals, with a merge of it pending", () => {
  for (let seed = 0; seed < 10; seed++) {
    const { model, group, name } = replicas(3, { seed, loss: 0.3 });
    for (const node of group.nodes) node.flip(name, PREAMBLE + (1 + node.id) * BLOCK);
    group.settle();
    expect(group.nodes.map((node) => node.count("snapshot_damaged"))).toEqual([1, 1, 1]);
    expectHealthy(group, model);
  }
});

test("a file that peers have merged away is replaced by what covers it", () => {
  const { model, group, node, name } = replicas(3);
  node.isCutOff = true;
  node.disk.lose(name);
  node.start();
  expect(() => model.check(node.archive.history)).toThrow(DamageError);
  group.runUntil(() => group.nodes.slice(1).every((peer) => peer.archive.isSettled));
  node.isCutOff = false;
  group.settle();
  expect([node.count("snapshot_cover_repaired"), node.installs]).toEqual([1, []]);
  expectHealthy(group, model);
});

test("a merged file is replaced by the smaller ones that peers still have", () => {
  const { model, group, node } = replicas(3, { options: { mergeBytesPerSecond: 1 } });
  node.options = {};
  node.start();
  group.runUntil(() => node.archive.isSettled);
  node.flip(node.names[0], 1000);
  expect(() => model.check(node.start().archive.history)).toThrow(DamageError);
  group.runUntil(() => node.archive.isSettled && !node.archive.isRepairing);
  expect([node.count("snapshot_cover_repaired"), node.count("snapshot_merged")]).toEqual([1, 2]);
  expectHealthy(group, model);
});

test("a cover that reaches past the checkpoint comes with the peer's checkpoint", () => {
  const { model, group, node, name } = replicas(2);
  model.grow(1);
  for (const peer of group.nodes.slice(1)) peer.addUpTo(model);
  group.settle();
  node.disk.lose(name);
  node.start();
  group.settle();
  expect([node.installs, node.count("snapshot_fetched")]).toEqual([[{ op: 3, state: [3] }], 1]);
  expectHealthy(group, model);
});

test("damage is unrepairable only once every peer has said that it has it too", () => {
  const { group, node, name } = replicas(2, { options: SCRUBBING });
  for (const each of group.nodes) each.flip(name, PREAMBLE + 2 * BLOCK + 5);
  group.nodes[2].isCutOff = true;
  group.runFor(10_000);
  expect(node.unrepairable).toEqual([]);
  group.nodes[2].isCutOff = false;
  group.runFor(10_000);
  expect(node.unrepairable).toEqual([
    { path: `node-0/${name}`, offset: PREAMBLE + 2 * BLOCK, problem: "a block fails its checksum" },
  ]);
});

test("a lone node names a missing file", () => {
  const { group, node, name } = replicas(2, {}, 1);
  node.disk.lose(name);
  node.start();
  group.runUntil(() => node.unrepairable.length > 0);
  expect(node.unrepairable).toEqual([
    { path: `node-0/${name}`, offset: 0, problem: "the file is missing" },
  ]);
});

test("the scrubber keeps to its pace and shows its progress", () => {
  const { group, node } = replicas(2, { options: { scrubBytesPerSecond: 2000 } }, 1);
  node.start();
  group.runFor(1500);
  expect(node.archive.scrubState).toMatchObject({ passes: 0, isRunning: true });
  expect(node.archive.scrubState.checkedBytes).toBeWithin(2000, 4200);
  group.runUntil(() => node.archive.scrubState.passes === 1);
  expect(node.archive.scrubState.checkedBytes).toBe(node.archive.scrubState.totalBytes);
});

test("a group survives adds, damage, wipes, full disks and power cuts in any mix", () => {
  for (let seed = 0; seed < 15; seed++) {
    const model = new Model(seed, 4).grow(25);
    const keys = seed % 2 ? masterKeys(1) : undefined;
    const group = new Group(3, { seed, keys, loss: 0.15, options: SCRUBBING });
    const { random, nodes } = group;
    // One node's files are never harmed, so a good copy of everything always exists.
    const [sound, ...frail] = nodes;
    group.runUntil(() => {
      for (const node of nodes) {
        const isNext = node.op < (node === sound ? model.op : sound.op);
        if (!isNext || node.isAdding || !random.chance(0.1)) continue;
        if (node.op + 4 < sound.op)
          node.archive.fetch(random.pick(nodes.filter((n) => n !== node)).id);
        else {
          try {
            node.beginAdd(model);
          } catch (error) {
            if (!(error instanceof DamageError)) throw error;
          }
        }
      }
      if (sound.op < model.op && random.chance(0.05))
        inflictFault(random, random.pick(nodes), frail);
      if (random.chance(0.1)) random.pick(nodes).disk.isFull = false;
      return nodes.every((node) => node.op === model.op);
    });
    for (const node of nodes) node.disk.isFull = false;
    group.settle();
    scrub(group);
    expectHealthy(group, model);
    for (const node of frail)
      expect([node.manifest, node.names]).toEqual([sound.manifest, sound.names]);
  }
});

function inflictFault(random, node, frail) {
  const name = random.pick(node.names);
  const size = node.disk.files.get(name)?.size;
  const fault = random.pick([
    "power",
    "full",
    ...(frail.includes(node) && size ? ["flip", "flip", "cut", "lose", "forget", "wipe"] : []),
  ]);
  if (fault === "full") node.disk.isFull = true;
  else if (fault === "flip") node.flip(name, random.between(0, size - 1));
  else if (fault === "cut") node.disk.files.get(name).truncate(random.between(0, size));
  else {
    node.disk.losePower(random);
    if (fault === "lose") node.disk.lose(name);
    if (fault === "wipe") node.disk.wipe();
    if (fault === "wipe" || fault === "forget") node.manifest = undefined;
    node.start();
  }
}
