import { expect, test } from "bun:test";
import { check } from "./checker.ts";
import { emptyHistory } from "./history.ts";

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
    events: events("x", "y"),
  });
  history.subscribers.push({ node: "a", room: "room", events: [] });
  history.calms.push({ fromMs: 0, untilMs: 60 });
  return settleOn(history, "x", "y", "z");
}

/** Makes the nodes and the subscriber agree on this log. */
function settleOn(history, ...contents) {
  history.copies = history.nodes.map((node) => ({
    node,
    room: "room",
    events: events(...contents),
  }));
  history.subscribers[0].events = events(...contents);
  return history;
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
  ["a subscriber's gap", "unbroken subscriptions", (h) => h.subscribers[0].events.splice(1, 1)],
  [
    "a subscriber's repeat",
    "unbroken subscriptions",
    (h) => h.subscribers[0].events.splice(1, 0, ...events("x")),
  ],
  [
    "a subscriber told of an event that did not last",
    "unbroken subscriptions",
    (h) => h.subscribers[0].events.splice(0, 3, ...events("x", "y", "w")),
  ],
  ["a subscriber left waiting", "unbroken subscriptions", (h) => h.subscribers[0].events.pop()],
  [
    "a node that serves nothing new after healing",
    "progress",
    (h) => h.calms.push({ fromMs: 15, untilMs: 60 }),
  ],
  ["a node that serves too late", "progress", (h) => h.calms.push({ fromMs: 0, untilMs: 45 })],
  ["an answer that no fault excuses", "no surprises", (h) => h.surprises.push("key_conflict")],
])("the checker catches %s", (_, rule, spoil) => {
  expect(brokenRules(spoil)).toEqual([rule]);
});

test("the checker shares no code with the server", async () => {
  for (const name of ["checker.ts", "history.ts"]) {
    const source = await Bun.file(`${import.meta.dir}/${name}`).text();
    expect(new Bun.Transpiler({ loader: "ts" }).scanImports(source)).toEqual([]);
  }
});
