// The entries that are staged and not yet committed, oldest first.
import { NO_BYTES } from "../../net/bytes.ts";
import { DamageError } from "../../storage/disk.ts";
import { ENTRY_HEADER_BYTES } from "../../storage/entry.ts";
import { forEachAdopted, readAdoption } from "./adoption.ts";
import {
  Handover,
  ItemType,
  itemDetail,
  itemEnd,
  itemType,
  itemValue,
  payloadAt,
  payloadEnd,
} from "./items.ts";
import { LiveRoom } from "./live-rooms.ts";
import type { RoomStore } from "./room-store.ts";

export interface Staged {
  readonly op: number;
  readonly bytes: Uint8Array;
  timestampUs: number;
  readonly tailStart: number;
  tailEnd: number;
  /** The items that do more than add an event, which take effect on commit. */
  readonly changes: Change[];
}

export interface Change {
  readonly at: number;
  readonly room: LiveRoom | undefined;
  /** An adoption has skipped expired events, and so has put `room` in the place of this. */
  readonly replaced?: LiveRoom | undefined;
}

export class Staging {
  /** The last op staged that changes a retention policy. */
  policyOp = 0;

  readonly #store: RoomStore;
  readonly #entries: Staged[] = [];

  constructor(store: RoomStore) {
    this.#store = store;
  }

  get isEmpty(): boolean {
    return this.#entries.length === 0;
  }

  get newest(): Staged | undefined {
    return this.#entries.at(-1);
  }

  get hasCheckpoint(): boolean {
    return this.#entries.some(({ bytes, changes }) => {
      const last = changes.at(-1);
      return last !== undefined && itemType(bytes, last.at) === ItemType.checkpoint;
    });
  }

  /** Gives undefined, with nothing staged, if `fill` meets damage. The archive is mending it. */
  add<Result>(
    op: number,
    bytes: Uint8Array,
    timestampUs: number,
    fill: (staged: Staged) => Result,
  ): Result | undefined {
    const { policyOp } = this;
    const { tail } = this.#store;
    const staged: Staged = { op, bytes, timestampUs, tailStart: tail.end, tailEnd: 0, changes: [] };
    try {
      const result = fill(staged);
      staged.tailEnd = tail.end;
      this.#entries.push(staged);
      return result;
    } catch (error) {
      if (!(error instanceof DamageError)) throw error;
      this.#undo([staged]);
      this.policyOp = policyOp;
      return undefined;
    }
  }

  /** Stages an entry that a primary has decided. */
  addEntry(op: number, bytes: Uint8Array, timestampUs: number): void {
    this.add(op, bytes, timestampUs, (staged) => {
      for (let at = ENTRY_HEADER_BYTES; at < bytes.length; at = itemEnd(bytes, at)) {
        this.addItem(staged, at);
      }
    });
  }

  addItem(staged: Staged, at: number): void {
    const { op, bytes, timestampUs, changes } = staged;
    const type = itemType(bytes, at);
    const hasRoom = type !== ItemType.checkpoint && type !== ItemType.clusterRetention;
    const room = hasRoom ? this.#store.open(bytes, payloadAt(at)) : undefined;
    if (room && type === ItemType.event) {
      const loggedAtMs = Math.floor(timestampUs / 1000);
      this.#store.stage(room, itemValue(bytes, at), bytes, payloadAt(at), loggedAtMs);
      if (itemEnd(bytes, at) === payloadEnd(bytes, at)) return;
    } else if (room && type === ItemType.erase) {
      room.stagedErasures ??= new Map();
      room.stagedErasures.getOrInsert(itemValue(bytes, at), op);
    } else if (room && type === ItemType.adopt) {
      this.#addAdoption(staged, at, room);
      return;
    } else if (room && type === ItemType.handover) {
      this.#noteHolding(staged, { at, room });
      staged.timestampUs = Math.max(
        timestampUs,
        Handover.decode(itemDetail(bytes, at)).timestampUs,
      );
    }
    if (type === ItemType.roomRetention || type === ItemType.clusterRetention) this.policyOp = op;
    changes.push({ at, room });
  }

  /** Hands over the oldest entry, which must be committed at once. */
  take(): Staged | undefined {
    const oldest = this.#entries.shift();
    if (!oldest) return undefined;
    forgetErasures(oldest);
    this.#store.holdings.unstage(oldest.op);
    return oldest;
  }

  abandon(appliedOp: number): void {
    this.#undo(this.#entries.splice(0));
    this.policyOp = Math.min(this.policyOp, appliedOp);
  }

  #addAdoption(staged: Staged, at: number, found: LiveRoom): void {
    const store = this.#store;
    const { afterOp, afterHash, events } = readAdoption(itemDetail(staged.bytes, at));
    this.#noteHolding(staged, { at, room: found });
    let room = found;
    // A room's events in memory follow one another, and a snapshot may yet be made from the old ones.
    if (afterOp > found.stagedHead) {
      const { id, hash } = found;
      const start = { head: afterOp, headHash: afterHash, first: afterOp + 1 };
      const state = { id, name: NO_BYTES, attributes: NO_BYTES, ...start };
      room = new LiveRoom(id, hash, state, store.tail);
      room.usedAfter = found.usedAfter;
      store.beforeChange(found);
      store.live.unlink(found);
      store.live.link(room);
    }
    staged.changes.push({ at, room, replaced: room === found ? undefined : found });
    let roomOp = afterOp;
    forEachAdopted(events, (eventAt, _, loggedAtMs) => {
      store.stage(room, ++roomOp, events, eventAt, loggedAtMs);
    });
  }

  #noteHolding({ op, bytes }: Staged, { at, room }: Change): void {
    const { holdings } = this.#store;
    const type = itemType(bytes, at);
    if (room && type === ItemType.adopt) holdings.stage(room.vshard, op);
    else if (room && type === ItemType.handover) {
      holdings.stage(room.vshard, op, Handover.decode(itemDetail(bytes, at)).holding);
    }
  }

  /** Takes back the newest entries, which are not in `#entries`. */
  #undo(undone: readonly Staged[]): void {
    const store = this.#store;
    if (undone[0]) store.unstage(undone[0].tailStart);
    for (const staged of undone) forgetErasures(staged);
    for (const { room, replaced } of undone.flatMap(({ changes }) => changes).reverse()) {
      if (!room || !replaced) continue;
      store.beforeChange(room);
      store.live.unlink(room);
      store.live.link(replaced);
    }
    store.holdings.unstage();
    for (const staged of this.#entries) {
      for (const change of staged.changes) this.#noteHolding(staged, change);
    }
  }
}

function forgetErasures({ op, bytes, changes }: Staged): void {
  for (const { at, room } of changes) {
    if (!room?.stagedErasures || itemType(bytes, at) !== ItemType.erase) continue;
    const roomOp = itemValue(bytes, at);
    if (room.stagedErasures.get(roomOp) === op) room.stagedErasures.delete(roomOp);
    if (room.stagedErasures.size === 0) room.stagedErasures = undefined;
  }
}
