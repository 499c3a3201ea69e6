import { expect, test } from "bun:test";
import { golden, hex } from "../../tests/golden.ts";
import { decodeSignedFrame, encodeSignedFrame } from "../frame.ts";
import { signerFromSeed, verifierFor } from "../signing.ts";
import { HANDSHAKE_ENTROPY_BYTES, Handshake } from "./handshake.ts";

const signers = [0, 1, 2].map((id) => signerFromSeed(new Uint8Array(32).fill(id)));

function end(selfId, changes) {
  return new Handshake({
    clusterId: hex("cc".repeat(16)),
    selfId,
    signer: signers[selfId],
    nowUs: () => 0,
    entropy: new Uint8Array(HANDSHAKE_ENTROPY_BYTES).fill(0xa0 + selfId),
    verifierOf: (id) => verifierFor(signers[id].publicKey),
    ...changes,
  });
}

/** Passes frames to and fro until none is left. */
function shake(dialler, listener) {
  const transcript = [];
  const terms = new Map();
  let [frames, to] = [dialler.start(), listener];
  while (frames.length > 0) {
    transcript.push(...frames.map((bytes) => decodeSignedFrame(bytes)));
    const steps = frames.map((bytes) => to.receive(bytes));
    terms.set(to, steps.at(-1).terms);
    [frames, to] = [steps.flatMap((step) => step.replies), to === dialler ? listener : dialler];
  }
  return { transcript, dialler: terms.get(dialler), listener: terms.get(listener) };
}

test("golden bytes: two hellos, a proof and an accept", () => {
  const hello = (byte, floorTop, receiver) =>
    golden(48, { 0: byte.repeat(39), 39: floorTop, 40: "0100 0100", 44: receiver });
  const challenges = hex("a1".repeat(32) + "a0".repeat(32));
  const { transcript } = shake(end(1, { dialled: 0 }), end(0));
  expect(transcript.map(({ sender, command, body }) => [sender, command, body])).toEqual([
    [1, 0x18, hello("a1", "21", "00")],
    [0, 0x18, hello("a0", "20", "01")],
    [1, 0x19, challenges],
    [0, 0x1a, challenges],
  ]);
});

test("each end learns the other's number and floor, and the lower number has the last word", () => {
  const { dialler, listener, transcript } = shake(end(0, { dialled: 1 }), end(1));
  const [floor0, floor1] = [0x20a0a0a0a0a0a0a0n, 0x21a1a1a1a1a1a1a1n];
  expect(dialler).toMatchObject({ peerId: 1, receiveFloor: floor0, sendFloor: floor1 });
  expect(listener).toMatchObject({ peerId: 0, receiveFloor: floor1, sendFloor: floor0 });
  expect(transcript.map(({ sender }) => sender)).toEqual([0, 1, 1, 0]);
});

test("neighbouring versions agree on the older, and distant ones are refused", () => {
  const between = (a, b) => shake(end(0, { dialled: 1, maxVersion: a }), end(1, { maxVersion: b }));
  for (const [a, b] of [
    [1, 2],
    [3, 2],
    [3, 3],
  ]) {
    const { dialler, listener } = between(a, b);
    expect([dialler.version, listener.version]).toEqual([Math.min(a, b), Math.min(a, b)]);
  }
  expect(() => between(1, 3)).toThrow("the peer speaks versions 1 to 1, and this node 2 to 3");
});

test("a hello that is misdirected, cut, out of range or out of turn is refused", () => {
  const [hello] = end(1, { dialled: 0 }).start();
  const frame = decodeSignedFrame(hello);
  const spoilt = (changes) => () =>
    end(0).receive(encodeSignedFrame({ ...frame, ...changes }, signers[1]));
  expect(() => end(2).receive(hello)).toThrow("meant for node 0");
  expect(() => end(0, { dialled: 2 }).receive(hello)).toThrow("came on node 2's link");
  expect(spoilt({ body: frame.body.subarray(1) })).toThrow("cut short");
  expect(spoilt({ body: frame.body.with(39, 0xff) })).toThrow("not below 2^63");
  expect(spoilt({ command: 0x01 })).toThrow("needs command 0x18, got 0x1");
});
