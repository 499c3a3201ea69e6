import type { EntryId } from "../../storage/entry.ts";
import { FileSet } from "../../storage/snapshot/file-set.ts";
import { encodeManifest, FILES_MAX, type Manifest } from "../../storage/snapshot/manifest.ts";
import type { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import type { Task } from "../../storage/task.ts";
import type { Context, Holding, Store } from "./store.ts";

/** A manifest with its files open. */
export interface Edition extends Omit<Manifest, "files"> {
  readonly files: readonly SnapshotFile[];
}

/** Stores a manifest durably. */
export type Save = (checkpoint: EntryId, manifest: Uint8Array, done: () => void) => void;

interface Commit {
  readonly change: (current: Edition) => Edition | undefined;
  readonly finish: (isMade: boolean) => void;
}

export function encodeEdition(edition: Edition): Uint8Array {
  return encodeManifest({ ...edition, files: edition.files.map((file) => file.record) });
}

/** `files` with `replacement` in place of those that cover just the same ops, if there are such. */
export function substitute(
  files: readonly SnapshotFile[],
  replacement: readonly SnapshotFile[],
): SnapshotFile[] | undefined {
  const from = files.findIndex((file) => file.record.afterOp === replacement[0]?.record.afterOp);
  const to = files.findIndex((file) => file.record.untilOp === replacement.at(-1)?.record.untilOp);
  if (from < 0 || to < 0) return undefined;
  const result = files.toSpliced(from, to + 1 - from, ...replacement);
  return result.length <= FILES_MAX ? result : undefined;
}

/** Which files are history. It changes one step at a time, and only once the step is durable. */
export class Catalog {
  readonly history: FileSet;
  readonly #context: Context;
  readonly #store: Store;
  readonly #save: Save;
  #current: Edition;
  #holding: Holding;
  #waiting: Commit[] = [];
  #isSaving = false;
  #isClosed = false;

  constructor(context: Context, store: Store, manifest: Manifest, save: Save) {
    this.#context = context;
    this.#store = store;
    this.#save = save;
    this.#current = { ...manifest, files: manifest.files.map((record) => store.open(record)) };
    this.#holding = store.hold(this.#current.files);
    this.history = new FileSet(this.#current.files);
  }

  get current(): Edition {
    return this.#current;
  }

  /**
   * Waits its turn, then saves the edition that `change` makes of the current one, if it makes one.
   * `onSwitch` is called in the turn in which that becomes current, and outside any task.
   */
  *commit(change: Commit["change"], onSwitch?: () => void): Task<boolean> {
    let wasMade = false;
    try {
      yield (resume) => {
        function finish(isMade: boolean): void {
          wasMade = isMade;
          // The task ends first, so that `onSwitch` may start the next of its kind.
          resume();
          if (isMade) onSwitch?.();
        }
        this.#waiting.push({ change, finish });
        this.#next();
      };
      return wasMade;
    } finally {
      this.#waiting = this.#waiting.filter((commit) => commit.change !== change);
    }
  }

  /** Puts `replacement` in place of the files that cover the same ops. */
  replace(replacement: readonly SnapshotFile[]): Task<boolean> {
    return this.commit((current) => {
      const files = substitute(current.files, replacement);
      return files && { ...current, files };
    });
  }

  close(): void {
    this.#isClosed = true;
  }

  #next(): void {
    while (!this.#isSaving && !this.#isClosed) {
      const commit = this.#waiting.shift();
      if (!commit) return;
      const edition = commit.change(this.#current);
      if (edition) this.#begin(edition, commit);
      else commit.finish(false);
    }
  }

  #begin(edition: Edition, commit: Commit): void {
    this.#isSaving = true;
    const holding = this.#store.hold(edition.files);
    // A manifest must not name a file whose name could still be lost.
    this.#context.disk.syncFolder(() => {
      if (this.#isClosed) return;
      this.#save(edition.checkpoint, encodeEdition(edition), () => {
        if (this.#isClosed) return;
        this.#holding.release();
        this.#holding = holding;
        this.#current = edition;
        this.history.files = edition.files;
        this.#store.markUnswept();
        commit.finish(true);
        this.#isSaving = false;
        this.#next();
      });
    });
  }
}
