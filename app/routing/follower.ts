import { ChatError } from "../../net/errors.ts";
import { formatUuid, type Room } from "../../net/ids.ts";
import { checkedMessageEnd } from "../../net/message.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { FOLLOW, HEARTBEAT_MS, type Push, type Run } from "./feed-protocol.ts";

const ROOMS_PER_CALL = 10_000;
const RETRY_MS = 50;

interface Session {
  readonly id: number;
  readonly node: number;
  /** The rooms that have gained or lost a watcher, of which the server has yet to hear. */
  readonly changed: Map<string, Room>;
  serial: number;
  isCalling: boolean;
}

/** Feeds a group's watchers from another node, while this one has no replica or a lagging one. */
export class Follower {
  readonly #group: RoomGroup;
  readonly #cluster: Cluster;
  #session: Session | undefined;
  #nextId: number;
  /** Starts from the node's number, so that followers spread over the replicas. */
  #turn: number;
  /** The highest log op that any session has spoken for. */
  #logOp = 0;
  #restMs = 0;
  #isAwake = false;

  constructor(group: RoomGroup, cluster: Cluster) {
    this.#group = group;
    this.#cluster = cluster;
    this.#nextId = group.host.randomU32() * 2 ** 20;
    this.#turn = cluster.self;
    group.watchers.onChange = (room) => this.#onChange(room);
  }

  get #isNeeded(): boolean {
    const { watchers, local, config } = this.#group;
    return watchers.all.size > 0 && (local?.isLagging ?? !config.members.includes(config.self));
  }

  onPush({ session, logOp, runs, skipped }: Push): ChatError | undefined {
    if (session !== this.#session?.id) return new ChatError("unavailable", "the session has ended");
    const { watchers } = this.#group;
    const batches = runs.map(eventsOf);
    this.#onFed(logOp);
    for (const events of batches) {
      if (events[0]) watchers.all.get(formatUuid(events[0].message))?.onEvents(events);
    }
    if (skipped.length > 0) watchers.skip(new Set(skipped));
    return undefined;
  }

  onLinkDown(node: number): void {
    if (this.#session?.node === node) this.#lose();
  }

  tick(elapsedMs: number): void {
    this.#restMs -= elapsedMs;
    if (this.#isNeeded) this.#call();
    else if (this.#session) this.#end();
  }

  #onChange(room: Room): void {
    this.#session?.changed.set(room.key, room);
    if (this.#isAwake || !this.#isNeeded) return;
    this.#isAwake = true;
    this.#group.host.defer(() => {
      this.#isAwake = false;
      this.tick(0);
    });
  }

  #call(): void {
    const { config, watchers, host } = this.#group;
    if (this.#restMs > 0 && !this.#session?.changed.size) return;
    this.#session ??= this.#open();
    const session = this.#session;
    if (!session || session.isCalling) return;

    const rooms = session.changed.values().take(ROOMS_PER_CALL).toArray();
    for (const { key } of rooms) session.changed.delete(key);
    const isWatched = ({ key }: Room): boolean => watchers.all.has(key);
    const call = {
      group: config.group,
      session: session.id,
      serial: session.serial++,
      added: rooms.filter(isWatched).map(({ id }) => id),
      removed: rooms.filter((room) => !isWatched(room)).map(({ id }) => id),
    };
    const onAnswer = (answer: { logOp: number } | ChatError): void => {
      if (this.#session !== session) return;
      session.isCalling = false;
      if (answer instanceof ChatError) {
        this.#lose();
        return;
      }
      if (call.serial === 0) {
        host.note(config.group, "feed_attached", { peer: session.node });
        if (this.#group.local) host.note(config.group, "replica_lagging");
      }
      this.#onFed(answer.logOp);
      for (const { key } of rooms) watchers.all.get(key)?.onSkip();
      this.tick(0);
    };
    session.isCalling = true;
    this.#restMs = HEARTBEAT_MS;
    this.#cluster.ask(session.node, FOLLOW, call, onAnswer, { timeoutMs: HEARTBEAT_MS });
  }

  #open(): Session | undefined {
    const { config, host, watchers } = this.#group;
    const peers = config.members.filter((node) => node !== config.self && host.isLinked(node));
    const node = peers[this.#turn++ % peers.length];
    if (node === undefined) return undefined;
    const changed = new Map(watchers.all.values().map(({ room }) => [room.key, room]));
    return { id: this.#nextId++, node, changed, serial: 0, isCalling: false };
  }

  #onFed(logOp: number): void {
    this.#logOp = Math.max(this.#logOp, logOp);
    this.#group.onFed(this.#logOp);
  }

  #lose(): void {
    this.#group.host.note(this.#group.config.group, "feed_lost", { peer: this.#session?.node });
    this.#end();
    this.#restMs = RETRY_MS;
  }

  #end(): void {
    this.#session = undefined;
    this.#restMs = 0;
    this.#group.onFed(0);
  }
}

/** Throws a `DecodeError`. */
function eventsOf({ fromOp, messages }: Run): RoomEvent[] {
  const events: RoomEvent[] = [];
  for (let at = 0; at < messages.length; ) {
    const end = checkedMessageEnd(messages, at);
    events.push({ roomOp: fromOp + events.length, message: messages.subarray(at, end) });
    at = end;
  }
  return events;
}
