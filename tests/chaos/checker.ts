// Judges a history by the promises made to clients. It shares no code with the server.
import type { Copy, History, Read, Send, Sighting, Subscriber } from "./history.ts";

export type Rule =
  | "one history"
  | "nothing lost"
  | "nothing repeated"
  | "nothing invented"
  | "real-time order"
  | "connection order"
  | "true reads"
  | "fresh reads"
  | "unbroken subscriptions"
  | "progress"
  | "no surprises";

export interface Violation {
  readonly rule: Rule;
  readonly detail: string;
}

type Verdicts = Generator<Violation>;

/** Every broken promise. The first node's final copy of a room is what all else is held against. */
export function check(history: History): Violation[] {
  return [
    ...history.rooms.flatMap((room) => [...checkRoom(history, room)]),
    ...checkProgress(history),
    ...history.surprises.map((detail): Violation => ({ rule: "no surprises", detail })),
  ];
}

function* checkRoom(history: History, room: string): Verdicts {
  const inRoom = <Item extends { room: string }>(items: Item[]): Item[] =>
    items.filter((item) => item.room === room);
  const [sends, reads, copies] = [
    inRoom(history.sends),
    inRoom(history.reads),
    inRoom(history.copies),
  ];
  const log = copies[0]?.events;
  const verdicts = [checkCopies(history.nodes, copies)];
  if (log) {
    verdicts.push(
      checkContents(log, sends),
      checkRealTimeOrder(log, sends),
      checkConnectionOrder(log, sends),
      checkReadsAreTrue(log, sends, reads),
      checkReadsAreFresh(sends, reads),
      checkSubscribers(log, inRoom(history.subscribers)),
    );
  }
  for (const found of verdicts) {
    for (const { rule, detail } of found) yield { rule, detail: `${room}: ${detail}` };
  }
}

function show(event: Sighting | undefined): string {
  return event ? `${event.content} (op ${event.op}, id ${event.id})` : "nothing";
}

/** How `events` first departs from the log's events past `after`, if it does. */
function departure(log: Sighting[], after: number, events: Sighting[]): string | undefined {
  const index = events.findIndex(({ op, id, content }, index) => {
    const due = log[after + index];
    return op !== after + index + 1 || id !== due?.id || content !== due.content;
  });
  if (index === -1) return undefined;
  return `${show(events[index])} where op ${after + index + 1} is ${show(log[after + index])}`;
}

function* checkCopies(nodes: string[], copies: Copy[]): Verdicts {
  const rule = "one history";
  const log = copies[0]?.events ?? [];
  for (const node of nodes) {
    const events = copies.find((copy) => copy.node === node)?.events;
    const difference = events && departure(log, 0, events);
    if (!events) yield { rule, detail: `node ${node} gave no copy` };
    else if (difference) yield { rule, detail: `node ${node} holds ${difference}` };
    else if (events.length < log.length) {
      yield { rule, detail: `node ${node} holds ${events.length} of ${log.length} events` };
    }
  }
}

function* checkContents(log: Sighting[], sends: Send[]): Verdicts {
  const sent = new Set(sends.map(({ content }) => content));
  const seen = new Set<string>();
  for (const event of log) {
    if (!sent.has(event.content)) yield { rule: "nothing invented", detail: show(event) };
    if (seen.has(event.content)) yield { rule: "nothing repeated", detail: show(event) };
    seen.add(event.content);
  }
  for (const { content, acks } of sends) {
    for (const { node, op, id } of acks) {
      const difference = departure(log, op - 1, [{ op, id, content }]);
      if (difference)
        yield { rule: "nothing lost", detail: `node ${node} acknowledged ${difference}` };
    }
  }
}

