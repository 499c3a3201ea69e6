import { ChatError, DecodeError } from "../../net/errors.ts";
import { Command, type Frame, type Packet } from "../../net/frame.ts";
import { formatUuid, type Room, VSHARD_COUNT } from "../../net/ids.ts";
import type { Disk } from "../../storage/disk.ts";
import type { Task } from "../../storage/task.ts";
import type { IsFounder } from "../rooms/holding.ts";
import type { LiveRoom } from "../rooms/live-rooms.ts";
import { Moved } from "../rooms/moved.ts";
import type { Query } from "../rooms/queries.ts";
import type { RoomFacts } from "../rooms/room-store.ts";
import { ownedQuery } from "../rooms/vshard-queries.ts";
import { codecFor, type Receipt, type Write } from "../rooms/writes.ts";
import { Outbox, unavailable } from "../vsr/outbox.ts";
import { type GroupConfig, primaryOf } from "../vsr/ports.ts";
import { ReadBarrier } from "../vsr/read-barrier.ts";
import type { Host, StorageConfig } from "./host.ts";
import { LeaderSearch, leaderPacket } from "./leader-search.ts";
import { Reader } from "./reader.ts";
import { type ReplicaOwner, RoomReplica } from "./room-replica.ts";
import { type RoomWatcher, Watchers } from "./watchers.ts";

/** `fresh` sees every write acknowledged before the read began; `stale` is this node's own copy. */
export type Freshness = "fresh" | "stale";

export type { RoomWatcher };

/** Hears of the local replica's commits on behalf of other nodes. It runs inside the commit. */
export interface Publisher {
  onEvents(room: LiveRoom, afterOp: number): void;
  /** With no `vshards`, in every room. */
  onSkip(vshards?: ReadonlySet<number>): void;
}

/**
 * One replica group as one node sees it: where to write, read and watch its rooms, and the node's
 * own replica. It has no socket, file or clock but its host's, so the simulator runs it as it is.
 */
export class RoomGroup implements ReplicaOwner {
  readonly config: GroupConfig;
  readonly host: Host;
  readonly isFounder: IsFounder;
  readonly watchers = new Watchers();
  /** The epoch that sends to each vShard name. It may change only while none is unanswered. */
  readonly epochs = new Uint32Array(VSHARD_COUNT);
  local: RoomReplica | undefined;
  publisher: Publisher | undefined;
  /** Hears of every room that grows on the local replica. It runs inside the commit: keep it short. */
  onCommit: ((room: RoomFacts) => void) | undefined;

  readonly #outbox: Outbox<Write, Receipt>;
  readonly #barrier: ReadBarrier;
  readonly #reader: Reader;
  readonly #search: LeaderSearch;
  /** Packets from this node to itself. */
  #loopback: Packet[] = [];
  #leaderView: number | undefined;
  #barrierReads = 0;
  #isAwake = false;
  #isClosed = false;

