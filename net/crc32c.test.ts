import { expect, test } from "bun:test";
import fc from "fast-check";
import { toUtf8 } from "./bytes.ts";
import { crc32c } from "./crc32c.ts";

const fill = (byteAt) => Uint8Array.from({ length: 32 }, (_, index) => byteAt(index));

test.each([
  ["zeros", fill(() => 0), 0x8a9136aa],
  ["ones", fill(() => 0xff), 0x62a8ab43],
  ["rising bytes", fill((index) => index), 0x46dd794e],
  ["falling bytes", fill((index) => 31 - index), 0x113fdb5c],
])("RFC 3720's vector of %s", (_, bytes, expected) => {
  expect(crc32c(bytes)).toBe(expected);
});

test("the standard check value", () => {
  expect(crc32c(toUtf8("123456789"))).toBe(0xe3069283);
});

test("a checksum can be continued from any split", () => {
  fc.assert(
    fc.property(fc.uint8Array(), fc.nat(12), (bytes, at) => {
      expect(crc32c(bytes.subarray(at), crc32c(bytes.subarray(0, at)))).toBe(crc32c(bytes));
    }),
  );
});
