// Taking this node out of service without a failed send: it hands over what it leads, and then
// sends its clients elsewhere. It goes on storing and voting, so the cluster is no less safe.
import { z } from "zod";
import { defineTopic } from "../cluster/topic.ts";
import type { RoomGroup } from "../group/room-group.ts";
import type { Replica } from "../vsr/replica.ts";
import type { DrainStatus } from "./drain-frames.ts";
import type { NodeParts } from "./node-parts.ts";

/** Writes pause while a new primary fetches what it lacks, so a backup that lags gets time first. */
const CATCH_UP_MS = 3000;
const CAUGHT_UP_OPS = 8;
/** Past this, clients are sent away although no other node is seen to lead. */
const HANDOVER_MS = 500;

const STATE = defineTopic("notifyBroadcast", "drain.state", {
  request: z.object({ isDraining: z.boolean() }),
  reply: z.undefined(),
});

export const DRAIN_STATES = ["serving", "draining", "drained"] as const;
export type DrainState = (typeof DRAIN_STATES)[number];

/** The node's clients, as a drain sees them. */
export interface Clients {
  readonly counters: { readonly sendsInFlight: number };
  /** Takes no more work. Resolves when all is answered, and every connection is closed. */
  drain(): Promise<void>;
  resume(): void;
}

type Step = "serving" | "catchUp" | "handOver" | "dismiss" | "drained";

export class Drain {
  readonly #parts: NodeParts;
  readonly #clients: () => Clients;
  readonly #drainingPeers = new Set<number>();
  readonly #retired = new WeakSet<Replica>();
  #step: Step = "serving";
  #stepMs = 0;
  /** One for each drain, so that the end of one that was given up says nothing of the next. */
  #dismissal = { isOver: false };
  #isStopping = false;

  constructor(parts: NodeParts, clients: () => Clients) {
    const { cluster } = parts;
    this.#parts = parts;
    this.#clients = clients;
    cluster.serve(STATE, ({ isDraining }, reply, from) => {
      if (isDraining) this.#drainingPeers.add(from);
      else this.#drainingPeers.delete(from);
      reply(undefined);
    });
    cluster.links.add((node, isUp) => {
      if (!isUp) this.#drainingPeers.delete(node);
      else if (this.#step !== "serving") this.#announce();
    });
  }

  get state(): DrainState {
    return this.#step === "serving" || this.#step === "drained" ? this.#step : "draining";
  }

  /** Whether the handover is over, however it went. */
  get hasHandedOver(): boolean {
    return this.#step === "dismiss" || this.#step === "drained";
  }

  get progress(): Omit<DrainStatus, "status"> {
    const progress = {
      pendingOps: this.#clients().counters.sendsInFlight,
      lastOp: 0,
      lastCommit: 0,
    };
    for (const { local } of this.#parts.groups()) {
      if (!local) continue;
      const { journal, replica } = local;
      progress.lastOp += journal.head.op;
      progress.lastCommit += replica.commit;
      if (replica.role === "primary") progress.pendingOps += journal.head.op - replica.commit;
    }
    return progress;
  }

  /** Whether another node of the group is up and not drained, and so could lead in `node`'s place. */
  hasSuccessor({ config, host }: RoomGroup, node: number): boolean {
    const isServing = (member: number): boolean =>
      member === config.self
        ? this.#step === "serving"
        : host.isLinked(member) && !this.#drainingPeers.has(member);
    return config.members.some((member) => member !== node && isServing(member));
  }

  /** A node that `isStopping` can't resume. */
  begin({ isStopping = false } = {}): void {
    this.#isStopping ||= isStopping;
    if (this.#step !== "serving") return;
    this.#enter("catchUp");
    this.#announce();
    this.tick(0);
  }

  /** False if it is too late, because the node is stopping. */
  resume(): boolean {
    if (this.#isStopping) return false;
    this.#enter("serving");
    this.#announce();
    this.#clients().resume();
    for (const group of this.#parts.groups()) this.#setRetired(group, false);
    return true;
  }

  tick(elapsedMs: number): void {
    if (this.#step === "serving") return;
    this.#stepMs += elapsedMs;
    const groups = this.#parts.groups();
    if (this.#step === "catchUp") {
      if (this.#stepMs < CATCH_UP_MS && groups.some(hasLaggingBackup)) return;
      this.#enter("handOver");
    }

    // Judged afresh at each tick: if the others are lost, a drained node leads rather than no one.
    for (const group of groups) {
      this.#setRetired(group, this.#isStopping || this.hasSuccessor(group, group.config.self));
    }
    const isLeadingNone = groups.every(({ local }) => local?.replica.hasHandedOver ?? true);
    if (this.#step === "handOver" && (isLeadingNone || this.#stepMs >= HANDOVER_MS)) {
      this.#enter("dismiss");
      const dismissal = { isOver: false };
      this.#dismissal = dismissal;
      void this.#clients()
        .drain()
        .then(() => (dismissal.isOver = true));
    }
    if (this.#step === "dismiss" && isLeadingNone && this.#dismissal.isOver) {
      this.#enter("drained");
    }
  }

  #enter(step: Step): void {
    this.#step = step;
    this.#stepMs = 0;
  }

  #announce(): void {
    this.#parts.cluster.broadcast(STATE, { isDraining: this.#step !== "serving" });
  }

  #setRetired({ local }: RoomGroup, isRetired: boolean): void {
    if (!local || this.#retired.has(local.replica) === isRetired) return;
    if (isRetired) {
      this.#retired.add(local.replica);
      local.replica.retire();
    } else {
      this.#retired.delete(local.replica);
      local.replica.unretire();
    }
  }
}

function hasLaggingBackup({ local, host }: RoomGroup): boolean {
  const lags = [...(local?.replica.backupLags ?? [])];
  return lags.some(([node, lagOps]) => host.isLinked(node) && lagOps > CAUGHT_UP_OPS);
}
