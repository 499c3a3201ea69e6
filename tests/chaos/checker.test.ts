import { expect, test } from "bun:test";
import { check } from "./checker.ts";
import { ERASED, emptyHistory } from "./history.ts";

const events = (...contents) =>
  contents.map((content, index) => ({ op: index + 1, id: `id-${content}`, content }));

/**
 * A sound run. x and y go down one connection together, z follows their acknowledgements on another,
 * and w is never answered. A read comes between y and z.
 */
function soundHistory() {
  const history = emptyHistory(["a", "b"], ["room"]);
  const send = (content, connection, sentAtMs, ...acks) =>
    history.sends.push({ room: "room", content, connection, sentAtMs, acks });
  send("x", 1, 10, { node: "a", op: 1, id: "id-x", atMs: 20 });
  send("y", 1, 11, { node: "a", op: 2, id: "id-y", atMs: 21 });
  send("z", 2, 40, { node: "b", op: 3, id: "id-z", atMs: 50 });
  send("w", 2, 41);
  history.reads.push({
    node: "b",
    room: "room",
    isStaleAllowed: false,
    startedAtMs: 30,
    endedAtMs: 35,
    after: 0,
    head: 2,
    first: 1,
    events: events("x", "y"),
  });
  history.subscribers.push({ node: "a", room: "room", subscriptions: [] });
  history.calms.push({ fromMs: 0, untilMs: 60 });
  return settleOn(history, "x", "y", "z");
}

/** Makes the nodes and the subscriber agree on this log. */
function settleOn(history, ...contents) {
  history.copies = history.nodes.map((node) => ({
    node,
    room: "room",
    first: 1,
    events: events(...contents),
  }));
  const subscription = readOf({ startedAtMs: 0, head: 0, events: events(...contents) });
  history.subscribers[0].subscriptions = [subscription];
  return history;
}

/** By default a fresh read of all three events, long after they were sent. */
function readOf({ startedAtMs = 5000, first = 1, ...changes }) {
  const request = { node: "a", room: "room", isStaleAllowed: false, after: 0, startedAtMs };
  const page = { head: 3, first, events: events("x", "y", "z").slice(first - 1) };
  return { ...request, endedAtMs: startedAtMs + 1, ...page, ...changes };
}

const delivered = (history) => history.subscribers[0].subscriptions[0].events;

/** Makes the final copies start at op 2, under this policy. */
function expireX(history, retention = { maxCount: 2 }) {
  history.retention.room = retention;
  for (const copy of history.copies)
    Object.assign(copy, { first: 2, events: copy.events.slice(1) });
  return history;
}

/** Erases y from the final copies, as asked at about 100 ms. */
function eraseY(history, outcome = { doneAtMs: 100 }) {
  history.erasures.push({ room: "room", op: 2, ...outcome });
  for (const copy of history.copies) copy.events[1].content = ERASED;
  return history;
}

const withYErased = () => events("x", "y", "z").with(1, { op: 2, id: "id-y", content: ERASED });

/** x expires, and is sent and stored again. */
function storeXAgain(history) {
  settleOn(history, "x", "y", "z", "x");
  history.sends[0].acks.push({ node: "a", op: 4, id: "id-x", atMs: 9000 });
  return expireX(history);
}

/** The same, with acknowledgements to match and no read, so that only the order can be wrong. */
function reorder(history, ...contents) {
  settleOn(history, ...contents);
  history.reads = [];
  for (const { content, acks } of history.sends) {
    for (const ack of acks) ack.op = contents.indexOf(content) + 1;
  }
}

function change(history, changes) {
  Object.assign(history.reads[0], changes);
}

function brokenRules(spoil) {
  const history = soundHistory();
  spoil(history);
  return [...new Set(check(history).map(({ rule }) => rule))];
}

