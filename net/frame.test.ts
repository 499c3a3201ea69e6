import { expect, test } from "bun:test";
import { verifyAsync } from "@noble/ed25519";
import fc from "fast-check";
import { golden, hex } from "../tests/golden.ts";
import { concatBytes } from "./bytes.ts";
import {
  Command,
  checkSignature,
  decodeClientFrames,
  decodeSignedFrame,
  encodeClientFrame,
  encodeSignedFrame,
  FRAME_BODY_MAX_BYTES,
  FrameError,
  sealClientFrame,
} from "./frame.ts";
import { signerFromSeed, verifierFor } from "./signing.ts";

const signer = signerFromSeed(new Uint8Array(32).fill(7));
const verifier = verifierFor(signer.publicKey);
const frame = {
  command: Command.prepare,
  nonce: 0xf8f7f6f5f4f3f2f1n,
  timestampUs: 0x060504030201,
  clusterId: hex("cc".repeat(16)),
  view: 0x14131211,
  op: 0x2524232221,
  commit: 0x3534333231,
  sender: 2,
  group: 0x44434241,
  body: hex("aabbcc"),
};
const fields = {
  0: "52474954 0100 01 00",
  16: "f1f2f3f4f5f6f7f8",
  24: "0102030405060000",
  32: "cc".repeat(16),
  48: "11121314",
  56: "2122232425000000",
  64: "3132333435000000",
  72: "02",
  80: "41424344",
  128: "aabbcc",
};

const u32s = fc.integer({ min: 0, max: 0xffff_ffff });
const frames = fc.record({
  command: fc.nat(255),
  nonce: fc.bigInt(0n, 2n ** 64n - 1n),
  timestampUs: fc.maxSafeNat(),
  clusterId: fc.uint8Array({ minLength: 16, maxLength: 16 }),
  view: u32s,
  op: fc.maxSafeNat(),
  commit: fc.maxSafeNat(),
  sender: fc.nat(255),
  group: u32s,
  body: fc.uint8Array(),
});

function reasonFor(bytes) {
  try {
    decodeSignedFrame(bytes);
    checkSignature(bytes, verifier);
  } catch (error) {
    if (error instanceof FrameError) return error.reason;
    throw error;
  }
}

test("golden bytes: a signed frame", async () => {
  const expected = golden(131, { ...fields, 8: "e0a3e5bd", 12: "c3000000" });
  const bytes = encodeSignedFrame(frame, signer);
  expect(bytes.subarray(0, 131)).toEqual(expected);
  expect(await verifyAsync(bytes.subarray(131), expected, signer.publicKey)).toBe(true);
});

test("golden bytes: a client frame", () => {
  expect(encodeClientFrame(frame)).toEqual(
    golden(131, { ...fields, 8: "51faab2f", 12: "83000000" }),
  );
});

test("any frames survive a round trip, signed or several to a message", () => {
  fc.assert(
    fc.property(fc.array(frames, { minLength: 1, maxLength: 4 }), (list) => {
      expect(decodeSignedFrame(encodeSignedFrame(list[0], signer))).toEqual(list[0]);
      expect([...decodeClientFrames(concatBytes(list.map(encodeClientFrame)))]).toEqual(list);
    }),
  );
});

test("sealing in place gives the same bytes as encoding", () => {
  const target = golden(5 + 131, { 133: "aabbcc" });
  expect(sealClientFrame(target, 5, Command.error, 9, 3)).toBe(target.length);
  expect(target.subarray(5)).toEqual(
    encodeClientFrame({ command: Command.error, op: 9, body: frame.body }),
  );
});

test("damage to any byte of a signed frame is caught, and named", () => {
  const bytes = encodeSignedFrame(frame, signer);
  const runs = [
    ["magic", 4],
    ["version", 2],
    ["signature", 2],
    ["checksum", 4],
    ["size", 4],
    ["checksum", 115],
    ["signature", 64],
  ];
  expect(reasonFor(bytes)).toBeUndefined();
  expect([...bytes].map((byte, at) => reasonFor(bytes.with(at, byte ^ 1)))).toEqual(
    runs.flatMap(([reason, length]) => Array(length).fill(reason)),
  );
  for (let end = 0; end < bytes.length; end++)
    expect(reasonFor(bytes.subarray(0, end))).toBe("size");
});

test("an op that no JavaScript number holds is refused", () => {
  expect(reasonFor(encodeSignedFrame({ ...frame, op: 2 ** 60 }, signer))).toBe("malformed");
});

test("a frame is 1 MiB at most", () => {
  const encode = (sizeBytes) =>
    encodeSignedFrame({ ...frame, body: new Uint8Array(sizeBytes) }, signer);
  expect(encode(FRAME_BODY_MAX_BYTES)).toHaveLength(1024 * 1024);
  expect(() => encode(FRAME_BODY_MAX_BYTES + 1)).toThrow("over the limit");
  expect(() => decodeSignedFrame(encode(0).with(15, 0xff))).toThrow("over the limit");
});

test("a client's good frames come out before its bad one", () => {
  const good = encodeClientFrame(frame);
  const decoded = decodeClientFrames(concatBytes([good, good.with(12, 0)]));
  expect(decoded.next().value).toEqual(frame);
  expect(() => decoded.next()).toThrow(FrameError);
  expect(() => [...decodeClientFrames(new Uint8Array(0))]).toThrow(FrameError);
});
