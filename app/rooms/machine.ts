// The replicated state of a room group. An entry is first staged, which is all that can fail and
// can be taken back, and then committed. A primary stages as it decides; a backup as it applies.
import { assert } from "../../net/assert.ts";
import { NO_ID } from "../../net/ids.ts";
import { ENTRY_HEADER_BYTES, type Entry, type EntryId } from "../../storage/entry.ts";
import type { History, RoomChange } from "../../storage/snapshot/history.ts";
import type { Batch, StateMachine } from "../vsr/ports.ts";
import { changeRoom, retire } from "./changes.ts";
import { decideRequest } from "./decide.ts";
import { addItem, type EntryDraft } from "./entry-draft.ts";
import { Freeze } from "./freeze.ts";
import type { IsFounder } from "./holding.ts";
import {
  checkItems,
  encodeItem,
  ItemType,
  itemDetail,
  itemType,
  itemValue,
  Retention,
} from "./items.ts";
import { isPurgeDue, Ledger, readLedger } from "./ledger.ts";
import type { LiveRoom } from "./live-rooms.ts";
import { checkPadding } from "./padding.ts";
import { RoomStore } from "./room-store.ts";
import { type Staged, Staging } from "./staging.ts";

/** With this many checkpoints waiting for the disk, nothing more is applied: the tail's bound. */
const FREEZES_MAX = 2;
/** What a changed room counts for against `snapshotBytes`: about its size in memory. */
const ROOM_BYTES = 512;
/** A snapshot is written at least this much faster than the next one grows. */
const SNAPSHOT_LEAD = 8;

export interface Checkpoint {
  readonly checkpoint: EntryId;
  readonly state: Uint8Array;
  readonly seed: number;
  readonly rooms: Iterable<RoomChange>;
  readonly cleared: ReadonlySet<number>;
  readonly compactAfterOp: number | undefined;
  dueBytes(): number;
}

/** Where history goes when it leaves memory. */
export interface RoomArchive {
  readonly history: History;
  readonly checkpoint: EntryId;
  readonly state: Uint8Array;
  /** One at a time. `history` has it by the time of `done`. */
  add(checkpoint: Checkpoint, done: () => void): void;
  planStartOf(roomId: Uint8Array, roomOp: number): number | undefined;
}

export interface MachineOptions {
  readonly archive: RoomArchive;
  readonly snapshotOps: number;
  readonly snapshotBytes: number;
  readonly eraseWithinMs: number;
  /** Seeds the tables in memory. It need not be the same on other replicas. */
  readonly seed: number;
  readonly isFounder: IsFounder;
  /** It only copies other groups: it adopts with no handover, and drops nothing of its own accord. */
  readonly isMirror?: boolean | undefined;
  /** `room` has just committed the events after `afterOp`. Adopted ones count only on a mirror. */
  onEvents(room: LiveRoom, afterOp: number): void;
  /** The group has begun or ceased to own these vShards. */
  onOwnership(vshards: ReadonlySet<number>): void;
}

export class RoomMachine implements StateMachine {
  appliedOp = 0;
  store!: RoomStore;
  ledger!: Ledger;
  /** Items of the primary's own, for its next entry. */
  chores: Uint8Array[] = [];
  /** Hears of every change to a room as it commits. */
  onChange: ((room: LiveRoom, erasedOp?: number) => void) | undefined;

  readonly #options: MachineOptions;
  #staging!: Staging;
  #freezes: { freeze: Freeze; checkpoint: Checkpoint }[] = [];
  /** What has changed since the last checkpoint. */
  #period!: Freeze;
  #checkpointOp = 0;
  #tailBytes = 0;
  #isPurgeWanted = false;

  constructor(options: MachineOptions) {
    this.#options = options;
    this.reset();
  }

  /** The last op staged that changes a retention policy. */
  get policyOp(): number {
    return this.#staging.policyOp;
  }

  get eraseWithinMs(): number {
    return this.#options.eraseWithinMs;
  }

  get isMirror(): boolean {
    return this.#options.isMirror === true;
  }