test.each([
  ["a sound run", () => {}],
  ["an unanswered send that landed", (h) => settleOn(h, "x", "y", "z", "w")],
  [
    "a retry that lands after a later send",
    (h) => {
      reorder(h, "y", "x", "z");
      h.sends[0].connection = undefined;
    },
  ],
  [
    "a read that misses a write still in flight",
    (h) => change(h, { startedAtMs: 20.5, head: 1, events: events("x") }),
  ],
  [
    "an old head where that was asked for",
    (h) => change(h, { isStaleAllowed: true, head: 0, events: [] }),
  ],
  ["expiry by count", (h) => expireX(h).reads.push(readOf({ first: 2 }))],
  ["expiry by age", (h) => expireX(h, { maxAgeSeconds: 2 }).reads.push(readOf({ first: 2 }))],
  ["a key used again once its event has expired", storeXAgain],
  [
    "a stale read from before an expiry",
    (h) =>
      expireX(h).reads.push(
        readOf({ first: 2 }),
        readOf({ startedAtMs: 6000, isStaleAllowed: true }),
      ),
  ],
  [
    "a subscriber that is told of what it missed",
    (h) => (expireX(h).subscribers[0].subscriptions = [readOf({ first: 2 })]),
  ],
  ["an erasure", (h) => eraseY(h).reads.push(readOf({ events: withYErased() }))],
  ["an unanswered erasure that landed", (h) => eraseY(h, {}).reads.push(readOf({}))],
  ["an unanswered erasure that did not", (h) => h.erasures.push({ room: "room", op: 2 })],
  [
    "a stale read from before an erasure",
    (h) => eraseY(h).reads.push(readOf({ isStaleAllowed: true })),
  ],
  ["a profile as written", (h) => h.profileReads.push({ node: "a", written: "n", read: "n" })],
])("the checker accepts %s", (_, spoil) => {
  expect(brokenRules(spoil)).toEqual([]);
});

