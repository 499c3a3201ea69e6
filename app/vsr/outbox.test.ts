import { expect, test } from "bun:test";
import { fromUtf8, toUtf8 } from "../../net/bytes.ts";
import { DecodeError } from "../../net/errors.ts";
import { Reply, Ticket } from "./messages.ts";
import { HOLD_MS, Outbox } from "./outbox.ts";

/** A write is a letter, and its result the reply's letter, starred if it was sent twice. */
const letters = {
  maxBytes: () => 1,
  encode: (write, target, at) => at + target.write(write, at),
  decode(writes, reply) {
    if (reply.length !== writes.length) throw new DecodeError("a letter is missing");
    return writes.map(({ wasResent }, at) => fromUtf8(reply)[at] + (wasResent ? "*" : ""));
  },
};

function setUp() {
  const sent = [];
  const wall = { nowUs: 0 };
  const outcomes = [];
  const config = { group: 1, members: [10, 11, 12], self: 10, batchBytes: 2 };
  const outbox = new Outbox(config, letters, {
    wake() {},
    randomU32: () => 7,
    nowUs: () => wall.nowUs,
    send(to, { view, body }) {
      const text = fromUtf8(body.subarray(Ticket.sizeBytes));
      sent.push({ to, view, text, ticket: Ticket.decode(body) });
    },
  });
  outbox.follow(1);
  return {
    outbox,
    outcomes,
    wall,
    /** Submits each letter, and gives the requests that then go out. */
    send(text = "", lane = undefined) {
      for (const letter of text) {
        const done = (got) => outcomes.push(got.code ? `${letter} ${got.code}` : got);
        outbox.submit(letter, done, lane);
      }
      outbox.flush();
      return sent.splice(0);
    },
    reply({ ticket, text }, status = "done") {
      outbox.onReply({ body: Reply.encode({ ticket, status }, toUtf8(text.toUpperCase())) });
    },
  };
}

const textsOf = (requests) => requests.map(({ text }) => text);

test("writes are batched in order, with four requests in flight at most", () => {
  const { outbox, send, reply, outcomes } = setUp();
  const requests = send("abcdefghi");
  expect(textsOf(requests)).toEqual(["ab", "cd", "ef", "gh"]);
  expect(requests.map(({ to, ticket }) => `${to}:${ticket.number}`)).toEqual([
    "11:0",
    "11:1",
    "11:2",
    "11:3",
  ]);
  for (const request of requests) reply(request);
  expect(outbox.isEmpty).toBe(false);
  reply(send()[0]);
  expect([outcomes.join(""), outbox.isEmpty]).toEqual(["ABCDEFGHI", true]);
});

test("a new primary gets all that is unanswered, ahead of later writes; an old one, nothing", () => {
  const { outbox, send, reply, outcomes } = setUp();
  const [answered, unanswered] = send("abc");
  reply(answered);
  outbox.follow(2);
  outbox.follow(1);
  const requests = send("d");
  expect(requests).toMatchObject([{ to: 12, view: 2, text: "cd", ticket: { number: 0 } }]);
  reply(unanswered);
  reply(requests[0]);
  reply(requests[0]);
  expect(outcomes).toEqual(["A", "B", "C*", "D"]);
});

test.each([
  ["a reply skips one", ({ reply }, requests) => reply(requests[1])],
  ["a second passes in silence", ({ outbox }) => outbox.tick(1000)],
  ["the link to the primary comes up", ({ outbox }) => outbox.onLinkUp(11)],
])("a new stream repeats everything when %s", (_name, cause) => {
  const context = setUp();
  const requests = context.send("abc");
  context.outbox.onLinkUp(12);
  expect(context.send()).toEqual([]);
  cause(context, requests);
  const repeated = context.send();
  expect(textsOf(repeated)).toEqual(["ab", "c"]);
  expect(repeated[0].ticket.stream).toBeGreaterThan(requests[0].ticket.stream);
  expect(context.outcomes).toEqual([]);
});

test("a reply to an earlier run of the node, or a malformed one, answers nothing", () => {
  const { send, reply, outcomes } = setUp();
  const [request] = send("ab");
  reply({ ...request, ticket: { ...request.ticket, boot: 8 } });
  expect(() => reply({ ...request, text: "a" })).toThrow(DecodeError);
  expect(outcomes).toEqual([]);
  reply(request);
  expect(outcomes).toEqual(["A", "B"]);
});

test("a write that waits too long fails, with the later ones of its lane and no others", () => {
  const { outbox, send, outcomes } = setUp();
  const lane = {};
  send("a", lane);
  outbox.tick(HOLD_MS - 1);
  send("b", {});
  send("c", lane);
  expect(outcomes).toEqual([]);
  outbox.tick(1);
  expect(outcomes).toEqual(["a unavailable", "c unavailable"]);
  expect(textsOf(send())).toEqual(["b"]);
});

test("a node that was frozen for too long does not send a write again", () => {
  const { outbox, send, outcomes, wall } = setUp();
  send("a");
  wall.nowUs += HOLD_MS * 1000;
  outbox.follow(2);
  expect(send()).toEqual([]);
  expect(outcomes).toEqual(["a unavailable"]);
});

test("a full disk refuses a request and all behind it, and later writes are tried afresh", () => {
  const { send, reply, outcomes } = setUp();
  reply(send("abc")[0], "diskFull");
  expect(outcomes).toEqual(["a disk_full", "b disk_full", "c disk_full"]);
  expect(send("d")).toMatchObject([{ text: "d", ticket: { number: 0 } }]);
});

test("a write that may have been stored is never refused as disk_full", () => {
  const { outbox, send, reply, outcomes } = setUp();
  send("a");
  outbox.follow(2);
  reply(send()[0], "diskFull");
  outbox.tick(HOLD_MS);
  expect(outcomes).toEqual(["a unavailable"]);
});

test("past its bound it refuses at once", () => {
  const { send, outcomes } = setUp();
  send(`${"a".repeat(65_536)}b`);
  expect(outcomes).toEqual(["b unavailable"]);
});
