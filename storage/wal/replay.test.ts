import { describe, expect, test } from "bun:test";
import { fromUtf8, toUtf8, writeU32 } from "../../net/bytes.ts";
import { crc32c } from "../../net/crc32c.ts";
import { OperatorError } from "../../net/errors.ts";
import { SEGMENT_BYTES, testKeyring, WalFixture } from "../../tests/journal-fixture.ts";
import { CONTENT_AT, encodePreamble, encodeRecord, REQUIRED, RecordType } from "./record.ts";

const SECTOR_BYTES = 512;

const textsOf = ({ records }) => records.map(({ content }) => fromUtf8(content));
const isDoubted = ({ damage }) => damage.some(({ position, end }) => end > position);

/** Changes the last record's header, and makes its checksum right again. */
function patchHeader(fixture, position, offset, value) {
  const record = fixture.locate(position).inode.bytes.subarray(position, fixture.wal.position);
  record[offset] = value;
  writeU32(record, 50, crc32c(record.subarray(54), crc32c(record.subarray(0, 50))));
}

describe.each([
  ["in the clear", undefined],
  ["encrypted", testKeyring()],
])("a WAL %s", (_name, keyring) => {
  test("ends cleanly after its last record", () => {
    const fixture = new WalFixture({ keyring });
    fixture.commit("one");
    fixture.commit("two");
    const replay = fixture.replay();
    expect(textsOf(replay)).toEqual(["one", "two"]);
    expect(replay).toMatchObject({ damage: [], lastLsn: 2 });
    expect(replay.end).toMatchObject({ offset: fixture.wal.position, isTorn: false });
  });

  test("has its tail cut, with no damage, whichever sectors of the last writes are lost", () => {
    const texts = ["synced", ..."abc".split("").map((letter) => letter.repeat(850))];
    for (let lost = 1; lost < 2 ** 6; lost++) {
      const fixture = new WalFixture({ keyring });
      fixture.commit(texts[0]);
      const starts = [...texts.slice(1).map((text) => fixture.write(text)), fixture.wal.position];
      expect(Math.ceil(starts[3] / SECTOR_BYTES)).toBe(6);
      const lostSectors = [0, 1, 2, 3, 4, 5].filter((sector) => lost & (1 << sector));
      for (const sector of lostSectors) {
        const from = Math.max(sector * SECTOR_BYTES, starts[0]);
        fixture.zero(from, (sector + 1) * SECTOR_BYTES - from);
      }

      const firstLost = Math.max(lostSectors[0] * SECTOR_BYTES, starts[0]);
      const whole = starts.findLastIndex((start) => start <= firstLost);
      const replay = fixture.replay();
      expect(textsOf(replay)).toEqual(texts.slice(0, whole + 1));
      expect(replay).toMatchObject({ damage: [], end: { offset: starts[whole] } });
    }
  });

  test("has its tail cut when a write stops in mid-sector", () => {
    const fixture = new WalFixture({ keyring });
    fixture.commit("synced");
    const start = fixture.write("x".repeat(700));
    for (let stop = fixture.wal.position - 4; stop > start; stop--) {
      fixture.zero(stop, 4);
      const replay = fixture.replay();
      expect(textsOf(replay)).toEqual(["synced"]);
      expect(replay).toMatchObject({ damage: [], end: { offset: start, isTorn: true } });
    }
  });

  test("never takes a flip in any byte for a torn tail, and never gives changed content", () => {
    const fixture = new WalFixture({ keyring });
    const texts = ["one", "two".repeat(150), "three"];
    const starts = texts.map((text) => fixture.commit(text));
    for (let position = 0; position < fixture.wal.position; position++) {
      for (const mask of [0x01, 0x80]) {
        fixture.flip(position, mask);
        const replay = fixture.replay();
        fixture.flip(position, mask);

        const hit = starts.findLastIndex((start) => start <= position);
        expect(replay.damage[0]).toMatchObject({
          path: "data/wal-00000000000000.log",
          offset: hit >= 0 ? starts[hit] : expect.any(Number),
        });
        if (hit >= 0) expect(textsOf(replay)).toEqual(texts.toSpliced(hit, 1));
        if (!isDoubted(replay)) expect(textsOf(replay)).toEqual(texts);
      }
    }
  });

  test("that is cut short anywhere in its records has lost them", () => {
    const fixture = new WalFixture({ keyring });
    fixture.commit("one");
    fixture.commit("two");
    for (let size = fixture.wal.position; size >= 0; size--) {
      fixture.locate(0).inode.truncate(size);
      expect(fixture.replay().damage).toContainEqual(expect.objectContaining({ end: Infinity }));
    }
  });
});