  /** Starts again from the archive's checkpoint. */
  reset(): void {
    const { archive, seed, isFounder } = this.#options;
    this.store = new RoomStore(archive, seed, isFounder);
    this.ledger = readLedger(archive.state);
    this.appliedOp = this.#checkpointOp = archive.checkpoint.op;
    this.#tailBytes = 0;
    this.#staging = new Staging(this.store);
    this.#freezes = [];
    this.#period = new Freeze(this.store.tail, 0);
    this.abandon();
  }

  checkRequest(request: Uint8Array): void {
    checkItems(request, "request");
    checkPadding(request);
  }

  checkEntry(body: Uint8Array): void {
    checkItems(body, "entry");
  }

  /** On the primary, asks for a purge if one is due. */
  checkPurge(nowUs: number): void {
    if (this.#staging.hasCheckpoint) return;
    if (isPurgeDue(this.ledger, nowUs, this.#options.eraseWithinMs)) this.#isPurgeWanted = true;
  }

  wantsEntry(): boolean {
    return this.chores.length > 0 || this.#isPurgeWanted;
  }

  prepare(requests: readonly Uint8Array[], op: number, nowUs: number): Batch | undefined {
    if (this.#freezes.length >= FREEZES_MAX) return undefined;
    const { store, chores } = this;
    const { archive } = this.#options;
    const checkpoint = encodeItem(ItemType.checkpoint, NO_ID, Number(this.#isPurgeWanted));
    const sizeBytes = [...chores, ...requests, checkpoint].reduce(
      (sum, { length }) => sum + length,
      0,
    );
    const bytes = new Uint8Array(ENTRY_HEADER_BYTES + sizeBytes);

    return this.#staging.add(op, bytes, this.#timeOf(nowUs), (staged) => {
      const draft: EntryDraft = {
        store,
        bytes,
        end: ENTRY_HEADER_BYTES,
        timestampUs: staged.timestampUs,
        isMirror: this.isMirror,
        isCheckpoint: this.#isCheckpointDue(op, requests),
        stage: (at) => this.#staging.addItem(staged, at),
        fileStartOf: (room, roomOp) =>
          archive.planStartOf(room.id, roomOp) ?? archive.checkpoint.op,
      };
      for (const chore of chores) decideRequest(draft, chore);
      const results = requests.map((request) => decideRequest(draft, request));
      if (draft.isCheckpoint) addItem(draft, checkpoint);
      this.chores = [];
      this.#isPurgeWanted = false;
      return { bytes: bytes.subarray(0, draft.end), results };
    });
  }

  abandon(): void {
    this.#staging.abandon(this.appliedOp);
    this.chores = [];
    this.#isPurgeWanted = false;
  }

  apply(entry: Entry): boolean {
    const { id, bytes, timestampUs } = entry;
    assert(id.op === this.appliedOp + 1, "entries are applied in order");
    if (this.#freezes.length >= FREEZES_MAX) return false;
    if (this.#staging.isEmpty) this.#staging.addEntry(id.op, bytes, this.#timeOf(timestampUs));
    const staged = this.#staging.take();
    if (!staged) return false;
    assert(staged.op === id.op, "what is applied is what was staged");
    this.#commit(staged, entry);
    return true;
  }

  #timeOf(nowUs: number): number {
    return Math.max(nowUs, (this.#staging.newest ?? this.ledger).timestampUs);
  }

  #commit(staged: Staged, entry: Entry): void {
    const { ledger, store } = this;
    const { op, bytes, tailStart, tailEnd } = staged;
    for (const observer of store.observers) {
      observer.beforeEntry?.(op, ledger.timestampUs, staged.timestampUs);
    }
    if (op === 1) ledger.seed = entry.id.checksum;
    ledger.timestampUs = staged.timestampUs;
    ledger.storedEvents += tailEnd - tailStart;
    this.appliedOp = op;
    this.#tailBytes += bytes.length;

    const grown: { room: LiveRoom; afterOp: number }[] = [];
    for (let event = tailStart; event < tailEnd; event++) {
      const room = store.tail.room(event);
      if (room.grownAtOp !== op) {
        store.beforeChange(room);
        grown.push({ room, afterOp: room.head });
      }
      room.grownAtOp = op;
      room.head++;
    }
    const handedOver = staged.changes.length > 0 ? this.#commitChanges(staged) : undefined;
    for (const { room, afterOp } of grown) {
      // A later adoption may have passed over these events, and put another object in its place.
      const isNews = this.isMirror ? store.live.find(room.id, 0) === room : room.adoptedAtOp !== op;
      if (isNews) this.#options.onEvents(room, afterOp);
      this.#noteChange(room);
    }
    if (handedOver?.size) this.#options.onOwnership(handedOver);

    const last = staged.changes.at(-1);
    if (last && itemType(bytes, last.at) === ItemType.checkpoint) {
      this.#checkpoint(entry.id, tailEnd, itemValue(bytes, last.at) === 1);
    }
    store.dropIdleRooms();
  }

  /** Gives the vShards that the group has begun or ceased to own. */
  #commitChanges({ op, bytes, changes }: Staged): Set<number> {
    const { store, ledger } = this;
    const commit = { store, ledger, period: this.#period, op, bytes };
    const handedOver = new Set<number>();
    for (const { at, room, replaced } of changes) {
      const type = itemType(bytes, at);
      if (type === ItemType.clusterRetention) {
        ledger.retention = Retention.decode(itemDetail(bytes, at));
      }
      if (!room) continue;
      store.beforeChange(room);
      for (const { freeze } of this.#freezes) freeze.preserve(replaced ?? room);
      if (replaced) retire(commit, replaced);
      changeRoom(commit, room, at);
      this.#noteChange(room, type === ItemType.erase ? itemValue(bytes, at) : undefined);
      const state = type === ItemType.handover && store.holdings.committed(room.vshard).state;
      if (state === "owned" || state === "fenced") handedOver.add(room.vshard);
    }
    return handedOver;
  }

  #noteChange(room: LiveRoom, erasedOp?: number): void {
    this.#period.add(room);
    this.onChange?.(room, erasedOp);
  }

  #isCheckpointDue(op: number, requests: readonly Uint8Array[]): boolean {
    if (this.#isPurgeWanted) return true;
    if (this.#staging.hasCheckpoint) return false;
    const { snapshotOps, snapshotBytes } = this.#options;
    const sizeBytes = requests.reduce((sum, { length }) => sum + length, this.#periodBytes);
    return op - this.#checkpointOp >= snapshotOps || sizeBytes >= snapshotBytes;
  }

  get #periodBytes(): number {
    return this.#tailBytes + ROOM_BYTES * this.#period.roomCount;
  }

  #checkpoint(id: EntryId, tailEnd: number, isPurge: boolean): void {
    const { ledger, store } = this;
    const compactAfterOp = isPurge && ledger.staleSinceUs > 0 ? ledger.staleAfterOp : undefined;
    if (compactAfterOp !== undefined) {
      // A dropped vShard counts its expired events a second time.
      ledger.storedEvents = Math.max(0, ledger.storedEvents - ledger.expiredEvents);
      ledger.expiredEvents = ledger.staleSinceUs = ledger.staleAfterOp = 0;
      ledger.purgedOp = id.op;
    }
    const rooms = this.#period;
    rooms.close(tailEnd);
    const { seed } = ledger;
    const checkpoint = {
      checkpoint: id,
      state: Ledger.encode(ledger),
      seed,
      rooms,
      cleared: store.stored.clearedAfter(store.checkpoints),
      compactAfterOp,
      // At full speed it would hold up sends. But a purge has a deadline, and two freezes stop them.
      dueBytes: (): number =>
        isPurge || this.#freezes.length > 1
          ? Number.POSITIVE_INFINITY
          : SNAPSHOT_LEAD * this.#periodBytes,
    };
    this.#period = new Freeze(store.tail, ++store.checkpoints);
    this.#checkpointOp = id.op;
    this.#tailBytes = 0;
    if (this.#freezes.push({ freeze: rooms, checkpoint }) === 1) this.#archiveNext();
  }

  #archiveNext(): void {
    const [oldest] = this.#freezes;
    if (!oldest) return;
    this.#options.archive.add(oldest.checkpoint, () => {
      this.#freezes.shift();
      oldest.freeze.release();
      this.store.onArchived();
      this.#archiveNext();
    });
  }
}
