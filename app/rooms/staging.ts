// The entries that are staged and not yet committed, oldest first.
import { DamageError } from "../../storage/disk.ts";
import { ENTRY_HEADER_BYTES } from "../../storage/entry.ts";
import { ItemType, itemEnd, itemType, itemValue, payloadAt, payloadEnd } from "./items.ts";
import type { LiveRoom } from "./live-rooms.ts";
import type { RoomStore } from "./room-store.ts";

export interface Staged {
  readonly op: number;
  readonly bytes: Uint8Array;
  readonly timestampUs: number;
  readonly tailStart: number;
  tailEnd: number;
  /** The items that do more than add an event, which take effect on commit. */
  readonly changes: { at: number; room: LiveRoom | undefined }[];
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
      this.#store.unstage(staged.tailStart);
      forgetErasures(staged);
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

  addItem({ op, bytes, timestampUs, changes }: Staged, at: number): void {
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
    }
    if (type === ItemType.roomRetention || type === ItemType.clusterRetention) this.policyOp = op;
    changes.push({ at, room });
  }

  /** Hands over the oldest entry, which must be committed at once. */
  take(): Staged | undefined {
    const oldest = this.#entries.shift();
    if (oldest) forgetErasures(oldest);
    return oldest;
  }

  abandon(appliedOp: number): void {
    const entries = this.#entries.splice(0);
    if (entries[0]) this.#store.unstage(entries[0].tailStart);
    for (const staged of entries) forgetErasures(staged);
    this.policyOp = Math.min(this.policyOp, appliedOp);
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
