import { describe, expect, test } from "bun:test";
import { InvariantError } from "../net/assert.ts";
import { toUtf8 } from "../net/bytes.ts";
import { entryAfter, JournalFixture, testKeyring } from "../tests/journal-fixture.ts";
import { Random } from "../tests/sim/random.ts";
import { ROOT_ID } from "./entry.ts";
import { Journal } from "./journal.ts";
import { RecordType } from "./wal/record.ts";

const MANIFEST = toUtf8("manifest");
const bodies = (count) => Array.from({ length: count }, (_, at) => `<${at + 1}>`.padEnd(900, "."));

function checkpointAt(fixture, id) {
  fixture.journal.saveCheckpoint(id, MANIFEST, () => {});
  fixture.settle();
}

test("an entry is the head at once, and the durable head only after its sync", () => {
  const { journal, settle } = new JournalFixture();
  const entry = entryAfter(ROOT_ID, "one");
  journal.append(entry);
  expect([journal.head, journal.durableHead]).toEqual([entry.id, ROOT_ID]);
  settle();
  expect(journal.durableHead).toEqual(entry.id);
  expect(() => journal.append(entryAfter(ROOT_ID, "sibling"))).toThrow(InvariantError);
});

test("a power cut at any step keeps the durable head, and raises no doubt", () => {
  for (let seed = 0; seed < 200; seed++) {
    const random = new Random(seed);
    const fixture = new JournalFixture({ keyring: seed % 4 === 0 ? testKeyring() : undefined });
    const { journal } = fixture;
    for (const body of bodies(random.between(1, 25))) {
      if (journal.hasRoom(1000)) journal.append(entryAfter(journal.head, body));
      if (random.chance(0.1)) journal.save({}, () => {});
      fixture.settle(random.between(0, 3));
    }
    fixture.disk.losePower(random);
    const reopened = fixture.reopen();
    expect(reopened.idAt(journal.durableHead.op)).toEqual(journal.durableHead);
    expect(reopened).toMatchObject({ isWhole: true, viewState: { doubt: "none" } });
  }
});

test("so does a power cut at any step of the start that follows a kill", () => {
  for (let steps = 0; steps < 12; steps++) {
    const fixture = new JournalFixture();
    fixture.journal.append(entryAfter(ROOT_ID, "never synced"));
    fixture.kill();
    fixture.start(Journal.open(fixture));
    fixture.settle(steps);
    fixture.cutPower();
    expect(fixture.reopen()).toMatchObject({ isWhole: true, viewState: { doubt: "none" } });
  }
});

test("held entries change nothing until their log is installed, which is one step", () => {
  const fixture = new JournalFixture();
  const [shared, , stale] = fixture.append("shared", "stale 2", "stale 3");
  const second = entryAfter(shared.id, "new 2", { view: 2 });
  const third = entryAfter(second.id, "new 3", { view: 2, commit: 2 });
  fixture.journal.hold(third);
  expect(fixture.journal.install(third.id)).toBe(false);
  expect(fixture.journal.trace(third.id)).toMatchObject({ kind: "hole", missing: second.id });
  fixture.journal.hold(second);
  expect(fixture.reopen().head).toEqual(stale.id);

  expect(fixture.journal.install(third.id)).toBe(true);
  const journal = fixture.reopen();
  expect([1, 2, 3].map((op) => journal.idAt(op))).toEqual([shared.id, second.id, third.id]);
  expect(journal.knownCommit).toBe(2);
});

test("a view is never durable before the log that it was saved with", () => {
  const views = new Set();
  for (let steps = 0; steps < 8; steps++) {
    const fixture = new JournalFixture();
    const entry = entryAfter(ROOT_ID, "adopted");
    let isSaved = false;
    fixture.journal.hold(entry);
    fixture.journal.install(entry.id);
    fixture.journal.save({ view: 2, lastNormalView: 2 }, () => {
      isSaved = true;
    });
    fixture.settle(steps);
    fixture.cutPower();
    const journal = fixture.reopen();
    const { lastNormalView } = journal.viewState;
    views.add(lastNormalView);
    if (isSaved) expect(lastNormalView).toBe(2);
    if (lastNormalView === 2) expect(journal.read(journal.head)).toEqual(entry);
  }
  expect(views).toEqual(new Set([1, 2]));
});

