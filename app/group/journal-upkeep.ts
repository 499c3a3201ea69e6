import type { Disk } from "../../storage/disk.ts";
import type { Journal } from "../../storage/journal.ts";
import { breathe, runTask, type Task } from "../../storage/task.ts";
import { readLedger } from "../rooms/ledger.ts";

/** How old the superblock's record of the head may get. It shows when a WAL has lost its end. */
const WITNESS_MS = 1000;
const RETRY_MS = 250;

export interface UpkeepOptions {
  readonly scrubIntervalMs: number;
  /** The key that every segment should be under. */
  readonly keyId: number;
  nowUs(): number;
  onRewritten(): void;
}

/** A journal's background work: noting its head, scrubbing it, and rewriting it when it must. */
export class JournalUpkeep {
  readonly #journal: Journal;
  readonly #disk: Disk;
  readonly #options: UpkeepOptions;
  #job: { cancel(): void } | undefined;
  #witnessedAtMs = 0;
  #triedAtMs = 0;
  #retriedRoomAtMs = 0;
  #scrubbedAtMs = 0;
  #scrubPosition = 0;
  /** The WAL is known to hold no entry up to this op. */
  #purgedOp = 0;

  constructor(journal: Journal, disk: Disk, options: UpkeepOptions) {
    this.#journal = journal;
    this.#disk = disk;
    this.#options = options;
  }

  /** `checkpointState` is the ledger as of the journal's checkpoint. */
  tick(nowMs: number, checkpointState: Uint8Array): void {
    if (this.#journal.hasUnsavedHead && nowMs - this.#witnessedAtMs >= WITNESS_MS) {
      this.#witnessedAtMs = nowMs;
      this.#journal.anchor(Math.floor(this.#options.nowUs() / 1000));
      this.#journal.save({}, () => {});
    }
    if (nowMs - this.#scrubbedAtMs >= this.#options.scrubIntervalMs) this.#scrub(nowMs);
    if (this.#job || nowMs - this.#triedAtMs < RETRY_MS) return;
    this.#triedAtMs = nowMs;
    const { purgedOp } = readLedger(checkpointState);
    if (this.#needsRewrite(purgedOp)) this.#job = runTask(this.#disk, this.#rewrite(purgedOp));
  }

  retryRoom(nowMs: number): void {
    if (!this.#journal.isDiskFull || nowMs - this.#retriedRoomAtMs < RETRY_MS) return;
    this.#retriedRoomAtMs = nowMs;
    this.#journal.retryRoom();
  }

  close(): void {
    this.#job?.cancel();
  }

  #needsRewrite(purgedOp: number): boolean {
    const journal = this.#journal;
    if (purgedOp > this.#purgedOp && !journal.holdsUpTo(purgedOp)) this.#purgedOp = purgedOp;
    return (
      purgedOp > this.#purgedOp ||
      journal.damage !== undefined ||
      journal.keyIdsInUse.some((keyId) => keyId !== this.#options.keyId)
    );
  }

  *#rewrite(purgedOp: number): Task {
    yield breathe;
    if (yield* this.#journal.rewrite()) {
      this.#purgedOp = purgedOp;
      this.#options.onRewritten();
    }
    this.#job = undefined;
  }

  /** A segment a tick. Damage leads to a rewrite, whose reads find any entry that needs repair. */
  #scrub(nowMs: number): void {
    const next = this.#journal.scrub(this.#scrubPosition);
    this.#scrubPosition = next ?? 0;
    if (next !== undefined) return;
    this.#scrubbedAtMs = nowMs;
    // Writing the superblock afresh mends both of its copies.
    this.#journal.save({}, () => {});
  }
}
