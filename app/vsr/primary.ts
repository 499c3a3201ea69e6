// Leading a view: batches requests into entries, commits them, and keeps in touch with backups.
import { Command, type Frame } from "../../net/frame.ts";
import { sealEntry } from "../../storage/entry.ts";
import { refuseQueued, takeBatch } from "./intake.ts";
import { Commit, Ping, Pong, PrepareOk, ReadIndex, Reply, RequestReadIndex } from "./messages.ts";
import {
  assume,
  broadcast,
  type Follower,
  hasRoomForBatch,
  isDue,
  isFull,
  type Primary,
  type ReplicaState,
  send,
  timeoutMs,
} from "./state.ts";
import { stepDown } from "./voting.ts";

/** How long a disk, or a state machine that waits on one, may be stuck before another leads. */
const STALL_MAX_MS = 2000;
const HEARTBEATS_PER_PROBE = 3;

export function becomePrimary(replica: ReplicaState): void {
  const { nowMs, peers, view } = replica;
  const follower = (): Follower => ({
    durableOp: 0,
    toldCommit: 0,
    heardAtMs: nowMs,
    isFull: undefined,
  });
  assume(replica, {
    name: "primary",
    startOp: replica.journal.head.op,
    followers: new Map(peers.map((peer) => [peer, follower()])),
    tickets: new Map(),
    queue: [],
    replies: [],
    reads: new Map(),
    sentProbe: 0,
    confirmedProbe: 0,
    pingedAtMs: nowMs,
    probedAtMs: Number.NEGATIVE_INFINITY,
    movedAtMs: nowMs,
    durableOp: 0,
    syncedAtMs: nowMs,
  });
  replica.ledView = view;
  replica.failedViews = 0;
  replica.effects.note("view_started", { view, op: replica.journal.head.op });
  replica.effects.onLeader(view);
}

export function onPrepareOk(replica: ReplicaState, role: Primary, frame: Frame): void {
  const { op, checksum } = PrepareOk.decode(frame.body);
  const follower = role.followers.get(frame.sender);
  if (!follower || replica.journal.idAt(op)?.checksum !== checksum) return;
  follower.durableOp = Math.max(follower.durableOp, op);
  follower.heardAtMs = replica.nowMs;
}

export function onPong(replica: ReplicaState, role: Primary, frame: Frame): void {
  const { probe, sentAtMs, isFull } = Pong.decode(frame.body);
  const follower = role.followers.get(frame.sender);
  if (!follower || probe > role.sentProbe) return;
  follower.heardAtMs = replica.nowMs;
  follower.isFull = isFull;
  // Only the first answer to a probe is timed: the group is as fast as its faster backup.
  if (probe <= role.confirmedProbe) return;
  role.confirmedProbe = probe;
  replica.roundTripMs += (Math.max(replica.nowMs - sentAtMs, 0) - replica.roundTripMs) / 8;
}

/**
 * A read may trust this primary's commit number only if no newer view had begun when the read did.
 * A backup that asks from this view makes the majority that shows it; anyone else needs a probe.
 */
export function onRequestReadIndex(replica: ReplicaState, role: Primary, frame: Frame): void {
  const { nonce, isWitness } = RequestReadIndex.decode(frame.body);
  const isConfirmed = replica.peers.length === 0 || (isWitness && role.followers.has(frame.sender));
  role.reads.set(frame.sender, { nonce, probe: isConfirmed ? 0 : role.sentProbe + 1 });
}

export function tickPrimary(replica: ReplicaState, role: Primary): void {
  const { peers, config } = replica;
  if (peers.length === 0) return;
  const heard = heardFollowers(replica, role);
  const canOthersWrite =
    heard.filter((follower) => follower.isFull === false).length === peers.length;

  if (heard.length === 0) stepDown(replica, "no backup answers");
  else if (canOthersWrite && isFull(replica)) stepDown(replica, "the disk is full");
  else if (
    canOthersWrite &&
    isDue(replica, Math.min(role.movedAtMs, role.syncedAtMs), STALL_MAX_MS)
  ) {
    stepDown(replica, "its disk or its state machine is stuck");
  } else if (isDue(replica, role.pingedAtMs, config.heartbeatMs)) {
    // Answers are most of what an idle group costs, so not every heartbeat asks for one.
    const isAnswered = role.confirmedProbe === role.sentProbe;
    const isProbeDue = isDue(replica, role.probedAtMs, HEARTBEATS_PER_PROBE * config.heartbeatMs);
    ping(replica, role, isProbeDue || !isAnswered);
  }
}

/** Whether enough backups are within reach to commit. */
export function isBacked({ peers, effects }: ReplicaState): boolean {
  return peers.length === 0 || peers.some((peer) => effects.isLinked(peer));
}

