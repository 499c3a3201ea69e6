// Each node tells each peer which seats its own connections hold: all of them when a link comes up,
// then what changes. One frame is in flight per peer, so a slow peer is sent less, never more.
import { z } from "zod";
import type { Cluster } from "../cluster/cluster.ts";
import { defineTopic } from "../cluster/topic.ts";
import type { PresenceSet, Seat } from "./presence-set.ts";

/** How long a seat outlasts its last connection, so that a quick reconnect shows no change. */
export const LINGER_MS = 3000;
/** How long a lost node's seats are kept: the time its clients have to move to another. */
export const GRACE_MS = 5000;
export const SEATS_MAX = 250_000;
/** At most 340 kB. */
export const SEATS_PER_FRAME = 2000;
const FLUSH_MS = 100;

const seats = z.array(z.string().includes(" ")).max(SEATS_PER_FRAME);
const diffSchema = z.object({
  /** A full state begins with this frame. */
  isFirst: z.boolean(),
  /** Nothing more is waiting, so a full state that has begun is complete. */
  isLast: z.boolean(),
  taken: seats,
  freed: seats,
});

/** The reply is false if the receiver needs a full state. */
const DIFF = defineTopic("notifyBroadcast", "presence.diff", {
  request: diffSchema,
  reply: z.boolean(),
});

interface Outgoing {
  /** Seats whose state the peer may not know. */
  readonly unsent: Set<Seat>;
  isFirst: boolean;
  isBusy: boolean;
}

interface Incoming {
  readonly seats: Set<Seat>;
  /** While a full state arrives: the seats that it has not named yet. */
  unconfirmed: Set<Seat> | undefined;
  dropAtMs: number;
}

export class Presence {
  readonly #cluster: Cluster;
  readonly #all: PresenceSet;
  /** This node's seats, with how many connections hold each. A lingering seat has 0. */
  readonly #held = new Map<Seat, number>();
  /** When each lingering seat is freed, soonest first. */
  readonly #lingering = new Map<Seat, number>();
  readonly #outgoing = new Map<number, Outgoing>();
  readonly #incoming = new Map<number, Incoming>();
  #nowMs = 0;
  #flushAtMs = 0;

  constructor(cluster: Cluster, all: PresenceSet) {
    this.#cluster = cluster;
    this.#all = all;
    cluster.serve(DIFF, (diff, reply, from) => reply(this.#onDiff(from, diff)));
    cluster.links.add((node, isUp) => {
      this.#outgoing.delete(node);
      const incoming = this.#incoming.get(node);
      if (incoming && !isUp)
        incoming.dropAtMs = Math.min(incoming.dropAtMs, this.#nowMs + GRACE_MS);
    });
  }

  /** False if this node has `SEATS_MAX` seats already. */
  take(seat: Seat): boolean {
    const holders = this.#held.get(seat);
    if (holders === undefined && this.#held.size >= SEATS_MAX) return false;
    this.#held.set(seat, (holders ?? 0) + 1);
    this.#lingering.delete(seat);
    if (holders === undefined) this.#publish(seat, 1);
    return true;
  }

  /** Once for each `take` that gave true. */
  release(seat: Seat): void {
    const holders = (this.#held.get(seat) ?? 0) - 1;
    this.#held.set(seat, holders);
    if (holders === 0) this.#lingering.set(seat, this.#nowMs + LINGER_MS);
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    if (this.#nowMs < this.#flushAtMs) return;
    this.#flushAtMs = this.#nowMs + FLUSH_MS;

    for (const [seat, freeAtMs] of this.#lingering) {
      if (freeAtMs > this.#nowMs) break;
      this.#lingering.delete(seat);
      this.#held.delete(seat);
      this.#publish(seat, -1);
    }
    for (const [node, { seats, dropAtMs }] of this.#incoming) {
      if (dropAtMs > this.#nowMs) continue;
      this.#incoming.delete(node);
      for (const seat of seats) this.#all.adjust(seat, -1);
    }
    const fullState = (): Outgoing => ({
      unsent: new Set(this.#held.keys()),
      isFirst: true,
      isBusy: false,
    });
    for (const node of this.#cluster.reachablePeers) {
      this.#send(node, this.#outgoing.getOrInsertComputed(node, fullState));
    }
  }

  #publish(seat: Seat, by: 1 | -1): void {
    this.#all.adjust(seat, by);
    for (const { unsent } of this.#outgoing.values()) unsent.add(seat);
  }

  #send(node: number, outgoing: Outgoing): void {
    const { unsent, isFirst, isBusy } = outgoing;
    if (isBusy || (unsent.size === 0 && !isFirst)) return;
    const taken: Seat[] = [];
    const freed: Seat[] = [];
    for (const seat of unsent.values().take(SEATS_PER_FRAME)) {
      unsent.delete(seat);
      (this.#held.has(seat) ? taken : freed).push(seat);
    }
    const isLast = unsent.size === 0;
    outgoing.isFirst = false;
    outgoing.isBusy = true;
    this.#cluster.ask(node, DIFF, { isFirst, isLast, taken, freed }, (outcome) => {
      if (this.#outgoing.get(node) !== outgoing) return;
      outgoing.isBusy = false;
      if (outcome !== true) this.#outgoing.delete(node);
      else if (!isLast) this.#send(node, outgoing);
    });
  }

  #onDiff(node: number, { isFirst, isLast, taken, freed }: z.infer<typeof diffSchema>): boolean {
    if (isFirst) {
      // What the peer said before stays in force meanwhile, so nobody flickers.
      const seats = this.#incoming.get(node)?.seats ?? new Set();
      const dropAtMs = Number.POSITIVE_INFINITY;
      this.#incoming.set(node, { seats, unconfirmed: new Set(seats), dropAtMs });
    }
    const incoming = this.#incoming.get(node);
    if (!incoming) return false;

    const { seats, unconfirmed } = incoming;
    for (const seat of taken) {
      unconfirmed?.delete(seat);
      if (seats.has(seat)) continue;
      seats.add(seat);
      this.#all.adjust(seat, 1);
    }
    for (const seat of isLast && unconfirmed ? [...freed, ...unconfirmed] : freed) {
      if (seats.delete(seat)) this.#all.adjust(seat, -1);
    }
    if (isLast) incoming.unconfirmed = undefined;
    return true;
  }
}
