import { expect, test } from "bun:test";
import { createDecipheriv, hkdfSync } from "node:crypto";
import { crc32c } from "../../net/crc32c.ts";
import { golden, hex } from "../../tests/golden.ts";
import { testKeyring, WalFixture } from "../../tests/journal-fixture.ts";
import { contentOf, encodePreamble, encodeRecord, intactRecordAt, RecordType } from "./record.ts";

const PREAMBLE = hex("57414c50 0100 00 00 a4a3a2a1 00000000");
const FORMAT = { start: 0x010000, group: 9, preamble: PREAMBLE, encryption: undefined };
const HEAD = {
  type: RecordType.append,
  lsn: 0x0102030405,
  position: 0x010210,
  syncedPosition: 0x010110,
};

/** The CRC32C of the parts, as it is stored. */
function checksumHex(...parts) {
  return new Uint8Array(Uint32Array.of(crc32c(Buffer.concat(parts))).buffer).toHex();
}

test("golden bytes: a preamble", () => {
  expect(encodePreamble(0, 0xa1a2a3a4)).toEqual(PREAMBLE);
  expect(encodePreamble(3, 0xa1a2a3a4)).toEqual(PREAMBLE.with(7, 3));
});

test("golden bytes: a record in the clear", () => {
  const expected = golden(88, {
    0: "574e5953",
    4: "0100",
    6: "01800000",
    10: "0504030201000000",
    26: "ffffffff",
    30: "22000000",
    34: "0900000000000000",
    54: "1002010000000000 1001010000000000 22000000 00000000",
    78: checksumHex(PREAMBLE),
    82: "6869 ffffffff",
  });
  expected.set(hex(checksumHex(expected.subarray(0, 50), expected.subarray(54))), 50);
  expect(new Uint8Array(encodeRecord(FORMAT, HEAD, hex("6869")))).toEqual(expected);
  expect(contentOf(FORMAT, intactRecordAt(expected, 0))).toEqual(hex("6869"));
});

test("record types keep their numbers", () => {
  const types = { append: 0x8001, hold: 0x8002, head: 0x8003, segmentEnd: 0x8004, anchor: 102 };
  expect(RecordType).toEqual(types);
});

test("an encrypted record opens with nothing but the master key and the documented recipe", () => {
  const fixture = new WalFixture({ keyring: testKeyring(3) });
  fixture.commit("hello");
  const file = fixture.locate(0).inode.content;
  const [preamble, record] = [file.subarray(0, 16), file.subarray(16, fixture.wal.position)];
  expect(preamble.subarray(0, 8)).toEqual(hex("57414c50 0100 00 03"));
  expect(record.subarray(6, 10)).toEqual(hex("01c00000"));

  const salt = Buffer.concat([Buffer.from("1/wal-00000000000000.log"), preamble]);
  const key = hkdfSync("sha256", Buffer.alloc(32, 2), salt, "tigerchat file key, node 2", 32);
  const decipher = createDecipheriv("aes-256-gcm", Buffer.from(key), record.subarray(82, 94));
  decipher.setAAD(Buffer.concat([preamble, record.subarray(0, 50), record.subarray(54, 82)]));
  decipher.setAuthTag(record.subarray(-16));
  expect(`${decipher.update(record.subarray(94, -16))}${decipher.final()}`).toBe("hello");
});

test("a record that is cut short anywhere is no record", () => {
  const record = encodeRecord(FORMAT, HEAD, hex("6869"));
  for (let length = 0; length < record.length; length++) {
    expect(intactRecordAt(record.subarray(0, length), 0)).toBeUndefined();
  }
});

test("a payload may be 64 MiB, and no more", () => {
  const sized = (payloadBytes) => encodeRecord(FORMAT, HEAD, Buffer.alloc(payloadBytes - 32, 1));
  expect(intactRecordAt(sized(2 ** 26), 0)?.length).toBe(54 + 2 ** 26);
  expect(intactRecordAt(sized(2 ** 26 + 1), 0)?.length).toBeUndefined();
});
