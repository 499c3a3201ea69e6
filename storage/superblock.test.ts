import { expect, test } from "bun:test";
import { readU32, writeU32 } from "../net/bytes.ts";
import { crc32c } from "../net/crc32c.ts";
import { DecodeError, OperatorError } from "../net/errors.ts";
import { golden, hex } from "../tests/golden.ts";
import { OWNER } from "../tests/journal-fixture.ts";
import { manualDisk } from "../tests/sim/disk.ts";
import { Random } from "../tests/sim/random.ts";
import { decodeSuperblock, encodeSuperblock, Superblock } from "./superblock.ts";
import { runTask } from "./task.ts";

const STATE = {
  view: 5,
  lastNormalView: 4,
  doubt: "amnesia",
  isClosed: true,
  head: { op: 0x0201, view: 4, checksum: 0xa1a2a3a4 },
  checkpoint: { op: 0x0101, view: 3, checksum: 0xb1b2b3b4 },
  walStart: 0x010000,
  syncedPosition: 0x012345,
  nextLsn: 0x01000009,
  keyChecks: hex("cccc"),
  manifest: hex("dddddd"),
};
const COPY = { sequence: 9, owner: OWNER, state: STATE };
const NAMES = ["superblock-a", "superblock-b"];

/** Spans several sectors, so that a write of it can tear. */
function inView(view) {
  return { ...STATE, view, manifest: new Uint8Array(2000).fill(view) };
}

function folderInView(view) {
  const folder = manualDisk();
  runTask(folder.disk, new Superblock(folder.disk, OWNER).write(inView(view)));
  folder.settle();
  return folder;
}

test("golden bytes: a superblock", () => {
  const bytes = encodeSuperblock(COPY);
  expect(readU32(bytes, 4)).toBe(crc32c(bytes.subarray(8)));
  expect(bytes).toEqual(
    golden(116, {
      0: "53424c4b",
      4: bytes.subarray(4, 8).toHex(),
      8: "74000000 0100 0900000000000000",
      22: `${"07".repeat(16)} 01000000 02`,
      43: "05000000 04000000 02 01",
      53: "0102000000000000 04000000 a4a3a2a1",
      69: "0101000000000000 03000000 b4b3b2b1",
      85: "0000010000000000 4523010000000000 0900000100000000",
      109: "0200 cccc dddddd",
    }),
  );
  expect(decodeSuperblock(golden(512, { 0: bytes.toHex() }), "path")).toEqual(COPY);
});

test("a flip in any byte is damage", () => {
  const bytes = golden(512, { 0: encodeSuperblock(COPY).toHex() });
  for (let at = 0; at < 116; at++) {
    expect(() => decodeSuperblock(bytes.with(at, bytes[at] ^ 1), "path")).toThrow(DecodeError);
  }
});

test("another format version is refused by name, and not taken for damage", () => {
  const bytes = encodeSuperblock(COPY).with(12, 2);
  writeU32(bytes, 4, crc32c(bytes.subarray(8)));
  expect(() => decodeSuperblock(bytes, "data/superblock-a")).toThrow(OperatorError);
  expect(() => decodeSuperblock(bytes, "data/superblock-a")).toThrow(/superblock-a.*version 2/);
});

test.each(NAMES)("with %s damaged or gone, the other serves, and a write mends it", (name) => {
  for (const spoil of [(disk) => disk.lose(name), (disk) => disk.files.get(name).truncate(60)]) {
    const { disk, settle } = folderInView(1);
    spoil(disk);
    const superblock = new Superblock(disk, OWNER);
    expect(superblock.found).toEqual(inView(1));
    expect(superblock.damage).toMatchObject([{ path: `data/${name}`, offset: 0 }]);
    runTask(disk, superblock.write(inView(2)));
    settle();
    expect(new Superblock(disk, OWNER)).toMatchObject({ found: inView(2), damage: [] });
  }
});

test.each([undefined, ...NAMES])("a power cut leaves the old or the new (damaged: %s)", (name) => {
  const views = new Set();
  for (let seed = 0; seed < 90; seed++) {
    const { disk, settle } = folderInView(1);
    if (name) disk.files.get(name).bytes[50] ^= 1;
    runTask(disk, new Superblock(disk, OWNER).write(inView(2)));
    settle(seed % 3);
    disk.losePower(new Random(seed));
    const { found } = new Superblock(disk, OWNER);
    expect(found).toEqual(inView(seed % 3 === 0 && found?.view === 1 ? 1 : 2));
    views.add(found.view);
  }
  expect(views).toEqual(new Set([1, 2]));
});

test("it can be rewritten on a full disk", () => {
  const { disk, settle } = folderInView(1);
  disk.isFull = true;
  const state = { ...STATE, manifest: new Uint8Array(24 * 1024).fill(1) };
  runTask(disk, new Superblock(disk, OWNER).write(state));
  settle();
  expect(new Superblock(disk, OWNER).found).toEqual(state);
});

test.each([
  [{ clusterId: new Uint8Array(16).fill(8) }, "is from another cluster"],
  [{ node: 3 }, "belongs to node 2, group 1, not to node 3, group 1"],
  [{ group: 0 }, "belongs to node 2, group 1, not to node 2, group 0"],
])("another's folder is refused: %#", (changes, message) => {
  expect(() => new Superblock(folderInView(1).disk, { ...OWNER, ...changes })).toThrow(message);
});
