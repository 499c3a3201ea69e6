import { expect, test } from "bun:test";
import { z } from "zod";
import {
  decodeEnvelope,
  decodePayload,
  encodeEnvelope,
  encodePayload,
} from "../../net/envelope.ts";
import { ChatError } from "../../net/errors.ts";
import { ServicesFixture } from "../../tests/services-fixture.ts";
import { defineTopic } from "./topic.ts";

const REPEAT = defineTopic("scatterRequest", "repeat", { request: z.int(), reply: z.string() });

/** Each node answers with its number, repeated, unless it is among the `mute`. */
function begin(mute = []) {
  const sim = new ServicesFixture();
  for (const id of sim.ids) {
    sim.node(id).cluster.serve(REPEAT, (count, reply) => {
      if (mute.includes(id)) return;
      reply(count < 0 ? new ChatError("forbidden", "not backwards") : String(id).repeat(count));
    });
  }
  return { sim, cluster: sim.node(1).cluster };
}

test("a scatter gathers every reachable node's answer, the caller's included", () => {
  const { sim, cluster } = begin();
  const scatter = () => Object.fromEntries(sim.run((done) => cluster.askAll(REPEAT, 2, done)));
  expect(scatter()).toEqual({ 1: "11", 2: "22", 3: "33" });
  cluster.setNodes([1, 3]);
  expect(scatter()).toEqual({ 1: "11", 3: "33" });
  cluster.setNodes([1, 2, 3]);
  sim.kill(3).wait(10);
  expect(scatter()).toEqual({ 1: "11", 2: "22" });
});

test.each([
  ["a refusal", REPEAT, -1, "forbidden", "not backwards"],
  ["a malformed request", REPEAT, "two", "invalid", "a repeat request is malformed"],
  ["a malformed reply", { ...REPEAT, reply: z.int() }, 1, "invalid", "a repeat reply is malformed"],
  ["an unknown topic", { ...REPEAT, name: "new" }, 1, "unavailable", 'does not support "new"'],
  ["an oversized request", REPEAT, "x".repeat(1 << 20), "too_large", "the limit is"],
  ["an oversized reply", REPEAT, 1 << 20, "too_large", "the limit is"],
])("%s reaches the caller as an error", (_, topic, request, code, message) => {
  const { sim, cluster } = begin();
  const error = sim.outcome((done) => cluster.ask(2, topic, request, done));
  expect(error).toMatchObject({ code, message: expect.stringContaining(message) });
});

test("a notice fails on a node that is linked and silent, but not on one that is lost", () => {
  const { sim, cluster } = begin([3]);
  const error = sim.outcome((done) => cluster.notifyAll(REPEAT, 1, done, { timeoutMs: 300 }));
  expect(error.message).toBe("node 3 did not answer in time");

  sim.world.clock.after(50, () => sim.kill(3));
  expect(sim.outcome((done) => cluster.notifyAll(REPEAT, 1, done))).toBeUndefined();
});

test("a reserved type is answered as unsupported, and a misaddressed envelope is dropped", () => {
  const { sim, cluster } = begin();
  const answersTo = (fields) => {
    sim.wait(500).envelopes.length = 0;
    const payload = encodePayload({ id: 1, topic: "repeat", body: 1 });
    const body = encodeEnvelope({ type: 40, source: 2, target: 1, vshard: 5, payload, ...fields });
    cluster.onFrame({ sender: 2, command: 0x16, body });
    return sim.wait(50).envelopes.map(({ body }) => decodePayload(decodeEnvelope(body)).answer);
  };
  expect(answersTo({})).toEqual([{ id: 1, body: "1" }]);
  expect(answersTo({ type: 50 })).toMatchObject([{ error: { code: "unsupported" } }]);
  expect(answersTo({ source: 3 })).toEqual([]);
  expect(answersTo({ target: 3 })).toEqual([]);
  expect(sim.world.counts.get("malformed_frame")).toBe(2);
});
