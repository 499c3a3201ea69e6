import { expect, test } from "bun:test";
import fc from "fast-check";
import {
  GOLDEN_COMPACT,
  GOLDEN_MESSAGE,
  GOLDEN_MESSAGE_HEAD,
  golden,
  hex,
} from "../tests/golden.ts";
import * as exported from "./client-protocol.ts";
import { ChatError, DecodeError } from "./errors.ts";
import { decodeClientFrames } from "./frame.ts";
import { encodeMessage } from "./message.ts";

const protocol = { ...exported };
const [ROOM, ID] = ["11".repeat(16), "22".repeat(16)];
const [roomId, id] = [hex(ROOM), hex(ID)];
const PADDED = golden(2368, {
  ...GOLDEN_MESSAGE_HEAD,
  2136: "44".repeat(32),
  2168: "78c0f938",
  2176: "03 626f62",
});
const send = {
  roomId,
  authorId: 5n,
  parentId: id,
  clientSeq: 2n ** 63n,
  flags: 4,
  body: hex("6869"),
};
const SEND = golden(2112, { 0: ROOM, 16: "05", 32: ID, 55: "80", 56: "02", 60: "04", 64: "6869" });

const bodies = [
  ["SendMessage", 0x20, send, SEND],
  [
    "MessageAck",
    0x21,
    { id, op: 1, timestampUs: 2, clientSeq: 3n },
    golden(40, { 0: ID, 16: "01", 24: "02", 32: "03" }),
  ],
  [
    "SubscribeRoom",
    0x23,
    { roomId, sinceOp: 7, fromStart: true },
    golden(32, { 0: ROOM, 16: "07", 24: "01" }),
  ],
  [
    "SnapshotRequest",
    0x24,
    { roomId, untilOp: 9, fromOp: 4 },
    golden(32, { 0: ROOM, 16: "09", 24: "04" }),
  ],
  [
    "HistoryChunk",
    0x25,
    { roomId, startOp: 6, hasMore: true, messages: [GOLDEN_COMPACT, GOLDEN_COMPACT] },
    golden(32 + 2 * 2368, { 0: ROOM, 16: "06", 24: "02", 28: "01", 32: PADDED.toHex().repeat(2) }),
  ],
  [
    "HistoryChunk",
    0x25,
    { roomId, startOp: 6, hasMore: false, messages: [] },
    golden(32, { 0: ROOM, 16: "06" }),
  ],
  [
    "ErrorReply",
    0x26,
    { clientSeq: 8n, code: 429, text: "né" },
    golden(19, { 0: "08", 8: "ad01", 12: "03", 16: "6ec3a9" }),
  ],
];

test.each(bodies)("golden bytes: %s", (name, command, value, body) => {
  const frames = [...decodeClientFrames(protocol[`encode${name}`](value))];
  expect(frames.map((frame) => [frame.command, frame.body])).toEqual([[command, body]]);
  expect(protocol[`decode${name}`](body)).toEqual(value);
});

test.each(bodies)("a damaged %s gets a typed error or decodes", (name, _command, _value, body) => {
  const decode = protocol[`decode${name}`];
  expect(() => decode(body.subarray(0, -1))).toThrow(DecodeError);
  expect(() => decode(Uint8Array.of(...body, 0))).toThrow(DecodeError);
  fc.assert(
    fc.property(fc.nat(Math.min(body.length - 1, 128)), fc.nat(255), (at, byte) => {
      try {
        decode(body.with(at, byte));
        return true;
      } catch (error) {
        return error instanceof DecodeError || error instanceof ChatError;
      }
    }),
  );
});

test("golden bytes: events carry padded messages, and their room op in the header", () => {
  const frames = decodeClientFrames(
    protocol.encodeMessageEvents(41, [GOLDEN_COMPACT, GOLDEN_COMPACT]),
  );
  expect([...frames].map(({ command, op, body }) => [command, op, body])).toEqual([
    [0x22, 41, PADDED],
    [0x22, 42, PADDED],
  ]);
});

test("any message survives padding, the longest too", () => {
  const parts = [fc.uint8Array({ maxLength: 2048, size: "max" }), fc.string({ maxLength: 128 })];
  const property = fc.property(...parts, (body, author) => {
    const compact = encodeMessage({ ...GOLDEN_MESSAGE, body, author });
    const target = new Uint8Array(3 + protocol.PADDED_MESSAGE_BYTES);
    protocol.padMessage(compact, target, 3);
    expect(protocol.unpadMessage(target.subarray(3))).toEqual(compact);
  });
  fc.assert(property, { examples: [[new Uint8Array(2048).fill(1), "a".repeat(128)]] });
});

test("a padded message is checked before it is believed", () => {
  expect(() => protocol.unpadMessage(PADDED.with(88, 0))).toThrow("checksum");
  expect(() => protocol.unpadMessage(PADDED.with(83, 0xff))).toThrow("longer than its field");
  expect(() => protocol.unpadMessage(PADDED.with(2176, 129))).toThrow("longer than its field");
});

test("a send that is too large is named, and can still be answered", () => {
  const tooLarge = SEND.with(57, 0x08);
  expect(() => protocol.decodeSendMessage(tooLarge)).toThrow("the body is 2050 bytes");
  expect(() => protocol.encodeSendMessage({ ...send, body: new Uint8Array(2049) })).toThrow(
    ChatError,
  );
  expect([tooLarge, tooLarge.subarray(0, 55)].map(protocol.clientSeqOf)).toEqual([2n ** 63n, 0n]);
});

test("a chunk holds 100 messages at most", () => {
  expect(() => protocol.decodeHistoryChunk(golden(32, { 24: "65" }))).toThrow("at most 100");
});
