// The libraries behind ids and messages, against the vectors that their specifications publish.
import { expect, test } from "bun:test";
import { blake3 } from "@noble/hashes/blake3.js";
import { encode } from "cborg";
import { z } from "zod";
import { DecodeError } from "../../net/errors.ts";
import { decodeAs } from "./protocol.ts";

// From test_vectors.json of BLAKE3-team/BLAKE3. Each input is the bytes 0 to 250, over and over.
test.each([
  [0, "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262"],
  [1, "2d3adedff11b61f14c886e35afa036736dcd87a74d27b5c1510225d0f592e213"],
  [1023, "10108970eeda3eb932baac1428c7a2163b0e924c9a9e25b35bba72b28f70bd11"],
  [1024, "42214739f095a406f3fc83deb889744ac00df831c10daa55189b5d121c855af7"],
  [1025, "d00278ae47eb27b34faecf67b4fe263f82d5412916c1ffd97c8cb7fb814b8444"],
  [2049, "5f4d72f40d7a5f82b15ca2b2e44b1de3c2ef86c426c95c1af0b6879522563030"],
  [3073, "7124b49501012f81cc7f11ca069ec9226cecb8a2c850cfe644e327d22d3e1cd3"],
  [4096, "015094013f57a5277b59d8475c0501042c0b642e531b0a1c8f58d2163229e969"],
  [7169, "a003fc7a51754a9b3c7fae0367ab3d782dccf28855a03d435f8cfe74605e7817"],
])("BLAKE3 of %d bytes", (length, hash) => {
  expect(blake3(Uint8Array.from({ length }, (_, at) => at % 251)).toHex()).toBe(hash);
});

// From appendix A of RFC 7049, as cbor/test-vectors has it: every type that messages and records use.
test.each([
  ["00", 0],
  ["17", 23],
  ["1818", 24],
  ["1903e8", 1000],
  ["1a000f4240", 1000000],
  ["1b000000e8d4a51000", 1000000000000],
  ["1bffffffffffffffff", 18446744073709551615n],
  ["20", -1],
  ["3903e7", -1000],
  ["f93e00", 1.5],
  ["fb3ff199999999999a", 1.1],
  ["f4", false],
  ["f5", true],
  ["f6", null],
  ["40", new Uint8Array(0)],
  ["4401020304", Uint8Array.of(1, 2, 3, 4)],
  ["60", ""],
  ["6449455446", "IETF"],
  ["62c3bc", "ü"],
  ["63e6b0b4", "水"],
  ["64f0908591", "𐅑"],
  ["80", []],
  ["8301820203820405", [1, [2, 3], [4, 5]]],
  [
    "98190102030405060708090a0b0c0d0e0f101112131415161718181819",
    Array.from({ length: 25 }, (_, at) => at + 1),
  ],
  ["a0", {}],
  ["a26161016162820203", { a: 1, b: [2, 3] }],
  ["826161a161626163", ["a", { b: "c" }]],
])("CBOR %s", (hex, value) => {
  expect(encode(value).toHex()).toBe(hex);
  expect(decodeAs(z.unknown(), Uint8Array.fromHex(hex), "a vector")).toEqual(value);
});

test.each(["9fff", "5f42010243030405ff", "c11a514b67b0", "f0"])(
  "CBOR %s, which no node writes, is refused",
  (hex) => {
    expect(() => decodeAs(z.unknown(), Uint8Array.fromHex(hex), "a vector")).toThrow(DecodeError);
  },
);
