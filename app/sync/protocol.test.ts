import { expect, test } from "bun:test";
import { encode } from "cborg";
import { ChatError } from "../../net/errors.ts";
import { Assembler, packetsOf } from "./framing.ts";
import { decodeMessage, encodeMessage } from "./protocol.ts";

const PLACE = { group: 1, op: 7, view: 2 };
const ids = (count) => new Uint8Array(32 * count);
const upTo = (count) => Array.from({ length: count }, (_, index) => index);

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

test("a level has 256 hashes", () => {
  const level = (count) => framed({ type: "Level1Exchange", hashes: ids(count) });
  expect(decodeMessage(level(256)).hashes).toHaveLength(8192);
  expect(() => decodeMessage(level(257))).toThrow("expected 8192 bytes");
});

test.each([
  ["indices", 256, (count) => ({ type: "DifferingL1", indices: upTo(count), hashes: ids(0) })],
  [
    "leaf hashes",
    65_536,
    (count) => ({ type: "LeafExchange", l1_indices: upTo(256), hashes: ids(count) }),
  ],
  ["buckets", 65_536, (count) => ({ type: "DifferingLeaves", buckets: upTo(count) })],
  [
    "buckets of ids",
    65_536,
    (count) => ({ type: "BucketIds", buckets: upTo(count).map((bucket) => [bucket, ids(0)]) }),
  ],
  ["ids in a bucket", 100_000, (count) => ({ type: "BucketIds", buckets: [[0, ids(count)]] })],
  ["fetches", 100_000, (count) => ({ type: "FetchAndPush", fetch: ids(count), push: [] })],
  [
    "pushes",
    10_000,
    (count) => ({ type: "FetchAndPush", fetch: ids(0), push: upTo(count).fill([ids(1), ids(0)]) }),
  ],
])("%s have a cap of %d", (_, cap, messageOf) => {
  expect(decodeMessage(framed(messageOf(cap))).type).toBe(messageOf(0).type);
  expect(() => decodeMessage(framed(messageOf(cap + 1)))).toThrow(new RegExp(`the cap is ${cap}$`));
});

test("500,000 ids in all are over the cap on size, for the sender and for the receiver", () => {
  const request = (each) => ({ type: "BucketIds", buckets: upTo(10).map((at) => [at, ids(each)]) });
  expect(decodeMessage(encodeMessage(request(49_999))).buckets).toHaveLength(10);
  expect(() => encodeMessage(request(50_000))).toThrow(ChatError);
  expect(() => decodeMessage(framed(request(50_000)))).toThrow("the cap is 16000000");
});

test("decoding stops at a cap on items, even in a field that nothing reads", () => {
  const padded = framed({ type: "Done", differences: 0, padding: Array(400_000).fill([]) });
  expect(() => decodeMessage(padded)).toThrow("the cap is 300100 items");
});

test.each([
  { type: "BucketIds", buckets: [], vshards: [7, 7] },
  { type: "BucketIds", buckets: Array(2).fill([7, ids(1)]) },
  { type: "LeafExchange", l1_indices: [7, 7], hashes: ids(512) },
])("a request can't ask for the same work twice (%#)", (request) => {
  expect(() => decodeMessage(framed(request))).toThrow("is repeated");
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
