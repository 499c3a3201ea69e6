import type { RoomGroup } from "../group/room-group.ts";
import { digestOf } from "../rooms/digest.ts";
import { handoverOrder } from "../rooms/handover-writes.ts";
import type { Holding } from "../rooms/holding.ts";
import type { RoomMachine } from "../rooms/machine.ts";
import { Channel } from "./channel.ts";
import type { Context } from "./context.ts";
import { Copier } from "./copier.ts";
import { COMPLETE, type Move, type Progress, TAIL } from "./protocol.ts";
import { call, forAll, type Steps, undamaged } from "./steps.ts";

/** A round of the tail this small shows that the last, during the pause, will be short too. */
const CAUGHT_UP_EVENTS = 500;
/** After these rounds the pace is lifted, since it may be below the rate of sends. */
const PACED_ROUNDS = 3;
const ROUNDS_MAX = 20;

export interface TransferOptions {
  readonly context: Context;
  readonly source: RoomGroup;
  /** The source's, on its primary. */
  readonly machine: RoomMachine;
  readonly target: RoomGroup;
  /** In rising order of vShard. */
  readonly moves: readonly Move[];
  /** Higher than that of every earlier transfer from this source. */
  readonly attempt: number;
  /** An earlier transfer got as far as the fence. */
  readonly isFenced: boolean;
}

/** One attempt to move some vShards, from the base copy until the target owns them. */
export class Transfer {
  readonly moves: readonly Move[];
  readonly copier: Copier;

  readonly #options: TransferOptions;
  readonly #channel: Channel;
  #phase: Progress["phase"];
  #totalEvents = 0;

  constructor(options: TransferOptions) {
    const { context, machine, target, moves, attempt, isFenced } = options;
    const channel = new Channel(context, target);
    const epochs = new Map(moves.map(({ vshard, epoch }) => [vshard, epoch]));
    channel.isPaced = !isFenced;
    this.moves = moves;
    this.copier = new Copier({ context, store: machine.store, target, channel, epochs, attempt });
    this.#options = options;
    this.#channel = channel;
    this.#phase = isFenced ? "cutover" : "base";
  }

  /** From the fence on, there is no way back. */
  get mayStop(): boolean {
    return this.#phase !== "cutover";
  }

  get progress(): Progress {
    return {
      from: this.#options.source.config.group,
      to: this.#options.target.config.group,
      vshards: this.moves.map(({ vshard }) => vshard),
      phase: this.#phase,
      copiedEvents: this.copier.copiedEvents,
      totalEvents: this.#totalEvents,
    };
  }

  /** Throws a `ChatError`. Another transfer goes on from wherever this one got to. */
  *run(): Steps {
    const { isFenced } = this.#options;
    this.#note(isFenced ? "migration_resumed_fenced" : "migration_started");
    yield* this.#copyBase();
    if (!isFenced) {
      yield* this.#followTail();
      yield* this.#fence();
    }
    yield* this.#complete();
    this.#note("migration_finished");
  }

  *#copyBase(): Steps {
    const { machine, context } = this.#options;
    for (const move of this.moves) {
      const size = yield* undamaged(() => machine.store.sizeOf(move.vshard), context.nextTick);
      this.#totalEvents += size.events;
      yield* this.#channel.add(handoverOrder(move.vshard, this.#atTarget("receiving", move)));
    }
    yield* this.#channel.drain();
    if (yield* this.copier.survey()) this.#note("migration_resumed");
    yield* this.copier.copyAll();
    yield* this.#channel.drain();
  }

  *#followTail(): Steps {
    this.#phase = "tail";
    this.#channel.topic = TAIL;
    for (let round = 0; round < ROUNDS_MAX; round++) {
      this.#channel.isPaced = round < PACED_ROUNDS;
      const count = yield* this.copier.copyChanges();
      yield* this.#channel.drain();
      if (count <= CAUGHT_UP_EVENTS) return;
    }
  }

  /** Sends pause from here until `#complete` has ended. */
  *#fence(): Steps {
    const { source, machine, context } = this.#options;
    this.#phase = "cutover";
    this.#channel.isPaced = false;
    const fence = ({ vshard, to, epoch }: Move, done: (outcome: unknown) => void): void =>
      source.write(handoverOrder(vshard, { state: "fenced", epoch, peer: to, attempt: 0 }), done);
    yield* call<undefined>((done) => forAll(this.moves, fence, done));
    // A write is answered when it commits, which may be before it is applied here.
    const isOwned = ({ vshard }: Move): boolean => machine.store.holdings.owns(vshard);
    while (this.moves.some(isOwned)) yield context.nextTick;
    this.#note("migration_fenced");
  }

  *#complete(): Steps {
    const { machine, context } = this.#options;
    yield* this.copier.copyChanges();
    yield* this.#channel.drain();
    this.#channel.topic = COMPLETE;
    for (const move of this.moves) {
      const digest = yield* undamaged(() => digestOf(machine.store, move.vshard), context.nextTick);
      const proof = { digest, timestampUs: machine.ledger.timestampUs };
      yield* this.#channel.add(handoverOrder(move.vshard, this.#atTarget("owned", move), proof));
    }
    yield* this.#channel.drain();
  }

  #atTarget(state: Holding["state"], { epoch }: Move): Holding {
    const { source, attempt } = this.#options;
    return { state, epoch, peer: source.config.group, attempt };
  }

  #note(event: Parameters<Context["host"]["note"]>[1]): void {
    const { from, to, vshards, copiedEvents } = this.progress;
    this.#options.context.host.note(from, event, { to, vshards: vshards.length, copiedEvents });
  }
}
