import { assert, present } from "../net/assert.ts";
import { encodeAll, u64 } from "../net/layout.ts";
import type { Damage } from "./disk.ts";
import { ENTRY_HEADER_BYTES, type Entry, EntryId, sameId, viewEntry } from "./entry.ts";
import type { EntryIndex, Slot, Trace } from "./entry-index.ts";
import { type JournalPlace, type LoadedJournal, loadJournal } from "./journal-load.ts";
import { encodeKeyChecks } from "./key-checks.ts";
import type { Doubt, Superblock, SuperblockState } from "./superblock.ts";
import { breathe, runTask, type Task, type Wait } from "./task.ts";
import { RecordType } from "./wal/record.ts";
import { Wal } from "./wal/wal.ts";

/** More than can be written between two superblocks, so a cut tail's lsns never come again. */
const LSN_LEAP = 2 ** 24;
/** The newest entries stay in memory, since they are about to be applied. */
const RECENT_ENTRIES = 16;

export interface JournalOptions extends JournalPlace {
  readonly segmentBytes: number;
  randomU32(): number;
  /** More has become durable, or there is room again. */
  onProgress(): void;
  onDamage(damage: Damage): void;
}

export interface ViewState {
  readonly view: number;
  readonly lastNormalView: number;
  readonly doubt: Doubt;
}

/** One replica's durable log: a head, the entries back to the checkpoint, and the view state. */
export class Journal {
  head: EntryId;
  /** The head as a restart would find it. */
  durableHead: EntryId;
  checkpoint: EntryId;
  /** Whether every entry from the checkpoint to the head is held. */
  isWhole = false;
  /** The latest damage, until the WAL has been rewritten without it. */
  damage: Damage | undefined;

  readonly #options: JournalOptions;
  readonly #superblock: Superblock;
  readonly #index: EntryIndex;
  readonly #wal: Wal;
  /** What the next superblock will say. */
  #state: SuperblockState;
  /** The log past the checkpoint, oldest first. Empty if it has had holes since it was opened. */
  #chain: Slot[] = [];
  #recent: Entry[] = [];
  #unsyncedHeads: { head: EntryId; end: number }[] = [];
  #saves: { state: SuperblockState; done(): void }[] = [];
  #onProgress: (() => void)[] = [];

  /** Opens the journal in a folder, which may be empty. Throws `OperatorError`. */
  static *open(options: JournalOptions): Task<Journal> {
    const loaded = loadJournal(options, ENTRY_HEADER_BYTES);
    for (const damage of loaded.damage) options.onDamage(damage);
    const journal = new Journal(options, loaded);
    // What was read may not be durable yet, and files are about to be removed on its word.
    const { superblock } = loaded;
    if (superblock.found) yield* superblock.write(superblock.found);
    yield* journal.#wal.resume(loaded.replay, loaded.state.syncedPosition);
    yield* journal.#superblock.write(journal.#capture({}));
    return journal;
  }

  private constructor(options: JournalOptions, loaded: LoadedJournal) {
    const { state, replay } = loaded;
    this.#options = options;
    this.#superblock = loaded.superblock;
    this.#index = loaded.index;
    this.#state = { ...state, isClosed: false };
    const nextLsn = Math.max(state.nextLsn, replay.lastLsn) + LSN_LEAP;
    this.#wal = new Wal({ ...options, onProgress: () => this.#onWalProgress() }, nextLsn);
    this.head = this.durableHead = state.head;
    this.checkpoint = state.checkpoint;
    this.damage = replay.damage[0];
    this.#rebuildChain();
  }

  get viewState(): ViewState {
    return this.#state;
  }

  get manifest(): Uint8Array {
    return this.#state.manifest;
  }

