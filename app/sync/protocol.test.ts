import { expect, test } from "bun:test";
import { encode } from "cborg";
import { DecodeError } from "../../net/errors.ts";
import { Assembler, packetsOf } from "./framing.ts";
import { decodeMessage, encodeMessage } from "./protocol.ts";

const PLACE = { group: 1, op: 7, view: 2 };
const ids = (count) => new Uint8Array(32 * count);
const zeros = (count) => new Array(count).fill(0);

function framed(value) {
  const cbor = encode(value);
  const length = Buffer.alloc(4);
  length.writeUInt32BE(cbor.length);
  return Buffer.concat([length, cbor]);
}

test("a message is a big-endian length and a CBOR map", () => {
  const root = new Uint8Array(32).fill(0xab);
  const message = { type: "RootExchange", domain: "Members", root, msg_count: 500 };
  const golden = [
    "00000056a4",
    `64726f6f745820${"ab".repeat(32)}`,
    "64747970656c526f6f7445786368616e6765",
    "66646f6d61696e674d656d62657273",
    "696d73675f636f756e741901f4",
  ].join("");
  expect(encodeMessage(message).toHex()).toBe(golden);
  expect(decodeMessage(Uint8Array.fromHex(golden))).toEqual(message);
});

test("with no domain, it is Messages", () => {
  expect(decodeMessage(framed({ type: "DifferingLeaves", buckets: [] })).domain).toBe("Messages");
});

test.each([
  ["inner hashes", 256, (count) => ({ type: "Level1Exchange", hashes: ids(count) })],
  ["indices", 256, (count) => ({ type: "DifferingL1", indices: zeros(count), hashes: ids(0) })],
  [
    "leaf hashes",
    256,
    (count) => ({ type: "LeafExchange", l1_indices: zeros(count), hashes: ids(256 * count) }),
  ],
  ["buckets", 65_536, (count) => ({ type: "DifferingLeaves", buckets: zeros(count) })],
  [
    "buckets of ids",
    65_536,
    (count) => ({ type: "BucketIds", buckets: zeros(count).map(() => [0, ids(0)]) }),
  ],
  ["ids in a bucket", 100_000, (count) => ({ type: "BucketIds", buckets: [[0, ids(count)]] })],
  [
    "ids in all",
    499_990,
    (count) => ({
      type: "BucketIds",
      buckets: zeros(10).map(() => [0, ids(Math.ceil(count / 10))]),
    }),
  ],
  ["fetches", 100_000, (count) => ({ type: "FetchAndPush", fetch: ids(count), push: [] })],
  [
    "pushes",
    10_000,
    (count) => ({ type: "FetchAndPush", fetch: ids(0), push: zeros(count).fill([ids(1), ids(0)]) }),
  ],
])("%s have a cap", (_, cap, messageOf) => {
  expect(decodeMessage(framed(messageOf(cap))).type).toBe(messageOf(0).type);
  expect(() => decodeMessage(framed(messageOf(cap + 1)))).toThrow(DecodeError);
});

test("a long message crosses in parts, and one that loses a part is dropped", () => {
  const message = {
    type: "BucketDiff",
    domain: "Messages",
    a_missing: ids(20_000),
    b_missing: ids(1),
  };
  const [first, second, third] = packetsOf(message, PLACE);
  const assembler = new Assembler();
  const taken = (...packets) => packets.map((packet) => assembler.take(packet)).filter(Boolean);
  expect(taken(first, third)).toEqual([]);
  expect(taken(first, second, second, third, third)).toEqual([message]);
});

test("a length over 16 MB is refused at its first part", () => {
  const packet = { ...PLACE, commit: 0, body: Uint8Array.fromHex("00f42401") };
  expect(() => new Assembler().take(packet)).toThrow("the cap is 16000000");
});
