import { ChatError } from "../../net/errors.ts";
import { askGroup } from "../cluster/leadership.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { handoverOrder } from "../rooms/handover-writes.ts";
import type { RoomMachine } from "../rooms/machine.ts";
import { CONTROL_GROUP, unknownGroup } from "../routing/groups.ts";
import type { Context } from "./context.ts";
import { GHOST_VERIFY, type Move, ROUTING_UPDATE } from "./protocol.ts";
import { call, forAll, runSteps, type Steps } from "./steps.ts";
import { Transfer } from "./transfer.ts";

/** vShards are moved together up to these. The pause grows with the rooms of a batch. */
const BATCH_VSHARDS = 128;
const BATCH_EVENTS = 10_000;
const RETRY_MIN_MS = 25;
const RETRY_MAX_MS = 1000;
const TIMEOUT = { timeoutMs: 1000 };

/** One view in which this node is a source's primary. */
export interface Term {
  readonly context: Context;
  readonly group: RoomGroup;
  readonly machine: RoomMachine;
  isCurrent(): boolean;
  nextAttempt(): number;
}

/** All that goes from one group to one other, a batch at a time: moves, and then their ghosts. */
export class Departures {
  /** The moves that the coordinator wants, in rising order of vShard. */
  wanted: readonly Move[] = [];
  /** The fenced vShards, likewise. */
  ghosts: readonly Move[] = [];
  transfer: Transfer | undefined;
  /** The first and the last of a run of tries that have failed with nothing copied. */
  failure: { sinceMs: number; untilMs: number; message: string } | undefined;

  readonly #term: Term;
  readonly #to: number;
  /** When each ghost's route was recorded. */
  readonly #routed = new Map<number, { epoch: number; atMs: number }>();
  #job: object | undefined;
  #retryAtMs = 0;
  #retryMs = RETRY_MIN_MS;

  constructor(term: Term, to: number) {
    this.#term = term;
    this.#to = to;
  }

  get isIdle(): boolean {
    return !this.#job && this.wanted.length + this.ghosts.length === 0;
  }

  /** The wanted moves that have not been fenced. May throw a `DamageError`. */
  get waiting(): Move[] {
    const { holdings } = this.#term.machine.store;
    return this.wanted.filter(
      ({ vshard, epoch }) =>
        holdings.owns(vshard) && holdings.committed(vshard).epoch + 1 === epoch,
    );
  }

  /** Stops what is no longer wanted, and starts what is due. May throw a `DamageError`. */
  review(onEnd: () => void): void {
    const { context, group } = this.#term;
    const isWanted = ({ vshard, epoch }: Move): boolean =>
      this.wanted.some((move) => move.vshard === vshard && move.epoch === epoch);
    if (this.transfer?.mayStop && !this.transfer.moves.every(isWanted)) {
      this.#job = this.transfer = undefined;
    }
    // What failed while no move was wanted, as with no coordinator, says nothing of the next one.
    if (this.wanted.length === 0) this.failure = undefined;
    const steps = !this.#job && context.nowMs >= this.#retryAtMs && this.#nextSteps();
    if (!steps) return;

    const job = {};
    this.#job = job;
    const mayRun = (): boolean => this.#job === job && this.#term.isCurrent();
    runSteps(steps, mayRun, (error) => {
      if (!error || this.transfer?.copier.copiedEvents) this.failure = undefined;
      if (error) {
        const { message } = error;
        const event = this.transfer ? "migration_failed" : "ghost_kept";
        context.host.note(group.config.group, event, { to: this.#to, cause: message });
        const sinceMs = this.failure?.sinceMs ?? context.nowMs;
        this.failure = { sinceMs, untilMs: context.nowMs, message };
        this.#retryAtMs = context.nowMs + this.#retryMs;
      }
      this.#retryMs = error ? Math.min(2 * this.#retryMs, RETRY_MAX_MS) : RETRY_MIN_MS;
      this.#job = this.transfer = undefined;
      onEnd();
    });
  }

  /** A ghost with no route comes first: sends to it may be waiting. */
  #nextSteps(): Steps | undefined {
    const { nowMs, settings } = this.#term.context;
    const ageMs = ({ vshard, epoch }: Move): number | undefined => {
      const routed = this.#routed.get(vshard);
      return routed?.epoch === epoch ? nowMs - routed.atMs : undefined;
    };
    const unrouted = this.ghosts.filter((ghost) => ageMs(ghost) === undefined);
    if (unrouted.length > 0) return this.#finish(unrouted);
    const old = this.ghosts.filter((ghost) => (ageMs(ghost) ?? 0) >= settings.ghostMs);
    if (old.length > 0) return this.#remove(old);
    const batch = this.#nextBatch();
    return batch.length > 0 ? this.#move(batch) : undefined;
  }

  #nextBatch(): Move[] {
    const batch: Move[] = [];
    let events = 0;
    for (const move of this.waiting) {
      events += this.#term.machine.store.sizeOf(move.vshard).events;
      if (batch.length >= BATCH_VSHARDS || (batch.length > 0 && events > BATCH_EVENTS)) break;
      batch.push(move);
    }
    return batch;
  }

  *#move(moves: readonly Move[]): Steps {
    yield* this.#transfer(moves, false);
    yield* this.#route(moves);
  }

  *#finish(ghosts: readonly Move[]): Steps {
    const unfinished = yield* this.#notBegun(ghosts);
    if (unfinished.length > 0) yield* this.#transfer(unfinished, true);
    yield* this.#route(ghosts);
  }

  *#remove(ghosts: readonly Move[]): Steps {
    const { group, context } = this.#term;
    if ((yield* this.#notBegun(ghosts)).length > 0) {
      throw new ChatError("invalid", `group ${this.#to} has lost vShards that it took over`);
    }
    const drop = ({ vshard, epoch, to }: Move, done: (outcome: unknown) => void): void =>
      group.write(handoverOrder(vshard, { state: "none", epoch, peer: to, attempt: 0 }), done);
    yield* call<undefined>((done) => forAll(ghosts, drop, done));
    context.host.note(group.config.group, "ghost_removed", { vshards: ghosts.length });
  }

  *#transfer(moves: readonly Move[], isFenced: boolean): Steps {
    const { context, group: source, machine } = this.#term;
    const [target, attempt] = [this.#group(this.#to), this.#term.nextAttempt()];
    this.transfer = new Transfer({ context, source, machine, target, moves, attempt, isFenced });
    yield* this.transfer.run();
    this.transfer = undefined;
  }

  *#notBegun(ghosts: readonly Move[]): Steps<Move[]> {
    const request = { group: this.#to, moves: [...ghosts] };
    const { cluster } = this.#term.context;
    const haveBegun = yield* call<boolean[]>((done) =>
      askGroup(cluster, this.#group(this.#to), GHOST_VERIFY, request, done, TIMEOUT),
    );
    return ghosts.filter((_, at) => !haveBegun[at]);
  }

  *#route(moves: readonly Move[]): Steps {
    const { context } = this.#term;
    const control = this.#group(CONTROL_GROUP);
    yield* call<undefined>((done) =>
      askGroup(context.cluster, control, ROUTING_UPDATE, [...moves], done, TIMEOUT),
    );
    for (const { vshard, epoch } of moves) this.#routed.set(vshard, { epoch, atMs: context.nowMs });
  }

  #group(id: number): RoomGroup {
    const group = this.#term.context.groups.get(id);
    if (!group) throw unknownGroup(id);
    return group;
  }
}