  /** The highest op that the log itself shows to be committed. */
  get knownCommit(): number {
    return Math.max(this.checkpoint.op, this.#chain.at(-1)?.commit ?? 0);
  }

  get isDiskFull(): boolean {
    return this.#wal.isDiskFull;
  }

  get keyIdsInUse(): number[] {
    return this.#wal.keyIdsFrom(0);
  }

  /** Whether anything has been written since the last superblock. */
  get hasUnsavedHead(): boolean {
    return !sameId(this.#state.head, this.head);
  }

  /** Whether the WAL still holds an entry up to `op`. */
  holdsUpTo(op: number): boolean {
    return this.#index.slots().some(({ id }) => id.op <= op);
  }

  hasRoom(entryBytes: number): boolean {
    return this.#wal.hasRoom(entryBytes);
  }

  /** Tries again to make room after a full disk. */
  retryRoom(): void {
    this.#wal.makeSpare();
  }

  /** The id of the log's entry at `op`, from the checkpoint to the head. */
  idAt(op: number): EntryId | undefined {
    if (op === this.checkpoint.op) return this.checkpoint;
    return this.#chain[op - this.checkpoint.op - 1]?.id;
  }

  /** The parent of a held entry, or undefined if the entry is not held. */
  parentOf(id: EntryId): EntryId | undefined {
    return this.#index.find(id)?.parent;
  }

  /** Whether any entry is held at `op`, of whichever log. */
  holdsOp(op: number): boolean {
    return this.#index.hasOp(op);
  }

  trace(head: EntryId): Trace {
    return this.#index.trace(head, this.checkpoint);
  }

  /** A held entry. One that turns out to be damaged is forgotten, which may leave a hole. */
  read(id: EntryId): Entry | undefined {
    const slot = this.#index.find(id);
    if (!slot) return undefined;
    const recent = this.#recent.find((entry) => sameId(entry.id, id));
    if (recent) return recent;
    const bytes = this.#wal.read(slot.position);
    const entry = bytes && viewEntry(bytes);
    if (entry && sameId(entry.id, id)) return entry;

    this.#noteDamage(this.#wal.damageAt(slot.position));
    this.#index.remove(slot);
    if (id.op > this.checkpoint.op && sameId(this.idAt(id.op), id)) this.isWhole = false;
    return undefined;
  }

  /** Checks the segment at or after `position`. Gives where to go on, or undefined at the end. */
  scrub(position: number): number | undefined {
    const result = this.#wal.scrub(position);
    if (result?.damage && !this.damage) this.#noteDamage(result.damage);
    return result?.next;
  }

  /** Extends the log. There must be room. */
  append(entry: Entry): void {
    assert(sameId(entry.parent, this.head), "an appended entry follows the head");
    this.#chain.push(this.#index.put(entry, this.#wal.write(RecordType.append, entry.bytes)));
    if (this.#recent.push(entry) > RECENT_ENTRIES) this.#recent.shift();
    this.#moveHead(entry.id);
  }

  /** Stores an entry without changing the log. There must be room. */
  hold(entry: Entry): void {
    this.#index.put(entry, this.#wal.write(RecordType.hold, entry.bytes));
    this.#wal.sync();
  }

  /** Makes the log that ends at `head` this replica's, in one step. False if that can't be yet. */
  install(head: EntryId): boolean {
    const trace = this.trace(head);
    if (trace.kind !== "whole") return false;
    if (!sameId(head, this.head)) {
      if (!this.hasRoom(EntryId.sizeBytes)) return false;
      this.#wal.write(RecordType.head, EntryId.encode(head));
      this.#moveHead(head);
    }
    this.#chain = trace.slots;
    this.isWhole = true;
    return true;
  }

  /** Ties the next lsn to the wall clock, for whoever reads the WAL after an accident. */
  anchor(nowMs: number): void {
    if (this.hasRoom(u64.sizeBytes)) this.#wal.write(RecordType.anchor, encodeAll(u64, [nowMs]));
  }

  /** Calls back once the log as it stands is durable, and after it the superblock. */
  save(changes: Partial<ViewState>, done: () => void): void {
    this.#save(changes, done);
  }

  /** Moves the checkpoint, forwards to any committed entry, and releases old segments. */
  saveCheckpoint(checkpoint: EntryId, manifest: Uint8Array, done: () => void): void {
    // The entries since the checkpoint before stay, so that a peer just behind needs no snapshot.
    const keptAfterOp = this.checkpoint.op;
    let keptPosition = this.#wal.position;
    for (const { id, position } of this.#index.slots()) {
      if (id.op > keptAfterOp) keptPosition = Math.min(keptPosition, position);
    }
    const isMoved = checkpoint.op > keptAfterOp;
    this.#saveReleasing(isMoved ? keptPosition : 0, { checkpoint, manifest }, () => {
      this.checkpoint = checkpoint;
      this.#rebuildChain();
      done();
    });
  }

  /**
   * Copies the log past the checkpoint into new segments and removes the old ones, and with them
   * any damage, erased text and old keys. Gives false if it could not finish.
   */
  *rewrite(): Task<boolean> {
    if (!this.isWhole || !this.#wal.startSegment()) return false;
    const start = present(this.#wal.segmentStarts.at(-1));
    const { damage } = this;
    for (;;) {
      // The log may be replaced while this waits, so it ends only on a pass that finds nothing.
      const old = this.#chain.filter(({ position }) => position < start);
      if (old.length === 0) break;
      for (const [count, { id }] of old.entries()) {
        const entry = this.read(id);
        if (!entry) return false;
        while (!this.hasRoom(entry.bytes.length)) yield (resume) => this.#onProgress.push(resume);
        this.hold(entry);
        if (count % 16 === 15 || entry.bytes.length > 16_384) yield this.#synced();
      }
    }
    if (!this.isWhole) return false;
    yield (resume) => this.#saveReleasing(start, {}, resume);
    if (this.damage === damage) this.damage = undefined;
    return true;
  }

  /** Notes a clean stop. Nothing may be written after it. */
  close(done: () => void): void {
    this.#save({ isClosed: true }, () => {
      this.#wal.close();
      done();
    });
  }

  #noteDamage(damage: Damage): void {
    this.damage = damage;
    this.#options.onDamage(damage);
  }

