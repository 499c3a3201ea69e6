import { DamageError } from "../../storage/disk.ts";
import { ledView } from "../cluster/leadership.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { handoverOrder } from "../rooms/handover-writes.ts";
import type { RoomMachine } from "../rooms/machine.ts";
import type { Context } from "./context.ts";
import { Departures, type Term } from "./departures.ts";
import type { Move, Progress } from "./protocol.ts";

/** How long an order holds with no word from a coordinator. It outlasts a change of coordinator. */
const LEASE_MS = 5000;
const ATTEMPTS_PER_VIEW = 2 ** 24;

/**
 * A room group's part in migrations, for one view in which this node is its primary. It starts from
 * the group's holdings alone, so a new primary finishes whatever the last one had fenced.
 */
export class Mover implements Term {
  readonly #view: number;
  readonly #isExpected: (vshard: number) => boolean;
  /** By target group. */
  readonly #departures = new Map<number, Departures>();
  /** The vShards that are being received, each with its last sign of life. */
  #arrivals = new Map<number, number>();
  #holdingsVersion = -1;
  #orderedAtMs = 0;
  #attempts = 0;
  #isEnded = false;

  /** The machine must have applied all that the view began with. `isExpected`: a move may want it here. */
  constructor(
    readonly context: Context,
    readonly group: RoomGroup,
    readonly machine: RoomMachine,
    view: number,
    isExpected: (vshard: number) => boolean,
  ) {
    this.#view = view;
    this.#isExpected = isExpected;
    machine.onChange = (room, erasedOp) => {
      if (this.#arrivals.size + this.#departures.size === 0) return;
      if (this.#arrivals.has(room.vshard)) this.#arrivals.set(room.vshard, context.nowMs);
      for (const { transfer } of this.#departures.values())
        transfer?.copier.onChange(room, erasedOp);
    };
  }

  get progress(): Progress[] {
    return [...this.#departures.values()].flatMap(({ transfer }) => transfer?.progress ?? []);
  }

  isCurrent(): boolean {
    return !this.#isEnded && ledView(this.group) === this.#view;
  }

  /** No view is led twice, so these rise whichever node leads. */
  nextAttempt(): number {
    return this.#view * ATTEMPTS_PER_VIEW + ++this.#attempts;
  }

  /** Replaces the moves that are wanted, and gives those that have failed for too long. */
  order(moves: readonly Move[]): (Move & { failure: string })[] {
    const { nowMs, settings } = this.context;
    const sorted = moves.toSorted((a, b) => a.vshard - b.vshard);
    this.#orderedAtMs = nowMs;
    this.#assign("wanted", sorted);
    this.tick();
    const hopeless = (departures: Departures): (Move & { failure: string })[] => {
      const { failure } = departures;
      if (!failure || failure.untilMs - failure.sinceMs < settings.giveUpMs) return [];
      return departures.waiting.map((move) => ({ ...move, failure: failure.message }));
    };
    return unlessDamaged(() => [...this.#departures.values()].flatMap(hopeless)) ?? [];
  }

  tick(): void {
    if (!this.isCurrent()) return;
    if (this.context.nowMs - this.#orderedAtMs >= LEASE_MS) this.#assign("wanted", []);
    unlessDamaged(() => {
      this.#readHoldings();
      for (const [to, departures] of this.#departures) {
        departures.review(() => this.context.host.defer(() => this.tick()));
        if (departures.isIdle) this.#departures.delete(to);
      }
      this.#dropAbandoned();
    });
  }

  end(): void {
    this.#isEnded = true;
    this.machine.onChange = undefined;
  }

  #readHoldings(): void {
    const { store } = this.machine;
    if (store.holdings.version === this.#holdingsVersion) return;
    const ghosts: Move[] = [];
    const arrivals = new Map<number, number>();
    for (const vshard of store.vshards()) {
      const { state, epoch, peer } = store.holdings.committed(vshard);
      if (state === "fenced") ghosts.push({ vshard, to: peer, epoch });
      if (state === "receiving")
        arrivals.set(vshard, this.#arrivals.get(vshard) ?? this.context.nowMs);
    }
    this.#assign("ghosts", ghosts);
    this.#arrivals = arrivals;
    this.#holdingsVersion = store.holdings.version;
  }

  #assign(list: "wanted" | "ghosts", moves: readonly Move[]): void {
    for (const departures of this.#departures.values()) departures[list] = [];
    if (moves.length === 0) return;
    for (const [to, part] of Map.groupBy(moves, ({ to }) => to)) {
      this.#departures.getOrInsertComputed(to, () => new Departures(this, to))[list] = part;
    }
  }

  /** This is safe at any time: a source keeps its copy until the target owns the vShard. */
  #dropAbandoned(): void {
    const { nowMs, settings, host } = this.context;
    for (const [vshard, atMs] of this.#arrivals) {
      if (nowMs - atMs < settings.abandonMs) continue;
      this.#arrivals.set(vshard, nowMs);
      if (this.#isExpected(vshard)) continue;
      const holding = this.machine.store.holdings.committed(vshard);
      host.note(this.group.config.group, "copy_dropped", { vshard });
      this.group.write(handoverOrder(vshard, { ...holding, state: "none" }), () => {});
    }
  }
}

/** The archive mends the damage, and the next tick tries again. */
export function unlessDamaged<Result>(read: () => Result): Result | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof DamageError) return undefined;
    throw error;
  }
}