test("an lsn is never used again, not even one that a power cut left no trace of", () => {
  const fixture = new JournalFixture();
  let highest = 0;
  for (let round = 0; round < 3; round++) {
    fixture.journal.append(entryAfter(ROOT_ID, "lost"));
    const [{ lsn }] = fixture.replay().records;
    expect(lsn).toBeGreaterThan(highest);
    highest = lsn;
    fixture.cutPower();
    expect(fixture.reopen().head).toEqual(ROOT_ID);
  }
});

test("records of unknown optional types are skipped", () => {
  const fixture = new JournalFixture();
  const [entry] = fixture.append("one");
  fixture.appendRecord(77, entryAfter(entry.id, "not an entry").bytes);
  fixture.appendRecord(RecordType.anchor, new Uint8Array(8).fill(1));
  expect(fixture.replay().records.at(-1).type).toBe(102);
  expect(fixture.reopen()).toMatchObject({ head: entry.id, damage: undefined });
});

describe("doubt", () => {
  test("an empty folder is amnesia, and stays so until recovery says otherwise", () => {
    const fixture = new JournalFixture();
    fixture.disk.wipe();
    expect(fixture.reopen().viewState.doubt).toBe("amnesia");
    expect(fixture.damage).toEqual([]);
    expect(fixture.reopen().viewState.doubt).toBe("amnesia");
  });

  test("losing both superblocks is amnesia, though the entries can still be served", () => {
    const fixture = new JournalFixture();
    const [entry] = fixture.append("one");
    for (const name of ["superblock-a", "superblock-b"]) fixture.disk.lose(name);
    expect(fixture.reopen().viewState).toMatchObject({ doubt: "amnesia", view: 0 });
    expect(fixture.journal.read(entry.id)).toEqual(entry);
  });

  test.each([0, 1, 2])("a flip in entry %i of three is a hole under a known head", (index) => {
    const fixture = new JournalFixture();
    const entries = fixture.append("one", "two", "three");
    fixture.flip(fixture.positionOf(entries[index]) + 41);
    const journal = fixture.reopen();
    expect(journal).toMatchObject({ head: entries[2].id, isWhole: false });
    expect(journal.viewState.doubt).toBe("none");
    expect(journal.trace(journal.head)).toMatchObject({ missing: entries[index].id });
  });

  test("a flip in the very last write puts the head in doubt, through restarts", () => {
    const fixture = new JournalFixture();
    const [, last] = fixture.append("one", "two");
    fixture.cutPower();
    fixture.flip(fixture.positionOf(last) + 41);
    expect(fixture.reopen().viewState.doubt).toBe("lost");
    expect(fixture.reopen().viewState.doubt).toBe("lost");
  });

  test("a flip in a last record that the superblock already covers does not", () => {
    const fixture = new JournalFixture();
    const [entry] = fixture.append("one");
    fixture.save();
    fixture.flip(fixture.replay().records.at(-1).position + 50);
    const journal = fixture.reopen();
    expect(journal).toMatchObject({ head: entry.id, isWhole: true, viewState: { doubt: "none" } });
  });

  test.each([
    [false, "lost"],
    [true, "none"],
  ])("a truncated WAL (after a clean stop: %p) leaves doubt %p", (isClosed, doubt) => {
    const fixture = new JournalFixture();
    const [, last] = fixture.append("one", "two");
    if (isClosed) fixture.journal.close(() => {});
    fixture.settle();
    fixture.locate(0).inode.truncate(fixture.positionOf(last));
    const journal = fixture.reopen();
    expect(journal.viewState.doubt).toBe(doubt);
    if (isClosed) expect(journal).toMatchObject({ head: last.id, isWhole: false });
  });
});

