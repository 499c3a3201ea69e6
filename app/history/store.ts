import { assert } from "../../net/assert.ts";
import { DamageError, DiskFullError } from "../../storage/disk.ts";
import type { BlockCache } from "../../storage/snapshot/block-cache.ts";
import { BlockFile } from "../../storage/snapshot/block-file.ts";
import {
  type ContentWriter,
  type Destination,
  type Pace,
  writeTemporary,
} from "../../storage/snapshot/content-writer.ts";
import {
  type FileRecord,
  type OpRange,
  parseSnapshotName,
  sameRecord,
  snapshotName,
} from "../../storage/snapshot/framing.ts";
import { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import type { Task } from "../../storage/task.ts";
import type { ArchiveOptions, OnEvent } from "./options.ts";
import type { Scheduler } from "./scheduler.ts";

/** What every part of an archive works with. */
export interface Context extends Destination {
  readonly options: ArchiveOptions;
  readonly cache: BlockCache;
  readonly scheduler: Scheduler;
  readonly onEvent: OnEvent;
}

/** Runs `task`. If it meets damage or a full disk, both of which pass, the result is undefined. */
export function* attempt<Result>(context: Context, task: Task<Result>): Task<Result | undefined> {
  try {
    return yield* task;
  } catch (error) {
    if (error instanceof DiskFullError) {
      context.onEvent("snapshot_disk_full", { problem: error.message });
    } else if (!(error instanceof DamageError)) throw error;
    return undefined;
  }
}

/** Files that someone needs, which stay open and on disk until they are released. */
export class Holding {
  readonly #files = new Set<SnapshotFile>();
  readonly #count: (file: SnapshotFile, change: number) => void;

  constructor(count: (file: SnapshotFile, change: number) => void) {
    this.#count = count;
  }

  add(file: SnapshotFile): SnapshotFile {
    if (!this.#files.has(file)) this.#count(file, 1);
    this.#files.add(file);
    return file;
  }

  release(): void {
    for (const file of this.#files) this.#count(file, -1);
    this.#files.clear();
  }
}

/** The snapshot files of one folder: which are open, which are being written, and which may go. */
export class Store {
  readonly #context: Context;
  readonly #open = new Map<string, SnapshotFile>();
  readonly #holds = new Map<SnapshotFile, number>();
  readonly #claimedNames = new Set<string>();
  #isSwept = false;

  constructor(context: Context) {
    this.#context = context;
  }

  get files(): SnapshotFile[] {
    return [...this.#open.values()];
  }

  /** Whether nothing has been released or abandoned since the last sweep. */
  get isSwept(): boolean {
    return this.#isSwept;
  }

  hold(files: readonly SnapshotFile[] = []): Holding {
    const holding = new Holding((file, change) => {
      const count = (this.#holds.get(file) ?? 0) + change;
      if (count > 0) this.#holds.set(file, count);
      else {
        this.#holds.delete(file);
        this.#isSwept = false;
      }
    });
    for (const file of files) holding.add(file);
    return holding;
  }

  /** The open file of this range. Unless someone holds it, it lasts only until the next sweep. */
  find(range: OpRange): SnapshotFile | undefined {
    return this.#open.get(snapshotName(range));
  }

  open(record: FileRecord): SnapshotFile {
    const context = this.#context;
    const file = new SnapshotFile(context, record, context.cache, (damage) =>
      context.onEvent("snapshot_damaged", { ...damage }),
    );
    this.#open.set(file.name, file);
    return file;
  }

  /** Snapshot files in the folder that are neither open nor being written. */
  strays(): (OpRange & { name: string; suffix: string })[] {
    return this.#context.disk.list().flatMap((name) => {
      const isOwned = this.#open.has(name) || this.#claimedNames.has(name);
      const parsed = isOwned ? undefined : parseSnapshotName(name);
      return parsed ? [{ ...parsed, name }] : [];
    });
  }

  /** Throws an `OperatorError` if a whole file that could be reused is under another key. */
  checkKeysOfStrays(): void {
    for (const stray of this.strays()) {
      if (stray.suffix === "") BlockFile.open(this.#context, stray.name, stray)?.close();
    }
  }

  /** Runs `task` as the only writer of `name`. */
  *claiming<Result>(name: string, task: Task<Result>): Task<Result> {
    const { scheduler, options } = this.#context;
    while (this.#claimedNames.has(name)) yield scheduler.sleep(options.retryMs);
    this.#claimedNames.add(name);
    try {
      return yield* task;
    } finally {
      this.#claimedNames.delete(name);
      this.#isSwept = false;
    }
  }

  /**
   * Gives a finished, synced file its real name, which is durable after the next folder sync. If
   * the range is open already, its readers move to the new file.
   */
  adopt(name: string, record: FileRecord): SnapshotFile {
    const held = this.find(record);
    assert(!held || sameRecord(held.record, record), "a range of the log has one content");
    this.#context.disk.rename(name, snapshotName(record));
    held?.reopen();
    return held ?? this.open(record);
  }

  *write(range: OpRange, fill: (out: ContentWriter) => Task, pace: Pace): Task<SnapshotFile> {
    const name = snapshotName(range, ".tmp");
    const record = yield* this.claiming(name, writeTemporary(this.#context, range, fill, pace));
    return this.adopt(name, record);
  }

  /**
   * Removes what nobody needs. Files past the checkpoint stay, since a transfer may yet use them,
   * and so do partial ones while `keepsParts`.
   */
  sweep(checkpointOp: number, keepsParts: boolean): void {
    for (const file of this.#open.values()) {
      if (this.#holds.has(file)) continue;
      // Removed before it is closed, so that the disk frees its blocks off the event loop.
      if (file.record.untilOp <= checkpointOp) this.#remove(file.name);
      file.close();
      this.#open.delete(file.name);
    }
    let isSwept = true;
    for (const { name, suffix, untilOp } of this.strays()) {
      if (suffix !== ".tmp" && untilOp > checkpointOp) continue;
      if (suffix === ".part" && keepsParts) {
        isSwept = false;
        continue;
      }
      const stray = this.#context.disk.open(name);
      this.#remove(name);
      stray?.close();
    }
    this.#isSwept = isSwept;
  }

  /** Asks for a sweep, because the checkpoint has moved. */
  markUnswept(): void {
    this.#isSwept = false;
  }

  close(): void {
    for (const file of this.#open.values()) file.close();
  }

  #remove(name: string): void {
    this.#context.disk.remove(name);
    this.#context.onEvent("snapshot_removed", { file: name });
  }
}
