import { expect, test } from "bun:test";
import fc from "fast-check";
import { hex } from "../tests/golden.ts";
import {
  AnswerType,
  answerTypeOf,
  CallType,
  decodeEnvelope,
  decodePayload,
  encodeEnvelope,
  encodePayload,
} from "./envelope.ts";
import { DecodeError } from "./errors.ts";

const CALL = { id: 7, topic: "t", body: [1] };
const PAYLOAD = "a3 626964 07 64626f6479 8101 65746f706963 6174";
const GOLDEN = hex(`0200 2800 0100000000000000 0200000000000000 ff030000 14000000 ${PAYLOAD}`);
const ENVELOPE = { type: 40, source: 1, target: 2, vshard: 1023, payload: hex(PAYLOAD) };

test("an envelope and its call have these bytes", () => {
  expect(encodeEnvelope({ ...ENVELOPE, payload: encodePayload(CALL) })).toEqual(GOLDEN);
  expect(decodeEnvelope(GOLDEN)).toEqual(ENVELOPE);
  expect(decodePayload(ENVELOPE)).toEqual({ call: CALL });
});

test("an answer has these bytes", () => {
  const payload = hex("a2 626964 07 64626f6479 f5");
  expect(encodePayload({ id: 7, body: true })).toEqual(payload);
  expect(decodePayload({ ...ENVELOPE, type: 41, payload })).toEqual({
    answer: { id: 7, body: true },
  });
});

test("exactly the assigned and the reserved types decode", () => {
  const range = (low, high) => Array.from({ length: high - low + 1 }, (_, at) => low + at);
  const assigned = [...range(1, 5), ...range(10, 13), 20, ...range(40, 45), ...range(70, 73)];
  const reserved = [22, 23, ...range(30, 33), ...range(50, 57), 60, 61, ...range(80, 89)];
  expect(Object.values({ ...CallType, ...AnswerType }).sort((a, b) => a - b)).toEqual(assigned);
  for (const type of range(0, 300)) {
    const decode = () => decodeEnvelope(encodeEnvelope({ ...ENVELOPE, type }));
    if (reserved.includes(type)) expect(decodePayload(decode())).toHaveProperty("reserved");
    else if (assigned.includes(type)) expect(decode().type).toBe(type);
    else expect(decode).toThrow(`type ${type} is unknown`);
  }
  expect([4, 12, 40, 42, 44, 70, 72, 1, 22].map(answerTypeOf)).toEqual([
    5, 13, 41, 43, 45, 71, 73, 41, 41,
  ]);
});

test.each([
  ["a short header", GOLDEN.subarray(0, 27), "needs 28 bytes"],
  ["a short payload", GOLDEN.subarray(0, -1), "claims 20 bytes, and has 19"],
  ["trailing bytes", new Uint8Array([...GOLDEN, 0]), "claims 20 bytes, and has 21"],
  ["another version", GOLDEN.with(0, 3), "version 3"],
])("%s is refused", (_, bytes, message) => {
  expect(() => decodeEnvelope(bytes)).toThrow(message);
});

test("a damaged envelope decodes or gives a DecodeError, and nothing else", () => {
  const deep = { ...ENVELOPE, payload: new Uint8Array(200_000).fill(0x81) };
  expect(() => decodePayload(deep)).toThrow(DecodeError);
  fc.assert(
    fc.property(fc.nat(GOLDEN.length - 1), fc.nat(255), (at, byte) => {
      try {
        return decodePayload(decodeEnvelope(GOLDEN.with(at, byte))) !== undefined;
      } catch (error) {
        return error instanceof DecodeError;
      }
    }),
    { numRuns: 1000 },
  );
});
