// A replica whose log is damaged, or gone, makes itself sure of a log before it takes part again.
//
//   what it has heard, since it began to ask                 the log that it takes
//   from a primary of its view or later (amnesia: and all)   the primary's
//   from all, and no majority has lost its data              the best of the three
//   less, but it is sure of its own head                     its own, with the holes filled
//
// Each holds everything that was committed with this replica's help.
import { OperatorError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import { describeDamage } from "../../storage/disk.ts";
import { sameId } from "../../storage/entry.ts";
import { Recovery, RecoveryResponse } from "./messages.ts";
import { adoptLog } from "./repair.ts";
import {
  assume,
  bestClaim,
  broadcast,
  type Claim,
  type Fetch,
  isDue,
  majorityOf,
  ownClaim,
  type Recovering,
  type ReplicaState,
  send,
} from "./state.ts";
import { awaitLeader, changingRole } from "./voting.ts";

/** A fetch that has stood still this long is dropped, and a log is chosen again. */
const STUCK_MS = 1000;
/** How long the peers have to mend their own damage before their "I can't tell" is final. */
const GIVE_UP_MS = 8000;
/** It answers for this long after giving up, so that peers in the same plight can give up too. */
const LAST_WORDS_MS = 3000;

export function beginRecovery(replica: ReplicaState): void {
  const { effects, journal } = replica;
  assume(replica, {
    name: "recovering",
    nonce: effects.randomU32() * 2 ** 20 + (effects.randomU32() >>> 12),
    answers: new Map(),
    askedAtMs: Number.NEGATIVE_INFINITY,
    progressAtMs: replica.nowMs,
    hasDroppedClaim: false,
    isBlocked: false,
    isFinishing: false,
    failure: undefined,
  });
  replica.ledView = undefined;
  effects.note("recovery_started", { doubt: journal.viewState.doubt });
}

export function onRecovery(replica: ReplicaState, frame: Frame): void {
  const { nonce } = Recovery.decode(frame.body);
  const { lastNormalView, doubt } = replica.journal.viewState;
  const hasLed = replica.ledView === replica.view;
  const fields = { nonce, lastNormalView, head: replica.journal.head, doubt, hasLed };
  send(replica, frame.sender, Command.recoveryResponse, RecoveryResponse.encode(fields));
}

export function onRecoveryResponse(replica: ReplicaState, role: Recovering, frame: Frame): void {
  const { nonce, ...answer } = RecoveryResponse.decode(frame.body);
  if (nonce !== role.nonce) return;
  const { sender: node, view, commit } = frame;
  role.answers.set(node, { ...answer, node, view, commit, heardAtMs: replica.nowMs });
}

export function flushRecovery(replica: ReplicaState, role: Recovering): void {
  if (role.failure && isDue(replica, role.failure.atMs, LAST_WORDS_MS)) throw role.failure.error;
  if (role.isFinishing || role.failure) return;
  if (isDue(replica, role.askedAtMs, replica.config.heartbeatMs)) {
    role.askedAtMs = replica.nowMs;
    broadcast(replica, Command.recovery, Recovery.encode({ nonce: role.nonce }));
  }
  const isAllHeard = replica.peers.every((peer) => {
    const answer = role.answers.get(peer);
    return answer && !isDue(replica, answer.heardAtMs, STUCK_MS);
  });
  // Giving up takes the word of every peer, for the whole of the wait.
  if (!isAllHeard) role.progressAtMs = replica.nowMs;

  const { fetch } = replica;
  const isStuck = fetch !== undefined && checkStuck(replica, role, fetch);
  if (fetch && !isStuck) return;
  const claim = chooseClaim(replica, role);
  if (!claim || (fetch && sameId(claim.head, fetch.target))) return;

  // It may have promised any view that its peers have reached.
  const view = Math.max(replica.view, ...[...role.answers.values()].map((answer) => answer.view));
  adoptLog(replica, claim.head, claim.node, (isInstalled) => {
    if (isInstalled) finish(replica, role, claim, view);
    else checkFounding(replica);
  });
}

function chooseClaim(replica: ReplicaState, role: Recovering): Claim | undefined {
  const { doubt } = replica.journal.viewState;
  const answers = [...role.answers.values()];
  const hasAll = answers.length === replica.peers.length;
  const highestView = Math.max(replica.view, ...answers.map((answer) => answer.view));
  const own = role.hasDroppedClaim ? [] : [ownClaim(replica)];

  let claims: Claim[] = answers.filter(({ hasLed, view }) => hasLed && view === highestView);
  if (doubt === "amnesia" && !hasAll) return undefined;
  // Only a replica that remembers its view can take a primary's word that no later view has begun.
  const needsAll = doubt === "amnesia" || (doubt !== "none" && claims.length === 0);
  if (needsAll && hasAll && isMajorityLost(replica, role)) return block(replica, role);
  if (claims.length === 0 && hasAll) claims = [...own, ...answers];
  if (claims.length === 0 && doubt === "none") claims = own;

  role.isBlocked = false;
  const best = claims.length > 0 ? bestClaim(claims) : undefined;
  // An answer older than a checkpoint that has arrived since will be replaced by a newer one.
  return best && best.head.op >= replica.commit ? best : undefined;
}

/** Then a committed entry may be on no disk at all, and nothing would show it. */
function isMajorityLost(replica: ReplicaState, role: Recovering): boolean {
  const { journal, config } = replica;
  const all = [{ doubt: journal.viewState.doubt, head: journal.head }, ...role.answers.values()];
  // No one leads view 0, so such a head is the empty log or the checkpoint that a restore wrote.
  const isNewCluster = all.every(({ doubt, head }) => head.view === 0 && doubt !== "lost");
  if (isNewCluster || config.acceptsDataLoss) return false;
  return all.filter(({ doubt }) => doubt !== "none").length >= majorityOf(replica);
}

function block(replica: ReplicaState, role: Recovering): undefined {
  if (!role.isBlocked) replica.effects.note("recovery_blocked");
  role.isBlocked = true;
  // An emptied node has no file to name, and waits: the missing data may yet be put back.
  const isFinal = replica.peers.length === 0 || replica.journal.viewState.doubt === "lost";
  if (isFinal) giveUpInTime(replica, role, "the end of the log is lost on a majority of its nodes");
  return undefined;
}

/** Whether the fetch should give way to another. Deals with a hole that no peer can fill. */
function checkStuck(replica: ReplicaState, role: Recovering, fetch: Fetch): boolean {
  const { journal, peers, config } = replica;
  role.progressAtMs = Math.max(role.progressAtMs, fetch.progressAtMs);
  const refusals = [...fetch.refusals.values()].filter((status) => status !== "released");
  if (refusals.length < peers.length) {
    role.progressAtMs = replica.nowMs;
    return isDue(replica, fetch.progressAtMs, STUCK_MS);
  }

  // If the log is a peer's, it is for that peer to decide what its hole means.
  const trace = journal.trace(journal.head);
  if (role.hasDroppedClaim || trace.kind !== "hole" || !sameId(fetch.target, journal.head))
    return true;
  const isCommitted = Math.max(replica.commit, trace.slots.at(-1)?.commit ?? 0) >= fetch.missing.op;
  const isOnlyMine = peers.length > 0 && refusals.every((status) => status === "absent");
  if (isOnlyMine && (!isCommitted || config.acceptsDataLoss)) {
    // No peer ever vouched for it, so the peers' logs hold all that is committed.
    role.hasDroppedClaim = true;
    replica.effects.note("uncommitted_hole_dropped", { op: fetch.missing.op });
  } else {
    giveUpInTime(replica, role, `no node has a good copy of log op ${fetch.missing.op}`);
  }
  return true;
}

function giveUpInTime(replica: ReplicaState, role: Recovering, problem: string): void {
  const isAlone = replica.peers.length === 0;
  if (!isAlone && !isDue(replica, role.progressAtMs, GIVE_UP_MS)) return;
  const { damage } = replica.journal;
  const where = damage ? `${describeDamage(damage)}; ` : "";
  const error = new OperatorError(
    `cannot recover group ${replica.config.group}: ${where}${problem}`,
    "Put back a good copy of the data folder, or restore the cluster from a backup.",
  );
  if (isAlone) throw error;
  role.failure = { error, atMs: replica.nowMs };
}

/** A peer's log that does not pass through this node's restored checkpoint never will. */
function checkFounding({ journal, config }: ReplicaState): void {
  if (journal.checkpoint.op === 0 || journal.checkpoint.view > 0) return;
  throw new OperatorError(
    `cannot recover group ${config.group}: this node was restored from other history than its peers have`,
    "Empty its data/ folder, and it takes theirs.",
  );
}

function finish(replica: ReplicaState, role: Recovering, claim: Claim, view: number): void {
  const { journal, effects } = replica;
  role.isFinishing = true;
  replica.view = view;
  const lastNormalView = Math.max(journal.viewState.lastNormalView, claim.lastNormalView);
  journal.save({ view, lastNormalView, doubt: "none" }, () => {
    if (replica.role !== role) return;
    assume(replica, changingRole(true));
    replica.spentView = view;
    replica.commit = Math.max(replica.commit, journal.knownCommit);
    awaitLeader(replica);
    effects.note("recovered", { from: claim.node, view, op: journal.head.op });
  });
}
