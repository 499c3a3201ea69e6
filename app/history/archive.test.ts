import { expect, test } from "bun:test";
import { OperatorError } from "../../net/errors.ts";
import { FILES_MAX } from "../../storage/snapshot/manifest.ts";
import { Crash, Group, masterKeys } from "../../tests/history-fixture.ts";
import { Model } from "../../tests/history-model.ts";

function alone(setup = {}) {
  const group = new Group(1, setup);
  return { group, node: group.nodes[0] };
}

const ranges = (node) => node.names.map((name) => name.replace(/^snapshot-0*(\d+)-0*/, "$1-"));

test("replicas that merge at different speeds read like the model and end with the same files", () => {
  for (let seed = 0; seed < 2; seed++) {
    const model = new Model(seed).grow(30);
    const group = new Group(3, { seed, keys: seed % 2 ? masterKeys(1) : undefined });
    const [eager, slow, late] = group.nodes;
    slow.options = { mergeBytesPerSecond: 20_000, blockBytes: 64 };
    slow.start();
    for (let op = 1; op <= model.op; op++) {
      for (const node of [eager, slow]) node.beginAdd(model);
      group.runUntil(() => !eager.isAdding && !slow.isAdding);
      if (op % 5 === 0) model.check(slow.archive.history, op);
    }
    late.addUpTo(model);
    group.settle();
    for (const node of group.nodes) {
      model.check(node.archive.history);
      expect(node.manifest).toEqual(eager.manifest);
      expect(node.names).toEqual(eager.archive.history.files.map((file) => file.name));
    }
  }
});

test("a crash or power cut at any step leaves the old checkpoint or the new one", () => {
  const model = new Model(3, 3).grow(3);
  let crashes = 0;
  for (let steps = 1; crashes === steps - 1; steps++) {
    const { group, node } = alone({ seed: steps, keys: steps % 3 ? undefined : masterKeys(1) });
    node.disk.create("wal-1");
    node.addUpTo(model, 1).stepsToCrash = steps;
    let acknowledged = 1;
    try {
      for (const op of [2, 3]) acknowledged = node.addUpTo(model, op).op;
      group.settle();
    } catch (error) {
      if (!(error instanceof Crash)) throw error;
      crashes++;
    }
    if (steps % 4 > 0) node.disk.losePower(group.random);
    node.start();
    expect(node.op).toBeGreaterThanOrEqual(acknowledged);
    model.check(node.archive.history, node.op);
    node.addUpTo(model);
    group.settle();
    expect(ranges(node)).toEqual(["0-3", "wal-1"]);
    expect(node.count("snapshot_damaged")).toBe(0);
  }
  expect(crashes).toBeGreaterThan(40);
});

test("on a full disk an add waits, reads go on, and it resumes by itself", () => {
  const model = new Model(4).grow(3);
  const { group, node } = alone();
  node.addUpTo(model, 2).beginAdd(model);
  node.work(2);
  node.disk.isFull = true;
  group.runUntil(() => node.count("snapshot_disk_full") === 3);
  model.check(node.archive.history, 2);
  node.disk.isFull = false;
  group.settle();
  model.check(node.archive.history, 3);
  expect(ranges(node)).toEqual(["0-3"]);
});

test("compaction takes an erased body off the disk, once no pin holds it", () => {
  const model = new Model(5).grow(4, { tombstones: false });
  // One block to a file, so that no checksum splits the text that is searched for.
  const { group, node } = alone({ options: { blockBytes: 65_536 } });
  node.addUpTo(model);
  group.settle();
  const pin = node.archive.pin();
  const room = model.rooms.find((room) => room.states[1]?.head > 0);
  const body = `secret ${room.id.toHex()} 1.`;
  model.grow(1, { tombstones: false });
  room.states[5] = { ...room.states[5] };
  room.erasedAt.set(1, 5);
  node.beginAdd(model, node.archive.planStartOf(room.id, 1));
  group.runUntil(() => node.count("snapshot_merged") === 2);
  group.runFor(100);
  model.check(pin.history, 4);
  expect([node.holdsText(body), node.archive.isSettled]).toEqual([true, false]);
  pin.release();
  group.settle();
  expect(node.holdsText(body)).toBe(false);
  expect(ranges(node)).toEqual(["0-5"]);
  model.check(node.archive.history);
});

