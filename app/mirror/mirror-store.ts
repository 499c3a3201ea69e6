import { present } from "../../net/assert.ts";
import { type ChatError, DecodeError } from "../../net/errors.ts";
import { formatUuid, isHiddenRoom } from "../../net/ids.ts";
import type { Disk } from "../../storage/disk.ts";
import type { RoomState } from "../../storage/snapshot/history.ts";
import type { Task } from "../../storage/task.ts";
import { Listeners } from "../cluster/listeners.ts";
import type { Host, StorageConfig } from "../group/host.ts";
import { RoomGroup } from "../group/room-group.ts";
import { call, forAll, type Steps } from "../migration/steps.ts";
import type { Retention } from "../rooms/items.ts";
import { notesIdOf } from "../rooms/notes.ts";
import type { Query } from "../rooms/queries.ts";
import type { RoomStore } from "../rooms/room-store.ts";
import { clusterRetentionOrder, type Order } from "../rooms/writes.ts";
import type { Pace } from "../sync/pace.ts";
import type { GroupConfig } from "../vsr/ports.ts";
import { type Inspection, inspect } from "./inspection.ts";
import type { Place } from "./protocol.ts";

/** The numbers of a mirror's two stores, which are those of a one-node cluster's groups. */
export const MIRROR_GROUPS = { control: 0, rooms: 1 } as const;

/** Pieces that are checked in one turn of the event loop. */
const BYTES_PER_TURN = 128 * 1024;

/**
 * A mirror's copy of the control group's rooms, or of all others. It is a group of one that takes
 * nothing but pieces, so it has a log, snapshots, encryption, purges and backups like any other.
 */
export class MirrorStore {
  /** It is no part of the cluster: give it no frames, and keep it out of `Groups`. */
  readonly group: RoomGroup;
  /** A room is about to be trimmed up to the start of a piece, which may not reach its head. */
  readonly trims = new Listeners<[roomId: Uint8Array]>();

  #isReady = false;

  constructor(config: Omit<GroupConfig, "members">, host: Host) {
    this.group = new RoomGroup({ ...config, members: [config.self] }, host);
  }

  /** Throws an `OperatorError`. */
  open(disk: Disk, storage: StorageConfig): Task {
    return this.group.open(disk, { ...storage, isMirror: true });
  }

  /** Whether it has applied all that its log held at the start. */
  get isReady(): boolean {
    const replica = this.group.local?.replica;
    this.#isReady ||= replica?.role === "primary" && replica.isCaughtUp;
    return this.#isReady;
  }

  get rooms(): RoomStore {
    return present(this.group.local, "an open store").machine.store;
  }

  /** Waits for the log to be applied, so that a restart shows nothing that was erased before it. */
  read<Args, Result>(
    query: Query<Args, Result>,
    args: Args,
    done: (outcome: Result | ChatError) => void,
  ): void {
    this.group.read(query, args, this.isReady ? "stale" : "fresh", done);
  }

  /** May throw a `DamageError`. */
  placeOf(roomId: Uint8Array): Place {
    const headOf = (id: Uint8Array): number => this.rooms.facts(id)?.head ?? 0;
    const notesHead = isHiddenRoom(roomId) ? 0 : headOf(notesIdOf(roomId));
    return { roomId, head: headOf(roomId), notesHead };
  }

  /** Stores the pieces that are news, and tells of each. One that is unsound gives its error. */
  *store(pieces: readonly Uint8Array[], pace: Pace): Steps<(Inspection | DecodeError)[]> {
    const coming = new Map<string, RoomState>();
    const stateOf = (id: Uint8Array): RoomState => coming.get(id.toHex()) ?? this.rooms.stateOf(id);
    const outcomes: (Inspection | DecodeError)[] = [];
    const orders: Order[] = [];
    let turnBytes = 0;
    for (const piece of pieces) {
      const outcome = yield* pace.read(() => tryInspect(piece, stateOf));
      outcomes.push(outcome);
      if (!(outcome instanceof DecodeError) && outcome.verdict === "news") {
        for (const { after } of outcome.steps) coming.set(after.id.toHex(), after);
        if (outcome.steps[0].startsAtTrim) this.trims.emit(outcome.steps[0].after.id);
        orders.push({ item: piece, itemCount: outcome.steps.length });
      }
      turnBytes += piece.length + 2048;
      if (turnBytes < BYTES_PER_TURN) continue;
      turnBytes = 0;
      yield pace.breathe;
    }
    try {
      yield* this.#write(orders);
    } finally {
      for (const outcome of outcomes) this.#tellOfJump(outcome);
    }
    return outcomes;
  }

  /** Only a backup reads it: a mirror lets nothing expire that the cluster has not. */
  *keepRetention(retention: Retention): Steps {
    const kept = this.group.local?.machine.ledger.retention;
    if (!Bun.deepEquals(kept, retention)) yield* this.#write([clusterRetentionOrder(retention)]);
  }

  /** In one lane, so that none is stored if an earlier one fails. */
  #write(orders: readonly Order[]): Steps<undefined> {
    const write = (order: Order, done: (outcome: unknown) => void): void =>
      this.group.write(order, done, this);
    return call<undefined>((done) => forAll(orders, write, done));
  }

  #tellOfJump(outcome: Inspection | DecodeError): void {
    if (outcome instanceof DecodeError || outcome.verdict !== "news") return;
    const [{ isJump, after }] = outcome.steps;
    if (isJump) this.group.watchers.all.get(formatUuid(after.id))?.onSkip();
  }
}

function tryInspect(...args: Parameters<typeof inspect>): Inspection | DecodeError {
  try {
    return inspect(...args);
  } catch (error) {
    if (error instanceof DecodeError) return error;
    throw error;
  }
}
