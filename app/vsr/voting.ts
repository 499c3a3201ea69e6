// Leaving a view. A replica that suspects the primary only votes; it takes a majority to move on,
// so one cut-off node can't disturb the rest.
import { Command, type Frame } from "../../net/frame.ts";
import { EntryId } from "../../storage/entry.ts";
import { DoViewChange, StartViewChange } from "./messages.ts";
import {
  assume,
  broadcast,
  type Changing,
  currentPrimary,
  isDue,
  majorityOf,
  ownClaim,
  type ReplicaState,
  send,
  timeoutMs,
  unheardLeader,
} from "./state.ts";

export function changingRole(isViewDurable: boolean): Changing {
  const offeredAtMs = Number.NEGATIVE_INFINITY;
  return { name: "changing", isViewDurable, isAdopting: false, claims: new Map(), offeredAtMs };
}

export function mayLead(replica: ReplicaState): boolean {
  return replica.view > replica.spentView && !replica.isRetiring;
}

/** Forgets what was known of the primary, and starts waiting for it afresh. */
export function awaitLeader(replica: ReplicaState): void {
  replica.leader = unheardLeader(replica.nowMs);
  replica.votes.clear();
  replica.votedAtMs = Number.NEGATIVE_INFINITY;
}

export function enterView(replica: ReplicaState, view: number): void {
  const role = assume(replica, changingRole(false));
  replica.view = view;
  replica.failedViews++;
  awaitLeader(replica);
  replica.effects.note("view_entered", { view });

  // Offering the log is a promise to take nothing more from older views. It must outlive a crash.
  replica.journal.save({ view }, () => {
    role.isViewDurable = true;
    replica.effects.wake();
  });
}

/** A primary gives up its view for good, and votes for the next. */
export function stepDown(replica: ReplicaState, reason: string): void {
  assume(replica, changingRole(true));
  replica.spentView = replica.view;
  replica.effects.note("stepped_down", { view: replica.view, reason });
}

/** Offers this replica's log to the view's primary. One that leads already answers `start_view`. */
export function offerLog(replica: ReplicaState, role: Changing): void {
  if (!role.isViewDurable || role.isAdopting) return;
  if (!isDue(replica, role.offeredAtMs, replica.config.heartbeatMs)) return;
  role.offeredAtMs = replica.nowMs;
  const { lastNormalView, head, commit } = ownClaim(replica);
  const fields = { newView: replica.view, lastNormalView, op: head.op, commit };
  const body = DoViewChange.encode(fields, EntryId.encode(head));
  send(replica, currentPrimary(replica), Command.doViewChange, body);
}

export function onStartViewChange(replica: ReplicaState, frame: Frame): void {
  const { newView } = StartViewChange.decode(frame.body);
  if (newView !== replica.view + 1) return;
  replica.votes.set(frame.sender, replica.nowMs);
  if (frame.sender === currentPrimary(replica)) replica.leader.hasResigned = true;
  countVotes(replica);
}

/** Votes if the primary is suspect, and moves on if a majority has voted lately. */
export function countVotes(replica: ReplicaState): void {
  const { config, view } = replica;
  const isVoting = suspectsPrimary(replica);
  if (isVoting && isDue(replica, replica.votedAtMs, config.heartbeatMs)) {
    replica.votedAtMs = replica.nowMs;
    broadcast(replica, Command.startViewChange, StartViewChange.encode({ newView: view + 1 }));
  }

  // A vote is repeated for as long as it is meant, so an old one has been withdrawn.
  let votes = isVoting ? 1 : 0;
  for (const atMs of replica.votes.values()) {
    if (!isDue(replica, atMs, config.failureTimeoutMs)) votes++;
  }
  if (votes >= majorityOf(replica)) enterView(replica, view + 1);
}

export function suspectsPrimary(replica: ReplicaState): boolean {
  if (replica.role.name === "primary") return false;
  const { leader, config, effects, peers } = replica;
  const primary = currentPrimary(replica);
  if (primary === config.self ? !mayLead(replica) : !effects.isLinked(primary)) return true;
  // Alone, there is no one else to try, however slow the disk.
  return (
    peers.length > 0 && (leader.hasResigned || isDue(replica, leader.heardAtMs, timeoutMs(replica)))
  );
}
