import { expect, test } from "bun:test";
import fc from "fast-check";
import { hex } from "../../tests/golden.ts";
import { Command } from "../frame.ts";
import { signerFromSeed, verifierFor } from "../signing.ts";
import { bundle } from "./bundle.ts";
import { Session } from "./session.ts";

const signer = signerFromSeed(new Uint8Array(32).fill(1));
const verifier = verifierFor(signer.publicKey);
const packet = { command: Command.commit, group: 1, view: 2, op: 3, commit: 4, body: hex("aa") };
const refusedFor = (reason) => expect.objectContaining({ name: "FrameError", reason });

function link({ sendFloor = 2n ** 40n, maxClockSkewMs } = {}) {
  const clock = { nowMs: 1e9, senderAheadMs: 0 };
  const alerts = [];
  const counts = { unknown: 0 };
  const shared = {
    clusterId: hex("cc".repeat(16)),
    signer,
    verifier,
    sendFloor,
    receiveFloor: 2n ** 40n,
  };
  const sender = new Session({
    ...shared,
    selfId: 0,
    peerId: 1,
    nowUs: () => (clock.nowMs + clock.senderAheadMs) * 1000,
  });
  const receiver = new Session({
    ...shared,
    selfId: 1,
    peerId: 0,
    maxClockSkewMs,
    nowUs: () => clock.nowMs * 1000,
    onSkew: (skewMs) => alerts.push(skewMs),
    onUnknown: () => counts.unknown++,
  });
  const pass = (changes) => receiver.open(sender.seal({ ...packet, ...changes }));
  return { clock, alerts, counts, sender, receiver, pass };
}

test("a packet comes out as it went in, uncopied, one above the floor", () => {
  const { sender, receiver } = link();
  const bytes = sender.seal(packet);
  const [frame] = receiver.open(bytes);
  expect(frame).toMatchObject({ ...packet, sender: 0, nonce: 2n ** 40n + 1n, timestampUs: 1e12 });
  expect(frame.body.buffer).toBe(bytes.buffer);
});

test("however frames are lost, repeated or reordered, only newer ones pass", () => {
  const { sender } = link();
  const sealed = Array.from({ length: 8 }, (_, op) => sender.seal({ ...packet, op }));
  const property = fc.property(fc.array(fc.nat(7)), (order) => {
    const { receiver } = link();
    let newest = -1;
    for (const op of order) {
      if (op > newest) expect(receiver.open(sealed[op])).toMatchObject([{ op }]);
      else expect(() => receiver.open(sealed[op])).toThrow(refusedFor("nonce"));
      newest = Math.max(newest, op);
    }
  });
  fc.assert(property, { numRuns: 40 });
});

test.each([5n, 2n ** 50n])("a frame from a link with floor %p is refused", (sendFloor) => {
  expect(() => link({ sendFloor }).pass()).toThrow(refusedFor("nonce"));
});

test("a forgery does not use up a nonce", () => {
  const { sender, receiver } = link();
  const bytes = sender.seal(packet);
  expect(() => receiver.open(bytes.with(-1, bytes.at(-1) ^ 1))).toThrow(refusedFor("signature"));
  expect(receiver.open(bytes)).toMatchObject([packet]);
});

test("commands that nodes don't send each other are counted and ignored", () => {
  const { counts, pass } = link();
  for (const command of [0, 0xff, Command.sendMessage, Command.linkHello])
    expect(pass({ command })).toEqual([]);
  expect(pass({ command: Command.drainStart })).toHaveLength(1);
  expect(counts.unknown).toBe(4);
});

test("golden bytes: a bundle", () => {
  const empty = { ...packet, command: Command.ping, body: hex("") };
  const fields = "01000000 02000000 0300000000000000 0400000000000000";
  expect(bundle([packet, empty], new Uint8Array(100))).toEqual({
    ...{ command: 0x0f, group: 0, view: 0, op: 0, commit: 0 },
    body: hex(`03 ${fields} 01000000 aa  10 ${fields} 00000000`),
  });
});

test("a bundle's packets come out in order as its sender's, less the unknown and the nested", () => {
  const { counts, pass } = link();
  const last = { command: Command.ping, group: 5, view: 6, op: 7, commit: 8, body: hex("bbcc") };
  const nested = bundle([packet, packet], new Uint8Array(100));
  const parts = [packet, { ...packet, command: Command.linkHello }, nested, last];
  expect(pass(bundle(parts, new Uint8Array(1000)))).toMatchObject([
    { ...packet, sender: 0 },
    { ...last, sender: 0 },
  ]);
  expect(counts.unknown).toBe(2);
});

test("a bundle that is cut short anywhere within a packet is refused whole", () => {
  const { body, ...header } = bundle([packet, packet], new Uint8Array(100));
  for (let end = body.length / 2 + 1; end < body.length; end++) {
    const cut = { ...header, body: body.subarray(0, end) };
    expect(() => link().pass(cut)).toThrow(refusedFor("malformed"));
  }
});

test.each([
  [undefined, 600_000],
  [5000, 5000],
])("with the skew limit set to %p, it is %d ms either way", (maxClockSkewMs, limitMs) => {
  const { clock, pass } = link({ maxClockSkewMs });
  for (const sign of [1, -1]) {
    clock.senderAheadMs = sign * limitMs;
    expect(pass()).toBeDefined();
    clock.senderAheadMs += sign;
    expect(pass).toThrow(refusedFor("timestamp"));
  }
});

test.each([
  [1000, []],
  [1001, [1001, 1001]],
  [-1001, [-1001, -1001]],
])("90 s at a skew of %d ms raise the alerts %j", (skewMs, expected) => {
  const { clock, alerts, pass } = link();
  clock.senderAheadMs = skewMs;
  for (let second = 0; second < 90; second++, clock.nowMs += 1000) pass();
  expect(alerts).toEqual(expected);
});

test("frames that waited out a stall raise no alert", () => {
  const { clock, alerts, sender, receiver, pass } = link();
  for (let stall = 0; stall < 2; stall++) {
    const waiting = [sender.seal(packet), sender.seal(packet)];
    clock.nowMs += 5000;
    for (const bytes of waiting) receiver.open(bytes);
    pass();
  }
  expect(alerts).toEqual([]);
});
