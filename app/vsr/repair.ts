// Fetching a log by the id of its head. Catch-up, view change and the mending of damage all use it.
// It goes from the head backwards: each entry names its parent, so any peer's answer can be checked.
import { assert } from "../../net/assert.ts";
import { DecodeError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import { type Entry, type EntryId, sameId } from "../../storage/entry.ts";
import { decodeEntries, Entries, encodeEntries, type Holding, RequestEntries } from "./messages.ts";
import { type Fetch, isDue, type ReplicaState, send, timeoutMs } from "./state.ts";

const RUN_MAX_ENTRIES = 1024;

/** Installs the log that ends at `target` once all of it is held. Until then the log is untouched. */
export function adoptLog(
  replica: ReplicaState,
  target: EntryId,
  peer: number,
  done: (isInstalled: boolean) => void,
): void {
  const { nowMs, peers, config } = replica;
  replica.fetch = {
    target,
    missing: target,
    peer: peer === config.self ? (peers[0] ?? peer) : peer,
    askedAtMs: nowMs,
    progressAtMs: nowMs,
    refusals: new Map(),
    done,
  };
  continueFetch(replica);
}

export function continueFetch(replica: ReplicaState): void {
  const { fetch, journal } = replica;
  if (!fetch) return;

  fetch.askedAtMs = replica.nowMs;
  let trace = journal.trace(fetch.missing);
  if (trace.kind !== "hole") trace = journal.trace(fetch.target);
  if (trace.kind === "hole") {
    ask(replica, fetch, trace.missing);
    return;
  }

  const oldHead = journal.head;
  const isInstalled = trace.kind === "whole";
  assert(
    !isInstalled || fetch.target.op >= replica.commit,
    "a new log keeps all that is committed",
  );
  // With no room to record the new head, a later tick tries again.
  if (isInstalled && !journal.install(fetch.target)) return;
  if (oldHead.op > journal.checkpoint.op && !sameId(journal.idAt(oldHead.op), oldHead)) {
    if (isInstalled) replica.effects.note("log_truncated", { op: oldHead.op });
  }
  replica.fetch = undefined;
  fetch.done(isInstalled);
}

export function tickFetch(replica: ReplicaState): void {
  const { fetch, effects, config } = replica;
  if (!fetch) return;
  if (effects.isFetchingCheckpoint()) {
    fetch.progressAtMs = replica.nowMs;
    return;
  }
  const isAwaited = effects.isLinked(fetch.peer) && !fetch.refusals.has(fetch.peer);
  if (!isDue(replica, fetch.askedAtMs, isAwaited ? timeoutMs(replica) : config.heartbeatMs)) return;
  fetch.peer = otherPeer(replica, fetch.peer);
  continueFetch(replica);
}

export function onRequestEntries(replica: ReplicaState, frame: Frame): void {
  const { newest, afterOp } = RequestEntries.decode(frame.body);
  const run: Entry[] = [];
  let roomBytes = replica.config.batchBytes;
  for (
    let entry = replica.journal.read(newest);
    entry;
    entry = replica.journal.read(entry.parent)
  ) {
    roomBytes -= entry.bytes.length;
    if (run.length > 0 && roomBytes < 0) break;
    if (run.push(entry) === RUN_MAX_ENTRIES || entry.parent.op <= afterOp) break;
  }
  const status = run.length > 0 ? "held" : whyNotHeld(replica, newest);
  const body = Entries.encode({ newest, status }, encodeEntries(run));
  send(replica, frame.sender, Command.entries, body);
}

export function onEntries(replica: ReplicaState, frame: Frame): void {
  const { newest, status } = Entries.decode(frame.body);
  const { fetch, journal, effects } = replica;
  if (!fetch || !sameId(fetch.missing, newest)) return;

  if (status !== "held") {
    const isNews = !fetch.refusals.has(frame.sender);
    fetch.refusals.set(frame.sender, status);
    if (status === "released") effects.fetchCheckpoint(frame.sender);
    else if (isNews) {
      fetch.peer = otherPeer(replica, frame.sender);
      continueFetch(replica);
    }
    return;
  }

  const run = decodeEntries(frame.body.subarray(Entries.sizeBytes));
  let expected = newest;
  for (const entry of run) {
    if (!sameId(entry.id, expected)) throw new DecodeError("entries are not the ones asked for");
    replica.machine.checkEntry(entry.body);
    expected = entry.parent;
  }
  if (run.length === 0) throw new DecodeError("entries are said to be held, and none follows");

  for (const entry of run) {
    if (!journal.hasRoom(entry.bytes.length)) return;
    if (!journal.parentOf(entry.id)) journal.hold(entry);
  }
  effects.note("entries_fetched", { from: frame.sender, count: run.length });
  continueFetch(replica);
}

function ask(replica: ReplicaState, fetch: Fetch, missing: EntryId): void {
  const { journal } = replica;
  if (!sameId(fetch.missing, missing)) {
    fetch.missing = missing;
    fetch.progressAtMs = replica.nowMs;
    fetch.refusals.clear();
  }
  if (replica.peers.length === 0) return;

  // What is held further back is probably right. If not, it is asked for in its turn.
  const lowestOp = Math.max(journal.checkpoint.op, missing.op - RUN_MAX_ENTRIES);
  let afterOp = missing.op - 1;
  while (afterOp > lowestOp && !journal.holdsOp(afterOp)) afterOp--;
  const body = RequestEntries.encode({ newest: missing, afterOp });
  send(replica, fetch.peer, Command.requestEntries, body);
}

/** `absent` lets a peer drop an entry as uncommitted, so damage must never pass for it. */
function whyNotHeld({ journal }: ReplicaState, id: EntryId): Holding {
  if (id.op <= journal.checkpoint.op) return "released";
  if (journal.viewState.doubt !== "none") return "unknown";
  const trace = journal.trace(journal.head);
  const mayBeInHole =
    trace.kind === "hole" && (id.op < trace.missing.op || sameId(id, trace.missing));
  return mayBeInHole ? "unknown" : "absent";
}

function otherPeer(replica: ReplicaState, peer: number): number {
  return replica.peers.find((other) => other !== peer && replica.effects.isLinked(other)) ?? peer;
}