test.each([
  [
    "nodes that differ",
    "one history",
    (h) => h.copies[1].events.splice(2, 1, { op: 3, id: "id-w", content: "w" }),
  ],
  ["a node that is behind", "one history", (h) => h.copies[1].events.pop()],
  [
    "a node that is ahead",
    "one history",
    (h) => h.copies[1].events.push({ op: 4, id: "id-w", content: "w" }),
  ],
  ["a node with no copy", "one history", (h) => h.copies.pop()],
  ["no copy at all", "one history", (h) => h.copies.splice(0)],
  ["a gap in the ops", "one history", (h) => h.copies.map((copy) => copy.events[2].op++)],
  ["a lost send", "nothing lost", (h) => settleOn(h, "x", "y")],
  [
    "a send that moved",
    "nothing lost",
    (h) => {
      settleOn(h, "x", "y", "w", "z");
      h.sends[2].connection = undefined;
    },
  ],
  [
    "a repeat answered with another id",
    "nothing lost",
    (h) => h.sends[0].acks.push({ node: "b", op: 1, id: "other", atMs: 55 }),
  ],
  ["a send stored twice", "nothing repeated", (h) => settleOn(h, "x", "y", "z", "w", "w")],
  ["an event that nobody sent", "nothing invented", (h) => settleOn(h, "x", "y", "z", "ghost")],
  [
    "a send placed before one acknowledged earlier",
    "real-time order",
    (h) => reorder(h, "x", "z", "y"),
  ],
  ["one connection's sends swapped", "connection order", (h) => reorder(h, "y", "x", "z")],
  [
    "a read of an event that did not last",
    "true reads",
    (h) => change(h, { events: events("x", "w") }),
  ],
  ["a read that skips an event", "true reads", (h) => h.reads[0].events.shift()],
  ["a read with no events below its head", "true reads", (h) => change(h, { events: [] })],
  ["a head that did not last", "true reads", (h) => change(h, { head: 4 })],
  ["a head that was not yet sent", "true reads", (h) => change(h, { head: 3 })],
  [
    "a read that misses an acknowledged write",
    "fresh reads",
    (h) => change(h, { head: 1, events: events("x") }),
  ],
  [
    "a read that goes back on an earlier read",
    "fresh reads",
    (h) =>
      h.reads.push(
        { ...h.reads[0], startedAtMs: 42, endedAtMs: 43, head: 3 },
        { ...h.reads[0], startedAtMs: 44, endedAtMs: 45 },
      ),
  ],
  ["a subscriber's gap", "unbroken subscriptions", (h) => delivered(h).splice(1, 1)],
  [
    "a subscriber's repeat",
    "unbroken subscriptions",
    (h) => delivered(h).splice(1, 0, ...events("x")),
  ],
  [
    "a subscriber told of an event that did not last",
    "unbroken subscriptions",
    (h) => delivered(h).splice(0, 3, ...events("x", "y", "w")),
  ],
  ["a subscriber left waiting", "unbroken subscriptions", (h) => delivered(h).pop()],
  [
    "a node that serves nothing new after healing",
    "progress",
    (h) => h.calms.push({ fromMs: 15, untilMs: 60 }),
  ],
  ["a node that serves too late", "progress", (h) => h.calms.push({ fromMs: 0, untilMs: 45 })],
  ["an answer that no fault excuses", "no surprises", (h) => h.surprises.push("key_conflict")],
  [
    "a lost profile",
    "nothing lost",
    (h) => h.profileReads.push({ node: "a", written: "n", read: null }),
  ],
  ["expiry with no policy", "nothing expires unasked", (h) => expireX(h, {})],
  ["expiry of one too many", "nothing expires unasked", (h) => expireX(h, { maxCount: 3 })],
  [
    "expiry too soon",
    "nothing expires unasked",
    (h) => expireX(h, { maxAgeSeconds: 5 }).reads.push(readOf({ first: 2 })),
  ],
  [
    "a first that falls",
    "expired for good",
    (h) => expireX(h).reads.push(readOf({ first: 2 }), readOf({ startedAtMs: 6000 })),
  ],
  [
    "an expired event that is back at the end",
    "expired for good",
    (h) => {
      h.retention.room = { maxCount: 2 };
      h.reads.push(readOf({ first: 2 }));
    },
  ],
  [
    "a stale read with a later head and an earlier first",
    "expired for good",
    (h) => {
      expireX(h, { maxCount: 1 }).reads.push(readOf({ isStaleAllowed: true }));
      change(h, { first: 2, events: events("x", "y").slice(1) });
      h.subscribers[0].subscriptions[0].isStaleAllowed = true;
    },
  ],
  [
    "an event served from below first",
    "true reads",
    (h) => expireX(h).reads.push(readOf({ first: 2, events: events("x", "y", "z") })),
  ],
  [
    "two stories of an event that has expired since",
    "true reads",
    (h) => change(expireX(h), { events: events("w", "y") }),
  ],
  [
    "nodes that differ in what has expired",
    "one history",
    (h) => {
      const [, whole] = structuredClone(h.copies);
      expireX(h).copies[1] = whole;
    },
  ],
  [
    "a key forgotten while its event was retained",
    "nothing repeated",
    (h) => storeXAgain(h).reads.push(readOf({ head: 4, startedAtMs: 9000 })),
  ],
  [
    "a subscriber that is not told of what it missed",
    "unbroken subscriptions",
    (h) => delivered(expireX(h)).shift(),
  ],
  ["an erasure that nobody asked for", "nothing erased unasked", (h) => eraseY(h).erasures.pop()],
  ["an erased body in a later read", "erased for good", (h) => eraseY(h).reads.push(readOf({}))],
  [
    "an erased body in a later subscription",
    "erased for good",
    (h) => (eraseY(h).subscribers[0].subscriptions = [readOf({})]),
  ],
  [
    "an erased body that is back at the end",
    "erased for good",
    (h) => h.erasures.push({ room: "room", op: 2, doneAtMs: 100 }),
  ],
  [
    "a body that was seen erased and came back",
    "erased for good",
    (h) =>
      eraseY(h, {}).reads.push(readOf({ events: withYErased() }), readOf({ startedAtMs: 6000 })),
  ],
])("the checker catches %s", (_, rule, spoil) => {
  expect(brokenRules(spoil)).toEqual([rule]);
});

test("the checker shares no code with the server", async () => {
  const own = ["./checker.ts", "./history.ts", "./removal-rules.ts", "./violation.ts"];
  for (const name of own) {
    const source = await Bun.file(`${import.meta.dir}/${name}`).text();
    const imports = new Bun.Transpiler({ loader: "ts" }).scanImports(source);
    expect(imports.filter(({ path }) => !own.includes(path))).toEqual([]);
  }
});
