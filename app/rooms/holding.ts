// What a group does with each vShard. This, and no node's routing, decides who may write and read.
// It is kept as the attributes of one hidden room per vShard, so snapshots carry it.
import { equalBytes, toUtf8 } from "../../net/bytes.ts";
import { hiddenRoom, VSHARD_COUNT, vshardOf } from "../../net/ids.ts";
import { layout, oneOf, u32, u64, type ValueOf } from "../../net/layout.ts";

export const HOLDING_STATES = ["none", "owned", "receiving", "fenced"] as const;

/**
 * A vShard has one owner in each epoch. `fenced` is the ghost that the owner leaves: `peer` is the
 * group that takes over, and `epoch` the one in which it does. `receiving` names the same epoch, and
 * the one `attempt` whose copy it accepts. `none` keeps the numbers of what was dropped.
 */
export const Holding = layout("a holding", {
  state: oneOf(...HOLDING_STATES),
  epoch: u32,
  peer: u32,
  attempt: u64,
});
export type Holding = Readonly<ValueOf<typeof Holding>>;

/** Whether a group began with a vShard. It must be the same on every node, for good. */
export type IsFounder = (vshard: number) => boolean;

export const ALL_VSHARDS: readonly number[] = Array.from({ length: VSHARD_COUNT }, (_, at) => at);

const FOUNDED: Holding = { state: "owned", epoch: 0, peer: 0, attempt: 0 };
const NEVER_HELD: Holding = { ...FOUNDED, state: "none" };
const LABEL = toUtf8("holding");
const roomIds = new Map<number, Uint8Array>();

export function holdingRoomId(vshard: number): Uint8Array {
  return roomIds.getOrInsertComputed(vshard, () => hiddenRoom(LABEL, vshard).id);
}

/** Such a room belongs to its group, and is never moved, listed or restored. */
export function isHoldingRoom(roomId: Uint8Array): boolean {
  return equalBytes(roomId, holdingRoomId(vshardOf(roomId)));
}

/** From the attributes of the vShard's holding room, if it has any. */
export function readHolding(attributes: Uint8Array | undefined, isFounder: boolean): Holding {
  if (attributes?.length) return Holding.decode(attributes);
  return isFounder ? FOUNDED : NEVER_HELD;
}

/** Whether this shows that `epoch` has begun. A later one can only have followed it. */
export function hasBegun(holding: Holding, epoch: number): boolean {
  return holding.epoch > epoch || (holding.epoch === epoch && holding.state === "owned");
}

/** A group's holdings, read from its rooms when first needed. That may throw a `DamageError`. */
export class Holdings {
  /** Rises with each change that commits. */
  version = 0;

  readonly #load: (vshard: number) => Holding;
  readonly #committed: (Holding | undefined)[] = new Array(VSHARD_COUNT).fill(undefined);
  /** The vShards that uncommitted entries move or copy into, each with the last op to do so. */
  readonly #staged = new Map<number, { holding: Holding; op: number }>();

  constructor(load: (vshard: number) => Holding) {
    this.#load = load;
  }

  committed(vshard: number): Holding {
    this.#committed[vshard] ??= this.#load(vshard);
    return this.#committed[vshard];
  }

  /** What the primary decides on. */
  staged(vshard: number): Holding {
    const staged = this.#staged.size > 0 ? this.#staged.get(vshard) : undefined;
    return staged?.holding ?? this.committed(vshard);
  }

  owns(vshard: number): boolean {
    return this.committed(vshard).state === "owned";
  }

  /** Whether all that has moved or copied the vShard is committed. */
  isQuiet(vshard: number): boolean {
    return !this.#staged.has(vshard);
  }

  stage(vshard: number, op: number, holding = this.staged(vshard)): void {
    this.#staged.set(vshard, { holding, op });
  }

  /** Forgets what was staged by ops up to `op`. */
  unstage(op = Number.POSITIVE_INFINITY): void {
    for (const [vshard, staged] of this.#staged) if (staged.op <= op) this.#staged.delete(vshard);
  }

  commit(vshard: number, holding: Holding): void {
    this.#committed[vshard] = holding;
    this.version++;
  }
}
