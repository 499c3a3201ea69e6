import type { Pace } from "../../storage/snapshot/content-writer.ts";
import type { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import { checkFile, type VerifierOf } from "../../storage/snapshot/verify.ts";
import type { Task } from "../../storage/task.ts";
import type { Catalog } from "./catalog.ts";
import type { Context } from "./store.ts";

export interface ScrubState {
  /** Passes finished since the node started. */
  readonly passes: number;
  readonly isRunning: boolean;
  /** Of the present pass, or of the last one. */
  readonly checkedBytes: number;
  readonly totalBytes: number;
}

/** Reads all history again and again, so that damage is found while peers still have good copies. */
export class Scrubber {
  readonly #context: Context;
  readonly #catalog: Catalog;
  readonly #verifierOf: VerifierOf;
  readonly #rewrite: (file: SnapshotFile) => void;
  #state: ScrubState = { passes: 0, isRunning: false, checkedBytes: 0, totalBytes: 0 };

  constructor(
    context: Context,
    catalog: Catalog,
    verifierOf: VerifierOf,
    rewrite: (file: SnapshotFile) => void,
  ) {
    this.#context = context;
    this.#catalog = catalog;
    this.#verifierOf = verifierOf;
    this.#rewrite = rewrite;
  }

  get state(): ScrubState {
    return this.#state;
  }

  /** The first pass starts at once, or a node that restarts daily would never finish its rest. */
  *run(): Task {
    const { scheduler, options, onEvent } = this.#context;
    const budget = scheduler.pace(options.scrubBytesPerSecond);
    const pace: Pace = (sizeBytes) => {
      this.#state = { ...this.#state, checkedBytes: this.#state.checkedBytes + sizeBytes };
      return budget(sizeBytes);
    };
    for (let passes = 0; ; ) {
      // The files are not held: one that is merged away is closed, and has just been read anyway.
      const { files } = this.#catalog.current;
      const totalBytes = files.reduce((sum, file) => sum + file.record.contentBytes, 0);
      this.#state = { passes, isRunning: true, checkedBytes: 0, totalBytes };
      for (const file of files) {
        const flaw = file.outerFlaw();
        if (flaw) {
          onEvent("snapshot_damaged", { ...flaw });
          this.#rewrite(file);
        }
        yield* checkFile(file, this.#verifierOf, options.sliceBytes, pace);
      }
      const { checkedBytes } = this.#state;
      this.#state = { passes: ++passes, isRunning: false, checkedBytes, totalBytes };
      onEvent("snapshot_scrubbed", { files: files.length, checkedBytes });
      yield scheduler.sleep(options.scrubIntervalMs);
    }
  }
}
