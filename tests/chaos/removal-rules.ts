// The checker's rules for retention and erasure. A sight is a read, a subscription or a final copy.
import {
  ERASED,
  type Erasure,
  type Read,
  type Retention,
  type Send,
  type Sighting,
} from "./history.ts";
import type { Verdicts } from "./violation.ts";

export function* checkExpiry(
  { maxCount = Infinity, maxAgeSeconds = Infinity }: Retention,
  log: readonly (Sighting | undefined)[],
  sends: Send[],
  sights: Read[],
): Verdicts {
  const sentAtMs = new Map(sends.map((send) => [send.content, send.sentAtMs]));
  for (const { node, first, head, endedAtMs } of sights) {
    if (first === 1) continue;
    // An event's timestamp is no earlier than its send, so this is the oldest that it can be.
    const ageMs = endedAtMs - (sentAtMs.get(log[first - 2]?.content ?? "") ?? 0);
    if (head - first + 1 >= maxCount || ageMs >= maxAgeSeconds * 1000) continue;
    const detail = `node ${node} gave first ${first}, with head ${head}`;
    yield { rule: "nothing expires unasked", detail };
  }
  yield* checkFirstInTime(sights);
  yield* checkFirstByHead(sights);
}

/** A fresh sight starts no earlier than any sight that ended before it began. */
function* checkFirstInTime(sights: Read[]): Verdicts {
  const ended = sights.toSorted((a, b) => b.endedAtMs - a.endedAtMs);
  const fresh = sights.filter(({ isStaleAllowed }) => !isStaleAllowed);
  let knownFirst = 1;
  for (const { node, first, startedAtMs } of fresh.sort((a, b) => a.startedAtMs - b.startedAtMs)) {
    while ((ended.at(-1)?.endedAtMs ?? Infinity) < startedAtMs) {
      knownFirst = Math.max(knownFirst, ended.pop()?.first ?? 1);
    }
    if (first >= knownFirst) continue;
    const detail = `node ${node} gave first ${first} after first ${knownFirst} was known`;
    yield { rule: "expired for good", detail };
  }
}

/** Even a stale sight is of some point in the one log, along which `head` and `first` only rise. */
function* checkFirstByHead(sights: Read[]): Verdicts {
  let knownFirst = 1;
  for (const { node, first, head } of sights.toSorted(
    (a, b) => a.head - b.head || a.first - b.first,
  )) {
    if (first < knownFirst) {
      const detail = `node ${node} gave first ${first} at head ${head}, after first ${knownFirst} at a lower head`;
      yield { rule: "expired for good", detail };
    }
    knownFirst = Math.max(knownFirst, first);
  }
}

/** Once an erasure is answered, or any read has shown it, no fresh sight begun later has the body. */
export function* checkErasure(erasures: Erasure[], sights: Read[], reads: Read[]): Verdicts {
  const goneAtMs = new Map<number, number>();
  function noteGone(op: number, atMs = Infinity): void {
    goneAtMs.set(op, Math.min(atMs, goneAtMs.get(op) ?? Infinity));
  }
  for (const { op, doneAtMs } of erasures) noteGone(op, doneAtMs);
  const asked = new Set(goneAtMs.keys());
  for (const { events, endedAtMs } of reads) {
    for (const { op, content } of events) if (content === ERASED) noteGone(op, endedAtMs);
  }

  for (const { node, events, startedAtMs, isStaleAllowed } of sights) {
    for (const { op, content } of events) {
      if (content === ERASED) {
        if (asked.has(op)) continue;
        yield { rule: "nothing erased unasked", detail: `node ${node} gave op ${op} as erased` };
      } else if (!isStaleAllowed && (goneAtMs.get(op) ?? Infinity) < startedAtMs) {
        yield { rule: "erased for good", detail: `node ${node} gave the body of op ${op}` };
      }
    }
  }
}
