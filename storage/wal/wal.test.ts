import { expect, test } from "bun:test";
import { fromUtf8, isZero } from "../../net/bytes.ts";
import { SEGMENT_BYTES, testKeyring, WalFixture } from "../../tests/journal-fixture.ts";
import { CONTENT_AT } from "./record.ts";
import { segmentName } from "./segment.ts";

const textsIn = (fixture) => fixture.replay().records.map(({ content }) => fromUtf8(content));

test("a segment and its spare are made at full size, so a write never grows a file", () => {
  const { disk } = new WalFixture();
  expect(disk.list()).toEqual(["wal-00000000000000.log", "wal-00000000002000.log"]);
  for (const { content, durableSize } of disk.files.values()) {
    expect(durableSize).toBe(SEGMENT_BYTES);
    expect(isZero(content, 16)).toBe(true);
  }
});

test("group commit: one sync serves all that was written while the last one ran", () => {
  const synced = [];
  const fixture = new WalFixture();
  const { wal } = fixture;
  fixture.onProgress = () => synced.push(wal.syncedPosition);
  const ends = ["a", "b", "c", "d"].map((text) => {
    fixture.write(text);
    wal.sync();
    return wal.position;
  });
  expect(synced).toEqual([]);
  fixture.settle();
  expect(synced).toEqual([ends[0], ends[3]]);
});

test("exactly what is called synced survives a power cut", () => {
  const fixture = new WalFixture();
  for (const text of ["a", "b"]) {
    fixture.write(text);
    fixture.wal.sync();
  }
  fixture.settle(1);
  fixture.cutPower();
  expect(textsIn(fixture)).toEqual(["a"]);
  expect(fixture.replay().end.offset).toBe(fixture.wal.syncedPosition);
});

test("what a killed process left unsynced is durable before the next one relies on it", () => {
  const fixture = new WalFixture();
  fixture.write("unsynced");
  fixture.reopen();
  fixture.cutPower();
  expect(textsIn(fixture)).toEqual(["unsynced"]);
});

test("records go on through segments and restarts, and are read by position", () => {
  const fixture = new WalFixture();
  const texts = Array.from({ length: 40 }, (_, index) => String(index).padEnd(900, "."));
  const positions = texts.map((text, index) => {
    if (index % 7 === 0) fixture.reopen();
    return fixture.commit(text);
  });
  fixture.cutPower();
  fixture.reopen();
  expect(fixture.wal.segmentStarts.length).toBeGreaterThan(4);
  expect(positions.map((position) => fromUtf8(fixture.wal.read(position)))).toEqual(texts);
  expect(textsIn(fixture)).toEqual(texts);
});

test("a read is a copy, and is checked every time", () => {
  const fixture = new WalFixture();
  const position = fixture.commit("text");
  const before = fixture.wal.read(position);
  fixture.flip(position + CONTENT_AT);
  expect(fromUtf8(before)).toBe("text");
  expect(fixture.wal.read(position)).toBeUndefined();
});

test("a torn tail is wiped, so that an intact record behind the tear never comes back", () => {
  const fixture = new WalFixture();
  fixture.commit("kept");
  fixture.write("x".repeat(1500));
  fixture.write("behind the tear");
  fixture.zero(512, 512);
  fixture.reopen();
  fixture.commit("y".repeat(1500));
  expect(textsIn(fixture)).toEqual(["kept", "y".repeat(1500)]);
});

test("a full disk leaves room for small records, and writing resumes when there is space", () => {
  const fixture = new WalFixture();
  const { wal, disk } = fixture;
  disk.isFull = true;
  while (wal.hasRoom(100)) fixture.commit("x".repeat(100));
  expect(wal.isDiskFull).toBe(true);
  expect(wal.hasRoom(16)).toBe(true);

  disk.isFull = false;
  wal.makeSpare();
  fixture.settle();
  expect([wal.isDiskFull, wal.hasRoom(100)]).toEqual([false, true]);
  expect(fixture.replay().damage).toEqual([]);
});

test("a scrub finds a flip in a preamble, a record, the unused space and the spare", () => {
  const fixture = new WalFixture();
  fixture.commit("text");
  function scrubAll() {
    const found = [];
    for (let step = fixture.wal.scrub(0); step; step = fixture.wal.scrub(step.next)) {
      if (step.damage) found.push(step.damage.path);
    }
    return found;
  }
  expect(scrubAll()).toEqual([]);
  for (const position of [9, 40, 5000, SEGMENT_BYTES + 1, SEGMENT_BYTES + 5000]) {
    fixture.flip(position);
    expect(scrubAll()).toEqual([`data/${fixture.locate(position).name}`]);
    fixture.flip(position);
  }
});

test("released segments leave the folder", () => {
  const fixture = new WalFixture();
  fixture.commit("old");
  fixture.wal.startSegment();
  fixture.commit("new");
  fixture.wal.releaseBefore(SEGMENT_BYTES);
  expect(fixture.disk.list()).toEqual([1, 2].map((count) => segmentName(count * SEGMENT_BYTES)));
  const { records, damage } = fixture.replay({ walStart: SEGMENT_BYTES, syncedPosition: 0 });
  expect([records.length, damage]).toEqual([1, []]);
});

test("an encrypted WAL holds no clear text, and a position written again gets a new nonce", () => {
  const fixture = new WalFixture({ keyring: testKeyring() });
  const nonceAt = (position) =>
    fixture.locate(position).inode.bytes.slice(position + CONTENT_AT, position + CONTENT_AT + 12);
  const position = fixture.write("first secret");
  const nonce = nonceAt(position);
  fixture.cutPower();
  fixture.reopen();
  expect(fixture.commit("second secret")).toBe(position);
  expect(nonceAt(position)).not.toEqual(nonce);
  expect(fixture.holds("secret")).toBe(false);
  expect(textsIn(fixture)).toEqual(["second secret"]);
});