test.each([
  ["it is due", Number.POSITIVE_INFINITY, 1000],
  ["3 s have passed", 0, 2500],
])("a new file keeps to its pace until %s", (_, laterDueBytes, laterMs) => {
  const model = new Model(6).grow(1, { eventsMax: 60, tombstones: false });
  const { group, node } = alone({ options: { writeBytesPerSecond: 1000, sliceBytes: 100 } });
  let dueBytes = 0;
  node.beginAdd(model, undefined, () => dueBytes);
  group.runFor(1000);
  node.work(10_000);
  expect(node.isAdding).toBe(true);

  dueBytes = laterDueBytes;
  group.runFor(laterMs);
  node.work(10_000);
  expect(node.isAdding).toBe(false);
  model.check(node.archive.history);
  expect(node.archive.history.files[0].record.contentBytes).toBeGreaterThan(6000);
});

test("a huge merge does not hold up a small one", () => {
  const model = new Model(6).grow(9, { eventsMax: 60, tombstones: false });
  model.grow(3, { eventsMax: 1, tombstones: false });
  const { group, node } = alone({ options: { mergeBytesPerSecond: 100_000 } });
  node.addUpTo(model);
  group.settle();
  const merges = node.events.filter((event) => event.name === "snapshot_merged");
  expect(merges.map((event) => event.inputs)).toEqual([3, 9]);
});

test("when merges fall too far behind, an add waits for them", () => {
  const model = new Model(7, 1).grow(FILES_MAX + 1, { eventsMax: 1, tombstones: false });
  const { group, node } = alone();
  node.addUpTo(model, FILES_MAX).beginAdd(model);
  node.work(100);
  expect([node.op, node.count("snapshot_backlog")]).toEqual([FILES_MAX, 1]);
  group.settle();
  model.check(node.archive.history);
});

test("an encrypted folder holds no text, and rotation frees the old key", () => {
  const model = new Model(8).grow(5, { tombstones: false });
  const { group, node } = alone();
  node.addUpTo(model);
  expect([node.holdsText("secret"), node.archive.keyIdsInUse()]).toEqual([true, [0]]);
  for (const keys of [masterKeys(1), masterKeys(1, 2)]) {
    node.keys = keys;
    node.start();
    group.runUntil(() => String(node.archive.keyIdsInUse()) === String(keys.currentId));
    expect([node.holdsText("secret"), node.holdsText("room-")]).toEqual([false, false]);
    node.disk.losePower(group.random);
  }
  node.keys = masterKeys(2);
  model.check(node.start().archive.history);
});

test.each([
  ["no key file was given", undefined],
  ["key 1, which the key file lacks", masterKeys(2)],
  [
    "key 1 is not the key that encrypted it",
    { currentId: 1, keys: [{ id: 1, key: new Uint8Array(32) }] },
  ],
])("starting says that %s, and changes nothing", (problem, keys) => {
  const { node } = alone({ keys: masterKeys(1) });
  node.addUpTo(new Model(9).grow(2));
  const stored = () => [...node.disk.files].map(([name, file]) => name + file.content.toHex());
  const before = stored();
  node.keys = keys;
  for (const manifest of [node.manifest, undefined]) {
    node.manifest = manifest;
    expect(() => node.start()).toThrow(OperatorError);
    expect(() => node.start()).toThrow(problem);
  }
  expect(stored()).toEqual(before);
  expect(node.count("snapshot_damaged")).toBe(0);
});
