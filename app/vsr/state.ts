// A replica's state. The handlers that change it are in one file per part of the protocol.
import { ENTRY_HEADER_BYTES, type EntryId, ROOT_ID } from "../../storage/entry.ts";
import type { Journal } from "../../storage/journal.ts";
import type { Doubt } from "../../storage/superblock.ts";
import type { Holding, Ticket } from "./messages.ts";
import { type Effects, type GroupConfig, primaryOf, type StateMachine } from "./ports.ts";

/** A replica's account of its log. */
export interface Claim {
  readonly node: number;
  readonly lastNormalView: number;
  readonly head: EntryId;
  readonly commit: number;
}

export interface RecoveryAnswer extends Claim {
  readonly view: number;
  readonly doubt: Doubt;
  readonly hasLed: boolean;
  readonly heardAtMs: number;
}

/** Unsure of its log. It neither votes nor acknowledges. */
export interface Recovering {
  readonly name: "recovering";
  readonly nonce: number;
  readonly answers: Map<number, RecoveryAnswer>;
  askedAtMs: number;
  progressAtMs: number;
  /** Its own log has a hole that was shown never to have been committed. */
  hasDroppedClaim: boolean;
  isBlocked: boolean;
  isFinishing: boolean;
  failure: { error: Error; atMs: number } | undefined;
}

/** In a view that it has not started or joined. Its log stands still. */
export interface Changing {
  readonly name: "changing";
  isViewDurable: boolean;
  /** A log has been chosen, and is being fetched or made durable. */
  isAdopting: boolean;
  /** On the view's primary, the logs offered so far. */
  readonly claims: Map<number, Claim>;
  offeredAtMs: number;
}

export interface Backup {
  readonly name: "backup";
  acknowledgedOp: number;
}

export interface QueuedRequest {
  readonly node: number;
  readonly ticket: Ticket;
  readonly body: Uint8Array;
}

/** What a primary knows of one backup. */
export interface Follower {
  durableOp: number;
  toldCommit: number;
  heardAtMs: number;
  /** Undefined until it has said. */
  isFull: boolean | undefined;
}

export interface Primary {
  readonly name: "primary";
  /** The head when the view began. Nothing is prepared or read until this much is committed. */
  readonly startOp: number;
  readonly followers: Map<number, Follower>;
  /** The last ticket taken from each node. */
  readonly tickets: Map<number, Ticket & { isRefused: boolean }>;
  queue: QueuedRequest[];
  /** Replies that wait for their op to commit, oldest first. */
  readonly replies: { op: number; node: number; body: Uint8Array }[];
  /** Each node's read that waits for its probe to be answered. */
  readonly reads: Map<number, { nonce: number; probe: number }>;
  sentProbe: number;
  confirmedProbe: number;
  pingedAtMs: number;
  probedAtMs: number;
  /** When the state machine last took, or had no need to take, a step. */
  movedAtMs: number;
  /** Its own, and when that last rose or had no need to. */
  durableOp: number;
  syncedAtMs: number;
}

export type Role = Recovering | Changing | Backup | Primary;

/** Getting every entry of the log that ends at `target`, in order to install it. */
export interface Fetch {
  readonly target: EntryId;
  /** The newest entry that is not held yet. */
  missing: EntryId;
  peer: number;
  askedAtMs: number;
  progressAtMs: number;
  /** What each peer has said of `missing`. */
  readonly refusals: Map<number, Holding>;
  /** False if the target can never be installed, because the checkpoint has passed it by. */
  done(isInstalled: boolean): void;
}

/** What the view's primary has last shown of itself. */
export interface Leader {
  head: EntryId;
  commit: number;
  isHeard: boolean;
  /** Until it is heard, when the wait for it began. */
  heardAtMs: number;
  hasResigned: boolean;
  answeredProbe: number;
}

export function unheardLeader(nowMs: number): Leader {
  return {
    head: ROOT_ID,
    commit: 0,
    isHeard: false,
    heardAtMs: nowMs,
    hasResigned: false,
    answeredProbe: 0,
  };
}

export interface ReplicaState {
  readonly config: GroupConfig;
  readonly peers: readonly number[];
  readonly journal: Journal;
  readonly machine: StateMachine;
  readonly effects: Effects;

  role: Role;
  view: number;
  /** The highest op of this replica's own log that is known to be committed. */
  commit: number;
  fetch: Fetch | undefined;

  /** Advanced by ticks alone, so that the replica's own stalls are not held against its peers. */
  nowMs: number;
  roundTripMs: number;
  leader: Leader;
  /** When each peer last voted to leave this view. */
  readonly votes: Map<number, number>;
  votedAtMs: number;
  /** Views entered since one last worked. Each waits longer, in case the disks are just slow. */
  failedViews: number;
  /** It may have led any view up to this one before, and never leads a view twice. */
  spentView: number;
  /** The last view that it led, if it has run with its log intact ever since. */
  ledView: number | undefined;
  /** It is about to stop, and leaves leading to others. */
  isRetiring: boolean;
}

export function majorityOf(replica: ReplicaState): number {
  return Math.floor(replica.config.members.length / 2) + 1;
}

export function currentPrimary(replica: ReplicaState): number {
  return primaryOf(replica.config, replica.view);
}

export function timeoutMs(replica: ReplicaState): number {
  const baseMs = replica.config.failureTimeoutMs + 4 * replica.roundTripMs;
  return baseMs * 2 ** Math.min(Math.max(replica.failedViews - 1, 0), 4);
}

/** True once `intervalMs` has passed since `sinceMs`. */
export function isDue(replica: ReplicaState, sinceMs: number, intervalMs: number): boolean {
  return replica.nowMs - sinceMs >= intervalMs;
}

export function send(replica: ReplicaState, to: number, command: number, body: Uint8Array): void {
  const { config, view, journal, commit } = replica;
  replica.effects.send(to, {
    command,
    group: config.group,
    view,
    op: journal.head.op,
    commit,
    body,
  });
}

export function broadcast(replica: ReplicaState, command: number, body: Uint8Array): void {
  for (const peer of replica.peers) send(replica, peer, command, body);
}

/** Ends whatever the old role had under way. */
export function assume<R extends Role>(replica: ReplicaState, role: R): R {
  if (replica.role.name === "primary") replica.machine.abandon();
  replica.role = role;
  replica.fetch = undefined;
  replica.effects.wake();
  return role;
}

export function ownClaim(replica: ReplicaState): Claim {
  const { config, journal, commit } = replica;
  const { lastNormalView } = journal.viewState;
  return { node: config.self, lastNormalView, head: journal.head, commit };
}

/**
 * The claim that holds everything committed. A longer log from an older view does not: what it has
 * beyond was never committed, and a later view may have committed something else in its place.
 */
export function bestClaim<C extends Claim>(claims: readonly C[]): C {
  return claims.reduce((best, claim) => {
    const order = claim.lastNormalView - best.lastNormalView || claim.head.op - best.head.op;
    return order > 0 ? claim : best;
  });
}

export function hasRoomForBatch({ journal, config }: ReplicaState): boolean {
  return journal.hasRoom(ENTRY_HEADER_BYTES + 2 * config.batchBytes);
}

/** The WAL has no room for another batch, and no more can be made. */
export function isFull(replica: ReplicaState): boolean {
  return replica.journal.isDiskFull && !hasRoomForBatch(replica);
}
