// Judges a history by the promises made to clients. It shares no code with the server.
import {
  type Copy,
  ERASED,
  type History,
  type Read,
  type Send,
  type Sighting,
  type Subscriber,
} from "./history.ts";
import { checkErasure, checkExpiry } from "./removal-rules.ts";
import type { Verdicts, Violation } from "./violation.ts";

/** A room's events by op, from 1. One that expired before any client saw it is undefined. */
type Log = (Sighting | undefined)[];

/** Every broken promise. The first node's final copy of a room is what all else is held against. */
export function check(history: History): Violation[] {
  return [
    ...history.rooms.flatMap((room) => [...checkRoom(history, room)]),
    ...checkProfiles(history),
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
  const subscribers = inRoom(history.subscribers);
  const sights = [...reads, ...subscribers.flatMap(({ subscriptions }) => subscriptions)];
  const log = copies[0] ? logOf(copies[0], sends, sights) : [];
  const verdicts = [checkCopies(history.nodes, log, copies)];
  if (copies[0]) {
    const everySight = [...sights, ...copies.map(asLastRead)];
    const firstTimes = firstTimesIn(log);
    verdicts.push(
      checkContents(log, sends, everySight),
      checkRealTimeOrder(firstTimes, sends),
      checkConnectionOrder(firstTimes, sends),
      checkReadsAreTrue(log, sends, reads),
      checkReadsAreFresh(sends, reads),
      checkSubscribers(log, copies[0].first, subscribers),
      checkExpiry(history.retention[room] ?? {}, log, sends, everySight),
      checkErasure(inRoom(history.erasures), everySight, reads),
    );
  }
  for (const found of verdicts) {
    for (const { rule, detail } of found) yield { rule, detail: `${room}: ${detail}` };
  }
}

function asLastRead(copy: Copy): Read {
  const head = copy.first - 1 + copy.events.length;
  const times = { startedAtMs: Number.MAX_VALUE, endedAtMs: Number.MAX_VALUE };
  return { ...copy, ...times, isStaleAllowed: false, after: 0, head };
}

/** A copy, with what has since expired or been erased put back as some client first saw it. */
function logOf({ first, events }: Copy, sends: Send[], sights: Read[]): Log {
  const log: Log = [...Array.from({ length: first - 1 }, () => undefined), ...events];
  const acked = sends.flatMap(({ content, acks }) => acks.map((ack) => ({ ...ack, content })));
  for (const seen of [...acked, ...sights.flatMap(({ events }) => events)]) {
    const known = log[seen.op - 1];
    const isWanted = known ? known.content === ERASED && known.id === seen.id : seen.op < first;
    if (isWanted) log[seen.op - 1] = seen;
  }
  return log;
}

/** Each send's first event. It may have another, since a key is forgotten when its event expires. */
function firstTimesIn(log: Log): Sighting[] {
  const byContent = new Map<string, Sighting>();
  for (const event of log) if (event) byContent.getOrInsert(event.content, event);
  return [...byContent.values()];
}

function show(event: Sighting | undefined): string {
  return event ? `${event.content} (op ${event.op}, id ${event.id})` : "nothing";
}

/** How `events` first departs from the log's events past `after`, if it does. */
function departure(log: Log, after: number, events: Sighting[]): string | undefined {
  const index = events.findIndex(({ op, id, content }, index) => {
    const due = log[after + index];
    return op !== after + index + 1 || id !== due?.id || ![due.content, ERASED].includes(content);
  });
  if (index === -1) return undefined;
  return `${show(events[index])} where op ${after + index + 1} is ${show(log[after + index])}`;
}

function* checkCopies(nodes: string[], log: Log, copies: Copy[]): Verdicts {
  const rule = "one history";
  const outlineOf = ({ first, events }: Copy): string => {
    const erased = events.filter(({ content }) => content === ERASED).map(({ op }) => op);
    return `${events.length} events from op ${first}, with [${erased}] erased`;
  };
  const due = copies[0] && outlineOf(copies[0]);
  for (const node of nodes) {
    const copy = copies.find((copy) => copy.node === node);
    const difference = copy && departure(log, copy.first - 1, copy.events);
    if (!copy) yield { rule, detail: `node ${node} gave no copy` };
    else if (difference) yield { rule, detail: `node ${node} holds ${difference}` };
    else if (outlineOf(copy) !== due) {
      yield { rule, detail: `node ${node} holds ${outlineOf(copy)}, and not ${due}` };
    }
  }
}

function* checkContents(log: Log, sends: Send[], sights: Read[]): Verdicts {
  const sent = new Set(sends.map(({ content }) => content));
  const seenAt = new Map<string, number>();
  for (const event of log) {
    if (!event || event.content === ERASED) continue;
    if (!sent.has(event.content)) yield { rule: "nothing invented", detail: show(event) };
    const earlier = seenAt.get(event.content);
    if (earlier && sights.some(({ first, head }) => first <= earlier && head >= event.op)) {
      yield {
        rule: "nothing repeated",
        detail: `${show(event)}, while op ${earlier} was retained`,
      };
    }
    seenAt.set(event.content, event.op);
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

function* checkReadsAreTrue(log: Log, sends: Send[], reads: Read[]): Verdicts {
  const rule = "true reads";
  const sentAtMs = new Map(sends.map((send) => [send.content, send.sentAtMs]));
  for (const { node, after: cursor, head, first, events, endedAtMs } of reads) {
    const after = Math.max(cursor, first - 1);
    const difference = departure(log, after, events);
    const newest = log[head - 1];
    if (difference) yield { rule, detail: `node ${node} served ${difference}` };
    if (events.length === 0 && head > after) {
      yield { rule, detail: `node ${node} served nothing after op ${after}, with head ${head}` };
    }
    if (head > log.length || (newest && (sentAtMs.get(newest.content) ?? 0) > endedAtMs)) {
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

/** The only gaps are those that a subscription's `first` owned up to. */
function* checkSubscribers(log: Log, lastFirst: number, subscribers: Subscriber[]): Verdicts {
  const rule = "unbroken subscriptions";
  for (const { node, subscriptions } of subscribers) {
    let reachedOp = 0;
    for (const { after, first, events } of subscriptions) {
      const difference = departure(log, Math.max(after, first - 1), events);
      if (difference) yield { rule, detail: `node ${node} delivered ${difference}` };
      reachedOp = events.at(-1)?.op ?? reachedOp;
    }
    if (Math.max(reachedOp, lastFirst - 1) < log.length) {
      yield { rule, detail: `node ${node} delivered only up to op ${reachedOp} of ${log.length}` };
    }
  }
}

function* checkProfiles({ profileReads }: History): Verdicts {
  for (const { node, written, read } of profileReads) {
    if (read === written) continue;
    yield { rule: "nothing lost", detail: `node ${node} gave the name ${written} as ${read}` };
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