test.each([
  ["ends in zeros", "text".padEnd(40, "\0")],
  ["holds whole sectors of zeros", `${"\0".repeat(1500)}text`],
])("a flip in a last record that %s is damage, not a tear", (_name, text) => {
  const fixture = new WalFixture();
  const start = fixture.commit(text);
  const missed = [];
  for (let position = start; position < fixture.wal.position; position++) {
    for (let bit = 0; bit < (position - start < CONTENT_AT ? 8 : 1); bit++) {
      fixture.flip(position, 1 << bit);
      if (!isDoubted(fixture.replay())) missed.push(`byte ${position - start}, bit ${bit}`);
      fixture.flip(position, 1 << bit);
    }
  }
  expect(missed).toEqual([]);
});

test("a lost sector is damage once a later record shows that it was synced", () => {
  const fixture = new WalFixture();
  const start = fixture.commit("x".repeat(1500));
  fixture.write("later");
  fixture.zero(512, 512);
  const replay = fixture.replay();
  expect(textsOf(replay)).toEqual(["later"]);
  expect(replay.damage).toMatchObject([{ offset: start, end: Infinity }]);
});

test("zeros are the end, unless the superblock shows that records were synced there", () => {
  const fixture = new WalFixture();
  fixture.commit("one");
  const start = fixture.commit("two");
  const syncedPosition = fixture.wal.position;
  fixture.zero(start, syncedPosition - start);
  expect(fixture.replay({ walStart: 0, syncedPosition: start }).damage).toEqual([]);
  expect(fixture.replay({ walStart: 0, syncedPosition }).damage).toMatchObject([
    { offset: start, end: Infinity, problem: "records that were synced are now zeros" },
  ]);
});

test.each([0, 1, 2])("missing segment %i of three is named, and the others are read", (index) => {
  const fixture = new WalFixture();
  const texts = ["one", "two", "three"];
  for (const text of texts) {
    if (text !== "one") fixture.wal.startSegment();
    fixture.commit(text);
  }
  const { name } = fixture.locate(index * SEGMENT_BYTES);
  fixture.disk.lose(name);
  const replay = fixture.replay();
  expect(textsOf(replay)).toEqual(texts.toSpliced(index, 1));
  expect(replay.damage).toMatchObject([{ path: `data/${name}`, offset: 0, end: Infinity }]);
});

test("a missing spare is no loss", () => {
  const fixture = new WalFixture();
  fixture.commit("one");
  fixture.disk.lose(fixture.locate(SEGMENT_BYTES).name);
  expect(fixture.replay().damage).toEqual([]);
});

test("a record of an unknown optional type is passed, and a required one stops the read", () => {
  const fixture = new WalFixture();
  fixture.commit("optional", 77);
  fixture.commit("after");
  expect(fixture.replay().damage).toEqual([]);
  expect(textsOf(fixture.replay()).at(-1)).toBe("after");

  const position = fixture.commit("required", REQUIRED | 77);
  expect(() => fixture.replay()).toThrow(OperatorError);
  expect(() => fixture.replay()).toThrow(`offset ${position} has record type 0x804d`);
});

test("another format version is refused by name", () => {
  const fixture = new WalFixture();
  patchHeader(fixture, fixture.commit("text"), 4, 2);
  expect(() => fixture.replay()).toThrow(OperatorError);
  expect(() => fixture.replay()).toThrow(/wal-00000000000000.log.*offset 16 has format version 2/);
});

test("a header's reserved bytes are ignored", () => {
  const fixture = new WalFixture();
  patchHeader(fixture, fixture.commit("text"), 45, 0xff);
  expect(textsOf(fixture.replay())).toEqual(["text"]);
});

test("an encrypted record's header can't be changed, even with its checksum made right", () => {
  const fixture = new WalFixture({ keyring: testKeyring() });
  patchHeader(fixture, fixture.commit("text"), 10, 99);
  expect(textsOf(fixture.replay())).toEqual([]);
  expect(isDoubted(fixture.replay())).toBe(true);
});

test("another group's records are not taken", () => {
  const fixture = new WalFixture();
  fixture.commit("text");
  fixture.group = 2;
  expect(textsOf(fixture.replay())).toEqual([]);
  expect(isDoubted(fixture.replay())).toBe(true);
});

test("a record quoted in the body of a damaged one is not taken for a record", () => {
  const fixture = new WalFixture();
  const first = fixture.commit("real");
  const quoting = fixture.commit(fixture.locate(0).inode.bytes.slice(first, fixture.wal.position));
  fixture.commit("last");
  fixture.flip(quoting + 50);
  expect(textsOf(fixture.replay())).toEqual(["real", "last"]);
});

test("nor is one that was forged for the very position at which it lies", () => {
  const fixture = new WalFixture();
  fixture.commit("real");
  const format = { start: 0, group: 1, preamble: encodePreamble(0, 12345), encryption: undefined };
  const position = fixture.wal.position + CONTENT_AT;
  const head = { type: RecordType.append, lsn: 9, position, syncedPosition: position };
  const quoting = fixture.commit(encodeRecord(format, head, toUtf8("forged")));
  fixture.flip(quoting + 50);
  expect(textsOf(fixture.replay())).toEqual(["real"]);
});