export function advanceCommit(replica: ReplicaState, role: Primary): void {
  // The majority always includes the primary. A backup may lose its disk after it has acknowledged,
  // and its recovery counts on finding the entry here.
  const ownOp = replica.journal.durableHead.op;
  const backupOps = [...role.followers.values()].map(({ durableOp }) => durableOp);
  const majorityOp = backupOps.length > 0 ? Math.min(ownOp, Math.max(...backupOps)) : ownOp;
  replica.commit = Math.max(replica.commit, majorityOp);
  if (ownOp > role.durableOp || ownOp === replica.journal.head.op) role.syncedAtMs = replica.nowMs;
  role.durableOp = ownOp;

  while (role.replies[0] && role.replies[0].op <= replica.commit) {
    const { node, body } = role.replies[0];
    role.replies.shift();
    tell(replica, role, node, Command.reply, body);
  }
}

export function flushPrimary(replica: ReplicaState, role: Primary): void {
  const { commit, journal } = replica;
  if (replica.isRetiring && replica.peers.length > 0) {
    if (commit === journal.head.op) stepDown(replica, "the node is stopping");
  } else if (isOutOfSpace(replica, role)) refuseQueued(replica, role);
  else while (prepareNext(replica, role));

  if (commit >= role.startOp) answerReads(replica, role);
  for (const [node, { toldCommit }] of role.followers) {
    if (toldCommit < commit) tell(replica, role, node, Command.commit, Commit.encode({ commit }));
  }
}

function prepareNext(replica: ReplicaState, role: Primary): boolean {
  const { journal, machine, config, commit, view, effects } = replica;
  const isWanted = role.queue.length > 0 || machine.wantsEntry();
  const isPipelineFull = journal.head.op - commit >= config.pipelineOps;
  if (machine.appliedOp >= commit && (!isWanted || isPipelineFull)) role.movedAtMs = replica.nowMs;
  if (!isWanted || isPipelineFull || machine.appliedOp < role.startOp) return false;
  if (!hasRoomForBatch(replica)) return false;

  const requests = takeBatch(role, config.batchBytes);
  const timestampUs = effects.nowUs();
  const bodies = requests.map(({ body }) => body);
  const batch = machine.prepare(bodies, journal.head.op + 1, timestampUs);
  if (!batch) {
    role.queue.unshift(...requests);
    return false;
  }
  role.movedAtMs = replica.nowMs;

  const entry = sealEntry(batch.bytes, { parent: journal.head, commit, timestampUs, view });
  journal.append(entry);
  for (const peer of replica.peers) tell(replica, role, peer, Command.prepare, entry.bytes);
  // Even a repeat or a refusal was decided on uncommitted state, so every reply waits for the commit.
  for (const [index, { node, ticket }] of requests.entries()) {
    const body = Reply.encode({ ticket, status: "done" }, batch.results[index]);
    role.replies.push({ op: entry.id.op, node, body });
  }
  return true;
}

function answerReads(replica: ReplicaState, role: Primary): void {
  const isProbeOut = role.sentProbe > role.confirmedProbe;
  let needsProbe = false;
  for (const [node, { nonce, probe }] of role.reads) {
    needsProbe ||= probe > role.sentProbe;
    if (probe > role.confirmedProbe) continue;
    role.reads.delete(node);
    tell(
      replica,
      role,
      node,
      Command.readIndex,
      ReadIndex.encode({ nonce, commit: replica.commit }),
    );
  }
  if (needsProbe && !isProbeOut) ping(replica, role, true);
}

function ping(replica: ReplicaState, role: Primary, isProbe: boolean): void {
  if (isProbe) [role.sentProbe, role.probedAtMs] = [role.sentProbe + 1, replica.nowMs];
  role.pingedAtMs = replica.nowMs;
  sendPing(replica, role);
}

/** A backup answers each probe number once. */
export function sendPing(replica: ReplicaState, role: Primary): void {
  const body = Ping.encode({
    probe: role.sentProbe,
    sentAtMs: Math.floor(replica.nowMs),
    roundTripMs: Math.floor(replica.roundTripMs),
    head: replica.journal.head,
  });
  broadcast(replica, Command.ping, body);
}

/** Sends, and notes that the frame's header has carried the commit number. */
function tell(
  replica: ReplicaState,
  role: Primary,
  node: number,
  command: number,
  body: Uint8Array,
): void {
  const follower = role.followers.get(node);
  if (follower) follower.toldCommit = replica.commit;
  send(replica, node, command, body);
}

function heardFollowers(replica: ReplicaState, role: Primary): Follower[] {
  // Twice a backup's patience: if it is this node that is cut off, they have moved on by then.
  const patienceMs = 2 * timeoutMs(replica);
  return [...role.followers.values()].filter(
    ({ heardAtMs }) => !isDue(replica, heardAtMs, patienceMs),
  );
}

function isOutOfSpace(replica: ReplicaState, role: Primary): boolean {
  if (role.queue.length === 0) return false;
  const heard = heardFollowers(replica, role);
  const writers = heard.filter((follower) => !follower.isFull).length;
  // When both backups have room, a full primary steps down instead, and the sends wait for that.
  if (isFull(replica)) return writers < Math.max(replica.peers.length, 1);
  return writers === 0 && heard.length > 0;
}