test("damage met by a read is named; a good copy and a rewrite then leave no trace of it", () => {
  const fixture = new JournalFixture();
  const [first, , last] = fixture.append("one", "two", "three");
  const journal = fixture.reopen();
  fixture.flip(fixture.positionOf(first) + 41);
  expect(journal.read(first.id)).toBeUndefined();
  expect(journal.isWhole).toBe(false);
  expect(fixture.damage).toMatchObject([{ path: "data/wal-00000000000000.log", offset: 16 }]);
  expect(fixture.finish(journal.rewrite())).toBe(false);

  journal.hold(first);
  expect(journal.install(last.id)).toBe(true);
  expect(fixture.finish(journal.rewrite())).toBe(true);
  fixture.cutPower();
  expect(fixture.reopen()).toMatchObject({ head: last.id, isWhole: true, damage: undefined });
});

test("a checkpoint releases what came before the one before it", () => {
  const fixture = new JournalFixture();
  const entries = fixture.append(...bodies(30));
  checkpointAt(fixture, entries[14].id);
  expect(fixture.holds("<1>")).toBe(true);
  checkpointAt(fixture, entries[24].id);
  expect(fixture.holds("<1>")).toBe(false);

  const journal = fixture.reopen();
  expect(journal).toMatchObject({ checkpoint: entries[24].id, manifest: MANIFEST, isWhole: true });
  expect(journal.read(entries[15].id)).toEqual(entries[15]);
  expect(fixture.damage).toEqual([]);
});

test("a checkpoint that the log does not lead to replaces the log", () => {
  const fixture = new JournalFixture();
  fixture.append("one", "two", "three");
  const theirs = { op: 2, view: 9, checksum: 9 };
  checkpointAt(fixture, theirs);
  expect(fixture.journal).toMatchObject({ head: theirs, durableHead: theirs, isWhole: true });
  expect(fixture.reopen()).toMatchObject({ head: theirs, isWhole: true });
});

test("a power cut at any step of a rewrite loses nothing", () => {
  for (let steps = 0, isDone = false; !isDone; steps++) {
    const fixture = new JournalFixture();
    const entries = fixture.append(...bodies(20));
    checkpointAt(fixture, entries[4].id);
    const rewriting = fixture.start(fixture.journal.rewrite());
    fixture.settle(steps);
    isDone = rewriting.result === true;
    fixture.disk.losePower(new Random(steps));
    const journal = fixture.reopen();
    expect(journal).toMatchObject({ head: entries[19].id, isWhole: true, damage: undefined });
    if (isDone) expect(fixture.holds("<5>")).toBe(false);
  }
});

describe("keys", () => {
  test.each([
    [undefined, "no key file is set"],
    [testKeyring(1, 99), "key 1 in the key file is the wrong key"],
  ])("a missing or wrong key is refused, and nothing is changed: %#", (keyring, message) => {
    const fixture = new JournalFixture({ keyring: testKeyring() });
    fixture.append("secret");
    const contents = () => [...fixture.disk.files].map(([name, file]) => [name, file.writes]);
    const before = contents();
    fixture.keyring = keyring;
    expect(() => fixture.reopen()).toThrow(message);
    expect(contents()).toEqual(before);
  });

  test("a rewrite moves a WAL from the clear to a key, and on to the next", () => {
    const fixture = new JournalFixture();
    const [entry] = fixture.append("secret");
    for (const keyId of [1, 2]) {
      fixture.keyring = testKeyring(keyId);
      fixture.finish(fixture.reopen().rewrite());
      expect(fixture.journal.keyIdsInUse).toEqual([keyId]);
      expect(fixture.holds("secret")).toBe(false);
      expect(fixture.reopen().read(entry.id)).toEqual(entry);
    }
  });
});
