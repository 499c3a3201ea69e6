import { type ChatError, DecodeError } from "../../net/errors.ts";
import { Command, type Frame, type Packet } from "../../net/frame.ts";
import { formatUuid, type Room } from "../../net/ids.ts";
import type { Disk } from "../../storage/disk.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import type { Task } from "../../storage/task.ts";
import type { LiveRoom } from "../rooms/live-rooms.ts";
import type { Query } from "../rooms/queries.ts";
import type { RoomFacts } from "../rooms/room-store.ts";
import { type Receipt, roomWriteCodec, type Write } from "../rooms/writes.ts";
import { Outbox, unavailable } from "../vsr/outbox.ts";
import { type GroupConfig, primaryOf } from "../vsr/ports.ts";
import { ReadBarrier } from "../vsr/read-barrier.ts";
import type { Host, StorageConfig } from "./host.ts";
import { Reader } from "./reader.ts";
import { type ReplicaOwner, RoomReplica } from "./room-replica.ts";

/** `fresh` sees every write acknowledged before the read began; `stale` is this node's own copy. */
export type Freshness = "fresh" | "stale";

export interface RoomWatcher {
  /** Consecutive committed events. Ops rise from call to call, but may skip after `onSkip`. */
  onEvents(events: RoomEvent[]): void;
  /** The room may have gained events that `onEvents` will not bring: read to catch up. */
  onSkip(): void;
}

/**
 * One replica group as one node sees it: where to write, read and watch its rooms, and the node's
 * own replica. It has no socket, file or clock but its host's, so the simulator runs it as it is.
 */
export class RoomGroup implements ReplicaOwner {
  readonly config: GroupConfig;
  readonly host: Host;
  local: RoomReplica | undefined;
  /** Hears of every room that grows on the local replica. It runs inside the commit: keep it short. */
  onCommit: ((room: RoomFacts) => void) | undefined;

  readonly #outbox: Outbox<Write, Receipt>;
  readonly #barrier: ReadBarrier;
  readonly #reader: Reader;
  readonly #watchers = new Map<string, RoomWatcher>();
  /** Packets from this node to itself. */
  #loopback: Packet[] = [];
  #leaderView: number | undefined;
  #isAwake = false;
  #isClosed = false;

  constructor(config: GroupConfig, host: Host) {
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
    this.#outbox = new Outbox(config, roomWriteCodec, effects);
    this.#barrier = new ReadBarrier(config, effects);
    this.#reader = new Reader(config, effects);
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
    if (freshness === "stale") this.#reader.read(query, args, 0, done);
    else {
      this.#barrier.request((logOp) => {
        if (logOp !== undefined) this.#reader.read(query, args, logOp, done);
        else done(unavailable(this.config, "Pass stale=true to read this node's own copy"));
      });
    }
  }

  /** Follows a room's commits from now on, until the returned function is called. One per room. */
  watch(room: Room, watcher: RoomWatcher): () => void {
    this.#watchers.set(room.key, watcher);
    return () => void this.#watchers.delete(room.key);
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
    const watcher = this.#watchers.size > 0 && this.#watchers.get(formatUuid(room.id));
    if (!watcher || !this.local) return;
    watcher.onEvents(this.local.machine.store.events(room, afterOp + 1, room.head - afterOp));
  }

  onJump(): void {
    for (const watcher of [...this.#watchers.values()]) watcher.onSkip();
  }

  #flush(): void {
    const replica = this.local?.replica;
    this.#outbox.flush();
    this.#barrier.flush(replica?.role === "recovering" ? undefined : replica?.view);
    this.#deliverLoopback();
    replica?.flush();
    this.#deliverLoopback();
    const view = this.#leaderView;
    this.#reader.flush(view === undefined ? undefined : primaryOf(this.config, view));
  }

  #deliverLoopback(): void {
    const { clusterId } = this.host;
    for (const packet of this.#loopback.splice(0)) {
      this.#dispatch({ ...packet, sender: this.config.self, nonce: 0n, timestampUs: 0, clusterId });
    }
  }

  #dispatch(frame: Frame): void {
    if (frame.command === Command.query) this.#reader.onQuestion(frame);
    else if (frame.command === Command.queryResult) this.#reader.onAnswer(frame);
    else this.local?.onFrame(frame);

    if (frame.command === Command.reply) this.#outbox.onReply(frame);
    else if (frame.command === Command.readIndex) this.#barrier.onReadIndex(frame);
  }
}
