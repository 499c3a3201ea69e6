import { DecodeError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import type { Journal } from "../../storage/journal.ts";
import { flushBackup, hearLeader, onPing, onPrepare } from "./backup.ts";
import { onRequest } from "./intake.ts";
import { type Effects, type GroupConfig, primaryOf, type StateMachine } from "./ports.ts";
import {
  advanceCommit,
  flushPrimary,
  isBacked,
  onPong,
  onPrepareOk,
  onRequestReadIndex,
  sendPing,
  tickPrimary,
} from "./primary.ts";
import { beginRecovery, flushRecovery, onRecovery, onRecoveryResponse } from "./recovery.ts";
import { continueFetch, onEntries, onRequestEntries, tickFetch } from "./repair.ts";
import { isFull, type ReplicaState, type Role, unheardLeader } from "./state.ts";
import { onDoViewChange, onStartView } from "./view-change.ts";
import {
  changingRole,
  countVotes,
  enterView,
  offerLog,
  onStartViewChange,
  stepDown,
  suspectsPrimary,
} from "./voting.ts";

/** Applying stops here until the next turn, so that a long catch-up does not delay heartbeats. */
const APPLY_BYTES_PER_TURN = 1024 * 1024;

/** Views are 32 bits, and a wild one would use them all up. */
const VIEW_LEAP_MAX = 2 ** 24;

/** Only a primary that is leading sends these. */
const FROM_LEADER: ReadonlySet<number> = new Set([
  Command.prepare,
  Command.commit,
  Command.ping,
  Command.startView,
  Command.reply,
  Command.readIndex,
]);

/**
 * One replica of a group, running Viewstamped Replication. Frames and ticks change its state;
 * `flush` then does what has become due, once for all of them, which is how batches form.
 */
export class Replica {
  readonly #state: ReplicaState;

  constructor(config: GroupConfig, journal: Journal, machine: StateMachine, effects: Effects) {
    const { view, doubt } = journal.viewState;
    this.#state = {
      config,
      peers: config.members.filter((node) => node !== config.self),
      journal,
      machine,
      effects,
      role: changingRole(true),
      view,
      commit: journal.knownCommit,
      fetch: undefined,
      nowMs: 0,
      roundTripMs: 0,
      leader: unheardLeader(0),
      votes: new Map(),
      votedAtMs: Number.NEGATIVE_INFINITY,
      failedViews: 0,
      spentView: view,
      ledView: undefined,
      isRetiring: false,
    };
    if (doubt !== "none") beginRecovery(this.#state);
    effects.wake();
  }

  get view(): number {
    return this.#state.view;
  }

  get commit(): number {
    return this.#state.commit;
  }

  get role(): Role["name"] {
    return this.#state.role.name;
  }

  /** Whether a primary is leading this view, as far as this replica can tell. */
  get hasLeader(): boolean {
    const replica = this.#state;
    if (replica.role.name === "recovering") return false;
    if (replica.role.name === "primary") return isBacked(replica);
    return replica.leader.isHeard && !suspectsPrimary(replica);
  }

  /** Whether it has applied all that it knows to be committed, and as primary all it inherited. */
  get isCaughtUp(): boolean {
    const { role, machine, commit } = this.#state;
    return machine.appliedOp >= Math.max(commit, role.name === "primary" ? role.startOp : 0);
  }

  get isFull(): boolean {
    return isFull(this.#state);
  }

  /** After `retire`: another replica leads, or no other is there to. */
  get hasHandedOver(): boolean {
    const { peers, effects, role } = this.#state;
    const isFollowing = role.name !== "primary" && this.hasLeader;
    return (
      isFollowing || role.name === "recovering" || !peers.some((peer) => effects.isLinked(peer))
    );
  }

  /** On a primary, how many of its ops each backup has yet to acknowledge. Otherwise empty. */
  get backupLags(): Map<number, number> {
    const { role, journal } = this.#state;
    const followers = role.name === "primary" ? [...role.followers] : [];
    return new Map(followers.map(([node, { durableOp }]) => [node, journal.head.op - durableOp]));
  }

  /** A majority has lost its data, so this replica can't recover without an operator. */
  get isBlocked(): boolean {
    const { role } = this.#state;
    return role.name === "recovering" && role.isBlocked;
  }

  /** Throws a `DecodeError` for a malformed body. */
  onFrame(frame: Frame): void {
    const replica = this.#state;
    const { config, effects } = replica;
    if (frame.view > replica.view + VIEW_LEAP_MAX)
      throw new DecodeError("the view is out of reach");
    effects.wake();
    this.#checkLog();

    const isFromLeader =
      FROM_LEADER.has(frame.command) && frame.sender === primaryOf(config, frame.view);
    if (isFromLeader) effects.onLeader(frame.view);
    if (config.members.includes(frame.sender)) this.#onMemberFrame(frame);

    const { role } = replica;
    if (role.name !== "primary" || frame.view !== replica.view) return;
    if (frame.command === Command.request) onRequest(replica, role, frame);
    else if (frame.command === Command.prepareOk) onPrepareOk(replica, role, frame);
    else if (frame.command === Command.pong) onPong(replica, role, frame);
    else if (frame.command === Command.requestReadIndex) onRequestReadIndex(replica, role, frame);
  }

  /** `elapsedMs` should leave out time in which this node was stalled. */
  tick(elapsedMs: number): void {
    const replica = this.#state;
    replica.nowMs += elapsedMs;
    this.#checkLog();
    if (replica.role.name === "primary") tickPrimary(replica, replica.role);
    tickFetch(replica);
    this.flush();
  }

  /** A primary shows that it lives, while its node is too busy to tick. No probe is put off. */
  pulse(): void {
    const replica = this.#state;
    if (replica.role.name === "primary") sendPing(replica, replica.role);
  }

  flush(): void {
    const replica = this.#state;
    this.#checkLog();
    if (replica.role.name !== "recovering") countVotes(replica);

    const { role } = replica;
    if (role.name === "recovering") flushRecovery(replica, role);
    else if (role.name === "changing") offerLog(replica, role);
    else if (role.name === "backup") flushBackup(replica, role);
    else advanceCommit(replica, role);

    this.#applyCommitted();
    if (role.name === "primary" && replica.journal.isWhole) flushPrimary(replica, role);
  }

  /** Whatever was waiting to be repeated is due at once. */
  onLinkUp(): void {
    const replica = this.#state;
    const { role } = replica;
    replica.votedAtMs = Number.NEGATIVE_INFINITY;
    if (role.name === "recovering") role.askedAtMs = Number.NEGATIVE_INFINITY;
    else if (role.name === "changing") role.offeredAtMs = Number.NEGATIVE_INFINITY;
    else if (role.name === "primary") role.pingedAtMs = role.probedAtMs = Number.NEGATIVE_INFINITY;
  }

  /** The journal and the state machine have both jumped to a peer's checkpoint. */
  onCheckpointInstalled(): void {
    const replica = this.#state;
    if (replica.role.name === "primary") stepDown(replica, "its state was replaced");
    replica.commit = Math.max(replica.commit, replica.journal.checkpoint.op);
    continueFetch(replica);
    replica.effects.wake();
  }

  /** Hands over leadership, and takes it no more. */
  retire(): void {
    this.#state.isRetiring = this.#state.peers.length > 0;
    this.#state.effects.wake();
  }

  /** Undoes `retire`. It takes nothing back: the replica leads again when its turn comes. */
  unretire(): void {
    this.#state.isRetiring = false;
    this.#state.effects.wake();
  }

  /** Lets the next member lead, as after a failover. Gives false if this one does not lead. */
  stepDown(): boolean {
    const replica = this.#state;
    if (replica.role.name !== "primary" || replica.peers.length === 0) return false;
    stepDown(replica, "its node leads more than its share");
    return true;
  }

  #onMemberFrame(frame: Frame): void {
    const replica = this.#state;
    const { command } = frame;
    // What an entry is does not depend on the view, and even a damaged replica has some to give.
    if (command === Command.requestEntries) onRequestEntries(replica, frame);
    else if (command === Command.entries) onEntries(replica, frame);
    else if (command === Command.recovery) onRecovery(replica, frame);
    else if (replica.role.name === "recovering") {
      if (command === Command.recoveryResponse) onRecoveryResponse(replica, replica.role, frame);
    } else this.#onViewFrame(frame);
  }

  #onViewFrame(frame: Frame): void {
    const replica = this.#state;
    const { command } = frame;
    // Whoever is in a higher view got there by a majority's votes.
    if (frame.view > replica.view) enterView(replica, frame.view);

    if (command === Command.startViewChange) onStartViewChange(replica, frame);
    else if (command === Command.doViewChange) onDoViewChange(replica, frame);
    else if (frame.sender === replica.config.self) return;
    else if (command === Command.startView) onStartView(replica, frame);
    else if (command === Command.prepare) onPrepare(replica, frame);
    else if (command === Command.ping) onPing(replica, frame);
    else if (FROM_LEADER.has(command)) hearLeader(replica, frame);
  }

  /** Any read may have found damage. */
  #checkLog(): void {
    const replica = this.#state;
    if (!replica.journal.isWhole && replica.role.name !== "recovering") beginRecovery(replica);
  }

  #applyCommitted(): void {
    const { journal, machine, commit, effects } = this.#state;
    for (let roomBytes = APPLY_BYTES_PER_TURN; machine.appliedOp < commit; ) {
      if (roomBytes <= 0) {
        effects.wake();
        return;
      }
      const id = journal.idAt(machine.appliedOp + 1);
      const entry = id && journal.read(id);
      if (!entry || !machine.apply(entry)) return;
      roomBytes -= entry.bytes.length + 1024;
    }
  }
}
