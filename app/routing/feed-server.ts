import { concatBytes } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Publisher, RoomGroup } from "../group/room-group.ts";
import { ALL_VSHARDS } from "../rooms/holding.ts";
import type { LiveRoom } from "../rooms/live-rooms.ts";
import { type Follow, HEARTBEAT_MS, PUSH, type Run } from "./feed-protocol.ts";

/** What may wait for one follower. Past it, the follower is told to read instead. */
const WAITING_MAX_BYTES = 768 * 1024;
const RUN_OVERHEAD_BYTES = 32;
const ROOMS_MAX = 1_000_000;
const SILENCE_MAX_MS = 5 * HEARTBEAT_MS;

interface Session {
  readonly id: number;
  readonly node: number;
  /** Ids in hex. */
  readonly rooms: Set<string>;
  serial: number;
  silentMs: number;
  runs: Run[];
  sizeBytes: number;
  readonly skipped: Set<number>;
  isPushing: boolean;
}

/** Pushes the local replica's commits to the nodes that follow its rooms. */
export class FeedServer implements Publisher {
  readonly #group: RoomGroup;
  readonly #cluster: Cluster;
  readonly #waitingMaxBytes: number;
  /** By node. */
  readonly #sessions = new Map<number, Session>();

  constructor(group: RoomGroup, cluster: Cluster) {
    this.#group = group;
    this.#cluster = cluster;
    this.#waitingMaxBytes = Math.min(3 * group.config.batchBytes, WAITING_MAX_BYTES);
  }

  onFollow(call: Follow, node: number): { logOp: number } | ChatError {
    const { local } = this.#group;
    if (!local?.replica.hasLeader || local.isLagging) return refusal("its replica is not current");
    if (call.serial === 0 && this.#sessions.get(node)?.id !== call.session) {
      const waiting = { runs: [], sizeBytes: 0, skipped: new Set<number>(), isPushing: false };
      const opened = { id: call.session, node, rooms: new Set<string>(), serial: -1, silentMs: 0 };
      this.#sessions.set(node, { ...opened, ...waiting });
    }
    const session = this.#sessions.get(node);
    if (session?.id !== call.session) return refusal("the session has ended");
    if (session.rooms.size > ROOMS_MAX) return refusal(`the limit is ${ROOMS_MAX} rooms`);
    if (call.serial > session.serial) {
      for (const id of call.removed) session.rooms.delete(id.toHex());
      for (const id of call.added) session.rooms.add(id.toHex());
      session.serial = call.serial;
      session.silentMs = 0;
    }
    return { logOp: local.machine.appliedOp };
  }

  onEvents(room: LiveRoom, afterOp: number): void {
    const { local, host, config } = this.#group;
    if (this.#sessions.size === 0 || !local) return;
    const key = room.id.toHex();
    let run: Run | undefined;
    for (const session of this.#sessions.values()) {
      if (!session.rooms.has(key) || session.skipped.has(room.vshard)) continue;
      if (!run) {
        const events = local.machine.store.events(room, afterOp + 1, room.head - afterOp);
        run = { fromOp: afterOp + 1, messages: concatBytes(events.map(({ message }) => message)) };
      }
      session.sizeBytes += RUN_OVERHEAD_BYTES + run.messages.length;
      if (session.sizeBytes <= this.#waitingMaxBytes) session.runs.push(run);
      else {
        host.note(config.group, "feed_overflowed", { peer: session.node });
        session.skipped.add(room.vshard);
      }
      this.#wake(session);
    }
  }

  onSkip(vshards: Iterable<number> = ALL_VSHARDS): void {
    for (const session of this.#sessions.values()) {
      for (const vshard of vshards) session.skipped.add(vshard);
      this.#wake(session);
    }
  }

  tick(elapsedMs: number): void {
    for (const session of this.#sessions.values()) {
      session.silentMs += elapsedMs;
      if (session.silentMs >= SILENCE_MAX_MS) this.#end(session);
    }
  }

  #wake(session: Session): void {
    if (session.isPushing) return;
    session.isPushing = true;
    this.#group.host.defer(() => this.#push(session));
  }

  #push(session: Session): void {
    const { config, local } = this.#group;
    const { id, node, runs } = session;
    const skipped = [...session.skipped];
    session.isPushing = runs.length + skipped.length > 0 && this.#sessions.get(node) === session;
    if (!session.isPushing || !local) return;
    session.runs = [];
    session.sizeBytes = 0;
    session.skipped.clear();
    const push = {
      group: config.group,
      session: id,
      logOp: local.machine.appliedOp,
      runs,
      skipped,
    };
    // A push that fails ends the session, and the follower's next call finds that out.
    const next = (error: ChatError | undefined): void =>
      error ? this.#end(session) : this.#push(session);
    this.#cluster.ask(node, PUSH, push, next, { timeoutMs: HEARTBEAT_MS });
  }

  #end(session: Session): void {
    if (this.#sessions.get(session.node) === session) this.#sessions.delete(session.node);
  }
}

function refusal(cause: string): ChatError {
  return new ChatError("unavailable", `the node can't feed this group's rooms: ${cause}`);
}
