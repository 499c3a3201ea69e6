import { expect, test } from "bun:test";
import { blake3 } from "@noble/hashes/blake3.js";
import fc from "fast-check";
import { hex } from "../tests/golden.ts";
import { toUtf8 } from "./bytes.ts";
import { authorNamed, decimalKey, formatUuid, parseUuid, roomNamed, VSHARD_COUNT } from "./ids.ts";

const UUID = "00112233-4455-6677-8899-aabbccddeeff";

test("golden bytes: a UUID is stored little-endian", () => {
  expect(parseUuid(UUID.toUpperCase())).toEqual(hex("ffeeddccbbaa99887766554433221100"));
  expect(parseUuid(UUID.slice(1))).toBeUndefined();
  fc.assert(fc.property(fc.uuid(), (uuid) => formatUuid(parseUuid(uuid)) === uuid));
});

test("golden bytes: other names are hashed with BLAKE3", () => {
  // BLAKE3("abc") begins 6437b3ac38465133 ffb63b75273a8db5.
  expect(roomNamed("abc").id).toEqual(hex("6437b3ac38465133ffb63b75273a8db5"));
  expect(roomNamed("abc").vshard).toBe(19);
  expect(authorNamed("abc").id).toBe(0xb3514638acb33764n);
});

test("only a lower-case UUID is its own room id", () => {
  const upper = UUID.toUpperCase();
  expect(roomNamed(UUID).key).toBe(UUID);
  expect(roomNamed(upper).id).toEqual(blake3(toUtf8(upper)).subarray(0, 16));
});

test("only a plain decimal below 2^63 is its own author id", () => {
  for (const id of [0n, 42n, 2n ** 63n - 1n]) expect(authorNamed(`${id}`).id).toBe(id);
  for (const name of ["042", "+42", "4e1", `${2n ** 63n}`]) {
    expect(authorNamed(name).id).toBeGreaterThan(2n ** 63n);
  }
});

test("only a plain decimal below 2^64 is its own key", () => {
  const keys = [`${2n ** 64n - 1n}`, `${2n ** 64n}`, "01", ""];
  expect(keys.map(decimalKey)).toEqual([2n ** 64n - 1n, undefined, undefined, undefined]);
});

test("names are compared after NFC, and measured in bytes", () => {
  expect(roomNamed("e\u0301".repeat(64))).toEqual(roomNamed("é".repeat(64)));
  expect(() => roomNamed("é".repeat(65))).toThrow("the room name is 130 bytes; the limit is 128");
  expect(() => authorNamed("")).toThrow("the user id is empty");
  expect(() => authorNamed("a\nb")).toThrow("control character");
  expect(() => authorNamed("\ud800")).toThrow("not valid Unicode");
});

test("rooms named by counted UUIDs reach every vShard", () => {
  const named = (n) => roomNamed(`${UUID.slice(0, 24)}${n.toString(16).padStart(12, "0")}`);
  const vshards = new Set(Array.from({ length: 8192 }, (_, n) => named(n).vshard));
  expect([vshards.size, Math.max(...vshards)]).toEqual([VSHARD_COUNT, VSHARD_COUNT - 1]);
});
