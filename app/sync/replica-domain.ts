// The Messages domain of one replica. Its state is a pure function of its log, so two replicas that
// differ at the same log op have a fault between them. That is reported, and nothing is written.

import { DamageError } from "../../storage/disk.ts";
import type { RoomState } from "../../storage/snapshot/history.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { RoomGroup } from "../group/room-group.ts";
import type { Steps } from "../migration/steps.ts";
import { ALL_VSHARDS } from "../rooms/holding.ts";
import type { LiveRoom } from "../rooms/live-rooms.ts";
import type { RoomStore, StoreObserver } from "../rooms/room-store.ts";
import { Busy, type Domain, type Received, type View } from "./domain.ts";
import type { Exchanges } from "./exchanges.ts";
import { reportFork } from "./forks.ts";
import { decodeRoomRecord, isSameRecord, recordId } from "./room-records.ts";
import { RoomTree } from "./room-tree.ts";

/** A log that has stood still for this part of a period is taken to be at rest on all replicas. */
const QUIET_SHARE = 0.1;
/** A tree that is left alone for this many periods is dropped, so that its notes stay few. */
const UNUSED_PERIODS_MAX = 120;

export interface ReplicaDomainOptions {
  readonly group: RoomGroup;
  readonly cluster: Cluster;
  readonly exchanges: Exchanges;
  /** Replicas mark the last entry of each such period of their log's own time. */
  readonly markMs: number;
}

/** A tree, and what it was made for. */
interface Watch {
  readonly store: RoomStore;
  readonly holdingsVersion: number;
  readonly scope: Uint8Array;
  readonly tree: RoomTree;
}

export class ReplicaDomain implements Domain, StoreObserver {
  readonly name = "Messages";
  readonly group: number;

  readonly #options: ReplicaDomainOptions;
  #watch: Watch | undefined;
  #quietMs = 0;
  #unusedMs = 0;

  constructor(options: ReplicaDomainOptions) {
    this.#options = options;
    this.group = options.group.config.group;
  }

  /** A mirror begins its own exchanges. */
  peers(): readonly number[] {
    const { members, self } = this.#options.group.config;
    return members.filter((node) => node !== self);
  }

  believes(peer: number): boolean {
    return this.peers().includes(peer);
  }

  isBelievedBy(): boolean {
    return true;
  }

  /** Marks the present for a mirror, and gives 1 for each vShard that the group owns. */
  markNow(): Uint8Array | undefined {
    const watch = this.#watching();
    watch?.tree.mark(this.#appliedOp);
    return watch?.scope;
  }

  *open(): Steps<View> {
    const { tree } = this.#use();
    if (this.#quietMs >= QUIET_SHARE * this.#options.markMs) tree.mark(this.#appliedOp);
    if (tree.newestMark === undefined) throw new Busy("this copy has no mark yet");
    return yield* tree.standAt(tree.newestMark);
  }

  *join(_: number, op = this.#appliedOp): Steps<View> {
    const { tree } = this.#use();
    if (op === this.#appliedOp) tree.mark(op);
    return yield* tree.standAt(op);
  }

  read(cbor: Uint8Array): Received {
    const theirs = decodeRoomRecord(cbor);
    return { id: recordId(theirs.kind, theirs), accept: (peer) => this.#judge(peer, theirs) };
  }

  beforeEntry(op: number, lastUs: number, timestampUs: number): void {
    const periodUs = this.#options.markMs * 1000;
    this.#quietMs = 0;
    if (Math.floor(lastUs / periodUs) !== Math.floor(timestampUs / periodUs)) {
      this.#watch?.tree.mark(op - 1);
    }
  }

  beforeChange(room: LiveRoom): void {
    this.#watch?.tree.beforeChange(room);
  }

  tick(elapsedMs: number): void {
    if (!this.#watch) return;
    this.#quietMs += elapsedMs;
    this.#unusedMs += elapsedMs;
    const isUnused = this.#unusedMs > UNUSED_PERIODS_MAX * this.#options.markMs;
    if (!this.#isCurrent(this.#watch) || (isUnused && this.#watch.tree.hasNotes)) this.close();
  }

  close(): void {
    this.#watch?.store.unobserve(this);
    this.#watch = undefined;
  }

  get #appliedOp(): number {
    return this.#options.group.local?.machine.appliedOp ?? 0;
  }

  #use(): Watch {
    const watch = this.#watching();
    if (!watch) throw new Busy("this node's replica is not ready");
    return watch;
  }

  /** After a state transfer, a migration or too many notes, the tree is made afresh. */
  #watching(): Watch | undefined {
    const { group, exchanges } = this.#options;
    this.#unusedMs = 0;
    if (this.#watch && this.#isCurrent(this.#watch)) return this.#watch;
    this.close();
    const { local } = group;
    if (!local || local.replica.role === "recovering") return undefined;
    const { store } = local.machine;
    const scope = scopeOf(store, group);
    if (!scope) return undefined;
    const holdingsVersion = store.holdings.version;
    const watch: Watch = {
      store,
      holdingsVersion,
      scope,
      tree: new RoomTree({
        store,
        scope,
        pace: exchanges.pace,
        seed: group.host.randomU32(),
        isCurrent: () => this.#isCurrent(watch),
      }),
    };
    store.observe(this);
    this.#quietMs = 0;
    this.#watch = watch;
    return watch;
  }

  #isCurrent(watch: Watch): boolean {
    const { store, holdingsVersion, tree } = watch;
    if (tree.isSpent) return false;
    const isSameStore = this.#options.group.local?.machine.store === store;
    return this.#watch === watch && isSameStore && store.holdings.version === holdingsVersion;
  }

  *#judge(peer: number, theirs: ReturnType<typeof decodeRoomRecord>): Steps<"unchanged"> {
    const { exchanges, cluster } = this.#options;
    const { store, tree } = this.#use();
    const ours = yield* exchanges.pace.read(() => tree.stateOf(theirs.id));
    if (!isSameRecord(theirs.kind, ours, theirs)) {
      const suspicion = { group: this.group, peer, store, room: theirs };
      yield* reportFork(exchanges, cluster, { ...suspicion, roomOp: partingOp(ours, theirs) });
    }
    return "unchanged";
  }
}

/** An op by which two states of a room differ. */
function partingOp(a: RoomState, b: RoomState): number {
  if (isSameRecord("head", a, b)) return Math.min(a.first, b.first);
  return a.head === b.head ? a.head : Math.min(a.head, b.head) + 1;
}

/** Undefined while damage is in the way. */
function scopeOf(store: RoomStore, { isFounder }: RoomGroup): Uint8Array | undefined {
  try {
    const scope = Uint8Array.from(ALL_VSHARDS, (vshard) => Number(isFounder(vshard)));
    for (const vshard of store.vshards()) scope[vshard] = Number(store.holdings.owns(vshard));
    return scope;
  } catch (error) {
    if (error instanceof DamageError) return undefined;
    throw error;
  }
}