/** A send that began after another was acknowledged comes after it. */
function* checkRealTimeOrder(log: Sighting[], sends: Send[]): Verdicts {
  const byContent = new Map(sends.map((send) => [send.content, send]));
  let latestBegun: Send | undefined;
  for (const event of log) {
    const send = byContent.get(event.content);
    if (!send) continue;
    if (latestBegun && (send.acks[0]?.atMs ?? Infinity) < latestBegun.sentAtMs) {
      const detail = `${show(event)} follows ${latestBegun.content}, sent after its acknowledgement`;
      yield { rule: "real-time order", detail };
    }
    if (!latestBegun || send.sentAtMs > latestBegun.sentAtMs) latestBegun = send;
  }
}

function* checkConnectionOrder(log: Sighting[], sends: Send[]): Verdicts {
  const byContent = new Map(log.map((event) => [event.content, event]));
  const lastByConnection = new Map<number, Sighting>();
  for (const { content, connection } of sends) {
    const event = byContent.get(content);
    if (!event || connection === undefined) continue;
    const last = lastByConnection.get(connection);
    if (last && event.op < last.op) {
      yield { rule: "connection order", detail: `${show(event)} overtook ${show(last)}` };
    }
    lastByConnection.set(connection, event);
  }
}

function* checkReadsAreTrue(log: Sighting[], sends: Send[], reads: Read[]): Verdicts {
  const rule = "true reads";
  const sentAtMs = new Map(sends.map((send) => [send.content, send.sentAtMs]));
  for (const { node, after, head, events, endedAtMs } of reads) {
    const difference = departure(log, after, events);
    const newest = log[head - 1];
    if (difference) yield { rule, detail: `node ${node} served ${difference}` };
    if (events.length === 0 && head > after) {
      yield { rule, detail: `node ${node} served nothing after op ${after}, with head ${head}` };
    }
    if (head > 0 && (!newest || (sentAtMs.get(newest.content) ?? 0) > endedAtMs)) {
      yield { rule, detail: `node ${node} gave head ${head}, which ends up as ${show(newest)}` };
    }
  }
}

/** A read reaches every op that was acknowledged, or freshly read, before it began. */
function* checkReadsAreFresh(sends: Send[], reads: Read[]): Verdicts {
  const fresh = reads.filter((read) => !read.isStaleAllowed);
  const known = [
    ...sends.flatMap((send) => send.acks),
    ...fresh.map((read) => ({ op: read.head, atMs: read.endedAtMs })),
  ].sort((a, b) => b.atMs - a.atMs);

  let knownOp = 0;
  for (const { node, head, startedAtMs } of fresh.sort((a, b) => a.startedAtMs - b.startedAtMs)) {
    while ((known.at(-1)?.atMs ?? Infinity) < startedAtMs) {
      knownOp = Math.max(knownOp, known.pop()?.op ?? 0);
    }
    if (head < knownOp) {
      yield {
        rule: "fresh reads",
        detail: `node ${node} gave head ${head} after op ${knownOp} was known`,
      };
    }
  }
}

function* checkSubscribers(log: Sighting[], subscribers: Subscriber[]): Verdicts {
  const rule = "unbroken subscriptions";
  for (const { node, events } of subscribers) {
    const difference = departure(log, 0, events);
    if (difference) yield { rule, detail: `node ${node} delivered ${difference}` };
    else if (events.length < log.length) {
      yield {
        rule,
        detail: `node ${node} delivered only ${events.length} of ${log.length} events`,
      };
    }
  }
}

function* checkProgress({ nodes, sends, calms }: History): Verdicts {
  for (const [index, { fromMs, untilMs }] of calms.entries()) {
    const served = sends
      .filter(({ sentAtMs }) => sentAtMs >= fromMs && sentAtMs <= untilMs)
      .flatMap(({ acks }) => acks.filter(({ atMs }) => atMs <= untilMs).map(({ node }) => node));
    for (const node of nodes.filter((node) => !served.includes(node))) {
      const spell = `${Math.round(untilMs - fromMs)} ms after healing number ${index + 1}`;
      yield { rule: "progress", detail: `node ${node} acknowledged no new send in the ${spell}` };
    }
  }
}