  #moveHead(head: EntryId): void {
    this.head = head;
    this.#unsyncedHeads.push({ head, end: this.#wal.position });
    this.#wal.sync();
  }

  #rebuildChain(): void {
    const trace = this.trace(this.head);
    this.isWhole = trace.kind !== "hole";
    this.#chain = trace.kind === "whole" ? trace.slots : [];
    if (trace.kind !== "fork") return;
    // The checkpoint is committed, so a log that does not pass through it has nothing to add.
    this.head = this.durableHead = this.checkpoint;
    this.#unsyncedHeads = [];
  }

  #onWalProgress(): void {
    const before = this.durableHead;
    while (this.#unsyncedHeads[0] && this.#unsyncedHeads[0].end <= this.#wal.syncedPosition) {
      this.durableHead = present(this.#unsyncedHeads.shift()).head;
    }
    const isLast = this.durableHead !== before && this.#unsyncedHeads.length === 0;
    // A record after the last entry shows that it was synced, so damage to it is not taken for a
    // torn write. It need not be synced itself.
    if (isLast && this.hasRoom(EntryId.sizeBytes)) {
      this.#wal.write(RecordType.head, EntryId.encode(this.head));
    }
    for (const resume of this.#onProgress.splice(0)) resume();
    this.#options.onProgress();
  }

  /** Waits until the WAL is durable up to `position`. */
  #synced(position = this.#wal.position): Wait {
    const wait: Wait = (resume, disk) => {
      if (this.#wal.syncedPosition >= position) return disk.defer(resume);
      this.#onProgress.push(() => wait(resume, disk));
      this.#wal.sync();
    };
    return wait;
  }

  #capture(changes: Partial<SuperblockState>): SuperblockState {
    const { position: syncedPosition, nextLsn } = this.#wal;
    const keyChecks = encodeKeyChecks(
      this.#options.keyring,
      this.#wal.keyIdsFrom(changes.walStart ?? this.#state.walStart),
    );
    const current = { head: this.head, syncedPosition, nextLsn, keyChecks };
    this.#state = { ...this.#state, ...changes, ...current };
    return this.#state;
  }

  #save(changes: Partial<SuperblockState>, done: () => void): void {
    const isIdle = this.#saves.push({ state: this.#capture(changes), done }) === 1;
    if (isIdle) runTask(this.#options.disk, this.#writeSaves());
  }

  *#writeSaves(): Task {
    yield breathe;
    while (this.#saves.length > 0) {
      const served = this.#saves.slice();
      const { state } = present(served.at(-1));
      yield this.#synced(state.syncedPosition);
      yield* this.#superblock.write(state);
      for (const { done } of served) done();
      this.#saves.splice(0, served.length);
    }
  }

  /** Saves, then removes the segments that end before `position`. */
  #saveReleasing(position: number, changes: Partial<SuperblockState>, done: () => void): void {
    const start = this.#wal.segmentStarts.findLast((start) => start <= position) ?? 0;
    const walStart = Math.max(start, this.#state.walStart);
    for (const slot of this.#index.slots()) if (slot.position < walStart) this.#index.remove(slot);
    this.#save({ ...changes, walStart }, () => {
      this.#wal.releaseBefore(walStart);
      done();
    });
  }
}
