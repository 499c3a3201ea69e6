import { expect, test } from "bun:test";
import fc from "fast-check";
import { hex } from "../tests/golden.ts";
import { DecodeError } from "./errors.ts";
import {
  bigU64,
  bool,
  decodeAll,
  encodeAll,
  layout,
  oneOf,
  raw,
  reserved,
  u8,
  u16,
  u32,
  u64,
} from "./layout.ts";

const Sample = layout("a sample", {
  a: u8,
  b: u16,
  gap: reserved(1),
  c: u32,
  d: u64,
  e: bigU64,
  f: bool,
  g: oneOf("x", "y"),
  h: raw(2),
  inner: layout("its part", { i: u16 }),
});
const value = {
  a: 1,
  b: 0x0302,
  c: 0xf7060504,
  d: 0x1d0c0b0a090807,
  e: 0xfffefdfcfbfaf9f8n,
  f: true,
  g: "y",
  h: hex("aabb"),
  inner: { i: 0xddcc },
};
const bytes = hex("01 0203 00 040506f7 0708090a0b0c1d00 f8f9fafbfcfdfeff 01 01 aabb ccdd");

test("golden bytes: fields lie end to end, little-endian", () => {
  expect(Sample.encode(value)).toEqual(bytes);
  expect(Sample.decode(bytes)).toEqual(value);
  expect([Sample.sizeBytes, Sample.at.c, Sample.at.inner]).toEqual([30, 4, 28]);
  expect(Sample.encode(value, hex("ee")).subarray(29)).toEqual(hex("ddee"));
});

test("reserved bytes are ignored on read", () => {
  expect(Sample.decode(bytes.with(3, 0xff))).toEqual(value);
});

test("short bytes, a count beyond 2^53 and an unknown choice are refused", () => {
  expect(() => Sample.decode(bytes, 1)).toThrow("a sample needs 30 bytes, got 29");
  expect(() => Sample.decode(bytes.with(14, 0x20))).toThrow(DecodeError);
  expect(() => Sample.decode(bytes.with(25, 2))).toThrow("2 is none of x, y");
  expect(() => decodeAll(u32, hex("0102030405"))).toThrow(DecodeError);
});

test.each([
  ["u16", u16, fc.nat(0xffff)],
  ["u32", u32, fc.integer({ min: 0, max: 0xffff_ffff })],
  ["u64", u64, fc.maxSafeNat()],
  ["bigU64", bigU64, fc.bigInt(0n, 2n ** 64n - 1n)],
])("every %s survives a round trip", (_, field, values) => {
  fc.assert(
    fc.property(fc.array(values), (list) => {
      expect(decodeAll(field, encodeAll(field, list))).toEqual(list);
    }),
  );
});