  /** By default, the group began with every vShard. */
  constructor(config: GroupConfig, host: Host, isFounder: IsFounder = () => true) {
    this.isFounder = isFounder;
    this.config = config;
    this.host = host;
    const effects = {
      send: (to: number, packet: Packet) => this.send(to, packet),
      wake: () => this.wake(),
      randomU32: () => host.randomU32(),
      nowUs: () => host.nowUs(),
      isLinked: (node: number) => host.isLinked(node),
      onForward: () => host.note(config.group, "read_forwarded"),
    };
    this.#outbox = new Outbox(config, codecFor(this.epochs), effects);
    this.#barrier = new ReadBarrier(config, effects);
    this.#reader = new Reader(config, effects);
    this.#search = new LeaderSearch(() => {
      host.note(config.group, "leader_sought");
      for (const node of config.members) host.send(node, leaderPacket(config, undefined));
    });
  }

  /** Opens this node's replica. Throws an `OperatorError`. */
  *open(disk: Disk, storage: StorageConfig): Task {
    this.local = yield* RoomReplica.open(this, disk, storage);
    this.#reader.machine = this.local.machine;
    this.wake();
  }

  /** Whether every write of this node has been answered. */
  get isDrained(): boolean {
    return this.#outbox.isEmpty;
  }

  /** Whether every write and every read of this node has been answered. */
  get isIdle(): boolean {
    return this.isDrained && this.#barrierReads === 0 && this.#reader.isIdle;
  }

  /** The node that was last known to lead. With no local replica, that may be long ago. */
  get primary(): number | undefined {
    return this.#leaderView === undefined ? undefined : primaryOf(this.config, this.#leaderView);
  }

  /** Finds out who leads now, if no local replica does so. */
  seekLeader(): void {
    if (!this.config.members.includes(this.config.self)) this.#search.seek();
  }

  /** Writes commit in the order of these calls, through failovers. `lane` is their connection. */
  write(write: Write, done: (outcome: Receipt | ChatError) => void, lane?: object): void {
    this.#outbox.submit(write, done, lane);
  }

  read<Args, Result>(
    query: Query<Args, Result>,
    args: Args,
    freshness: Freshness,
    done: (outcome: Result | ChatError) => void,
  ): void {
    if (freshness === "stale") this.#reader.read(query, args, undefined, done);
    else {
      this.#barrierReads++;
      this.#barrier.request((logOp) => {
        this.#barrierReads--;
        if (logOp !== undefined) this.#reader.read(query, args, logOp, done);
        else done(unavailable(this.config, "Pass stale=true to read this node's own copy"));
      });
    }
  }

  /** Like `read`, but gives `Moved` unless the state that it runs on owns all of `vshards`. */
  readOwned<Args, Result>(
    vshards: number[],
    { name }: Query<Args, Result>,
    args: Args,
    freshness: Freshness,
    done: (outcome: Result | ChatError) => void,
  ): void {
    this.read(ownedQuery, { vshards, name, args }, freshness, (outcome) => {
      if (outcome instanceof ChatError) done(outcome);
      else done("holding" in outcome ? new Moved(outcome.holding) : (outcome.result as Result));
    });
  }

  /** A peer that has applied `logOp` feeds the watchers, or with 0, none does any more. */
  onFed(logOp: number): void {
    this.#reader.floorOp = logOp;
  }

  /** Follows a room's commits from now on, until the returned function is called. One per room. */
  watch(room: Room, watcher: RoomWatcher): () => void {
    return this.watchers.add(room, watcher);
  }

  /** A frame from a peer. One that is malformed is noted and dropped. */
  onFrame(frame: Frame): void {
    try {
      if (!this.#isClosed) this.#dispatch(frame);
    } catch (error) {
      if (!(error instanceof DecodeError)) throw error;
      const { sender: peer, command } = frame;
      this.host.note(this.config.group, "malformed_frame", { peer, command, cause: error.message });
    }
  }

  onLinkChange(node: number, isUp: boolean): void {
    if (isUp) {
      this.#outbox.onLinkUp(node);
      this.local?.replica.onLinkUp();
    }
    this.wake();
  }

  /** `elapsedMs` should leave out time in which the node was stalled. */
  tick(elapsedMs: number): void {
    if (this.#isClosed) return;
    if (!this.config.members.includes(this.config.self)) {
      this.#search.tick(elapsedMs, !this.isDrained || this.#barrierReads > 0);
      if (this.isIdle) return;
    }
    this.#outbox.tick(elapsedMs);
    this.#barrier.tick(elapsedMs);
    this.#reader.tick(elapsedMs);
    this.local?.tick(elapsedMs);
    this.#flush();
  }

  close(done: () => void): void {
    this.#isClosed = true;
    if (this.local) this.local.close(done);
    else done();
  }

  send(to: number, packet: Packet): void {
    if (to !== this.config.self) this.host.send(to, packet);
    else if (this.#loopback.push(packet) === 1) this.wake();
  }

  wake(): void {
    if (this.#isAwake) return;
    this.#isAwake = true;
    this.host.defer(() => {
      this.#isAwake = false;
      if (!this.#isClosed) this.#flush();
    });
  }

  onLeader(view: number): void {
    this.#leaderView = Math.max(view, this.#leaderView ?? view);
    this.#outbox.follow(view);
    this.#barrier.follow(view);
  }

  onEvents(room: LiveRoom, afterOp: number): void {
    this.onCommit?.(room);
    this.publisher?.onEvents(room, afterOp);
    const watcher = this.watchers.all.size > 0 && this.watchers.all.get(formatUuid(room.id));
    if (!watcher || !this.local) return;
    // A feed from a peer ran ahead and has ended, so only now can a stale read get these.
    if (afterOp < watcher.lastOp && this.#reader.floorOp === 0) watcher.onSkip();
    watcher.onEvents(this.local.machine.store.events(room, afterOp + 1, room.head - afterOp));
  }

  onOwnership(vshards: ReadonlySet<number>): void {
    this.publisher?.onSkip(vshards);
    this.watchers.skip(vshards);
  }

  onJump(): void {
    this.publisher?.onSkip();
    this.watchers.skip();
  }

  #flush(): void {
    const replica = this.local?.replica;
    this.#outbox.flush();
    this.#barrier.flush(replica?.role === "recovering" ? undefined : replica?.view);
    this.#deliverLoopback();
    replica?.flush();
    this.#deliverLoopback();
    const { primary } = this;
    this.#reader.flush(primary);
    if (replica || this.isIdle) return;
    if (primary === undefined || !this.host.isLinked(primary)) this.seekLeader();
  }

  #deliverLoopback(): void {
    const { clusterId } = this.host;
    for (const packet of this.#loopback.splice(0)) {
      this.#dispatch({ ...packet, sender: this.config.self, nonce: 0n, timestampUs: 0, clusterId });
    }
  }

  #dispatch(frame: Frame): void {
    const { command } = frame;
    const isEmpty = frame.body.length === 0;
    if (command === Command.query && isEmpty) this.#tellLeader(frame.sender);
    else if (command === Command.query) this.#reader.onQuestion(frame);
    else if (command === Command.queryResult && isEmpty) this.#hearLeader(frame);
    else if (command === Command.queryResult) this.#reader.onAnswer(frame);
    else this.local?.onFrame(frame);

    if (command === Command.reply) this.#outbox.onReply(frame);
    else if (command === Command.readIndex) this.#barrier.onReadIndex(frame);

    if (command === Command.reply || command === Command.readIndex) this.#search.onHeard();
    else if (command === Command.request || command === Command.requestReadIndex) {
      if (frame.view < (this.#leaderView ?? 0)) this.#tellLeader(frame.sender);
    }
  }

  #tellLeader(node: number): void {
    if (this.#leaderView === undefined || this.config.members.includes(node)) return;
    this.host.send(node, leaderPacket(this.config, this.#leaderView));
  }

  #hearLeader({ sender, view }: Frame): void {
    const { members, self } = this.config;
    if (members.includes(sender) && !members.includes(self)) this.onLeader(view);
  }
}
