import type { Disk } from "../../storage/disk.ts";
import type { Journal } from "../../storage/journal.ts";
import { breathe, runTask, type Task } from "../../storage/task.ts";
import { readLedger } from "../rooms/ledger.ts";

/** How old the superblock's record of the head may get. It shows when a WAL has lost its end. */
const WITNESS_MS = 1000;
const RETRY_MS = 250;
const SCRUB_BYTES_PER_TICK = 64 * 1024;

export interface UpkeepOptions {
  readonly scrubIntervalMs: number;
  /** The key that every segment should be under. */
  readonly keyId: number;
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
  #scrubOp = 0;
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

  /** Reading is enough: an entry that fails its checksum sends the replica into recovery. */
  #scrub(nowMs: number): void {
    const journal = this.#journal;
    this.#scrubOp = Math.max(this.#scrubOp, journal.checkpoint.op);
    for (let roomBytes = SCRUB_BYTES_PER_TICK; roomBytes > 0; ) {
      const id = journal.idAt(++this.#scrubOp);
      if (!id) {
        // Writing the superblock afresh mends both of its copies.
        journal.save({}, () => {});
        this.#scrubbedAtMs = nowMs;
        this.#scrubOp = 0;
        return;
      }
      roomBytes -= 1024 + (journal.readFromDisk(id)?.bytes.length ?? 0);
    }
  }
}
