import { expect, test } from "bun:test";
import { readU32 } from "../net/bytes.ts";
import { crc32c } from "../net/crc32c.ts";
import { DecodeError } from "../net/errors.ts";
import { golden, hex } from "../tests/golden.ts";
import { entryAfter } from "../tests/journal-fixture.ts";
import { decodeEntry, ENTRY_BODY_MAX_BYTES, EntryId, ROOT_ID, sameId, sealEntry } from "./entry.ts";

const HEADER = {
  parent: { op: 0x0102030405, view: 6, checksum: 0xa1a2a3a4 },
  commit: 0x0102030403,
  timestampUs: 0x060504030201,
  view: 7,
};

test("golden bytes: an entry and its id", () => {
  const entry = sealEntry(golden(42, { 40: "6869" }), HEADER);
  const checksum = crc32c(Buffer.concat([entry.bytes.subarray(0, 36), hex("6869")]));
  const stored = entry.bytes.subarray(36, 40).toHex();
  expect(readU32(entry.bytes, 36)).toBe(checksum);
  expect(entry.bytes).toEqual(
    golden(42, {
      0: "0504030201000000 06000000 a4a3a2a1",
      16: "0304030201000000",
      24: "0102030405060000",
      32: "07000000",
      36: stored,
      40: "6869",
    }),
  );
  expect(EntryId.encode(entry.id)).toEqual(hex(`0604030201000000 07000000 ${stored}`));
  expect(decodeEntry(entry.bytes)).toEqual(entry);
});

test("any flipped bit and any cut is refused", () => {
  const { bytes } = entryAfter(ROOT_ID, "hello");
  for (let at = 0; at < bytes.length; at++) {
    expect(() => decodeEntry(bytes.subarray(0, at))).toThrow(DecodeError);
    for (let bit = 0; bit < 8; bit++) {
      expect(() => decodeEntry(bytes.with(at, bytes[at] ^ (1 << bit)))).toThrow(DecodeError);
    }
  }
});

test("a body may be as large as the limit, and no larger", () => {
  const sized = (sizeBytes) => entryAfter(ROOT_ID, new Uint8Array(sizeBytes)).bytes;
  expect(decodeEntry(sized(ENTRY_BODY_MAX_BYTES)).body.length).toBe(768 * 1024);
  expect(() => decodeEntry(sized(ENTRY_BODY_MAX_BYTES + 1))).toThrow("too large");
});

test("an id stands for the whole log: the same entry after another parent has another", () => {
  const [a, b] = ["a", "b"].map((body) => entryAfter(entryAfter(ROOT_ID, body).id, "same").id);
  expect([a.op, a.view]).toEqual([b.op, b.view]);
  expect(sameId(a, b)).toBe(false);
  expect(sameId(a, { ...a })).toBe(true);
  expect(sameId(undefined, a)).toBe(false);
});
