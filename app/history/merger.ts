import { present } from "../../net/assert.ts";
import { copyContent } from "../../storage/snapshot/copy.ts";
import { contains, type OpRange, overlaps } from "../../storage/snapshot/framing.ts";
import { mergeFiles } from "../../storage/snapshot/merge.ts";
import type { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import { folderSynced, type Task } from "../../storage/task.ts";
import type { Catalog, Edition } from "./catalog.ts";
import type { Job } from "./scheduler.ts";
import { attempt, type Context, type Store } from "./store.ts";

/**
 * Brings the files to the plan, and under the current key. Jobs on ranges that are apart run side
 * by side. One whose range the plan has outgrown still ends, or constant erasure would starve it.
 */
export class Merger {
  readonly #context: Context;
  readonly #store: Store;
  readonly #catalog: Catalog;
  #jobs: { range: OpRange; job: Job }[] = [];
  #rewriting: Job | undefined;
  #retiringKeyId: number | undefined;
  /** Files whose content is readable, but which only a fresh copy can put right. */
  readonly #toRewrite = new WeakSet<SnapshotFile>();
  #planned: { edition: Edition; merges: SnapshotFile[][] } | undefined;

  constructor(context: Context, store: Store, catalog: Catalog) {
    this.#context = context;
    this.#store = store;
    this.#catalog = catalog;
  }

  get isSettled(): boolean {
    return this.#dueMerges().length === 0 && !this.#jobs.some(({ job }) => job.isRunning);
  }

  /** The key of a file that has been replaced, but could still come back after a power cut. */
  get retiringKeyId(): number | undefined {
    return this.#retiringKeyId;
  }

  rewrite(file: SnapshotFile): void {
    this.#toRewrite.add(file);
  }

  tick(): void {
    if (this.#jobs.length > 0) this.#jobs = this.#jobs.filter(({ job }) => job.isRunning);
    for (const inputs of this.#dueMerges()) {
      const { afterOp } = present(inputs[0]).record;
      const range = { afterOp, untilOp: present(inputs.at(-1)).record.untilOp };
      if (this.#isBusy(range) || inputs.some((file) => file.isDamaged)) continue;
      this.#start(range, this.#merge(range, inputs));
    }
    if (this.#rewriting?.isRunning) return;
    const keyId = this.#context.keyring?.currentId ?? 0;
    const stale = this.#catalog.current.files.find(
      (file) =>
        (file.blocks?.keyId !== keyId || this.#toRewrite.has(file)) &&
        !file.isDamaged &&
        !this.#isBusy(file.record),
    );
    if (stale) this.#rewriting = this.#start(stale.record, this.#copy(stale));
  }

  #dueMerges(): SnapshotFile[][] {
    const edition = this.#catalog.current;
    if (this.#planned?.edition !== edition) {
      const merges = edition.plan
        .map((range) => edition.files.filter((file) => contains(range, file.record)))
        .filter((inputs) => inputs.length > 1);
      this.#planned = { edition, merges };
    }
    return this.#planned.merges;
  }

  #isBusy(range: OpRange): boolean {
    return this.#jobs.some((running) => overlaps(running.range, range));
  }

  #start(range: OpRange, task: Task<boolean>): Job {
    const context = this.#context;
    function* pauseOnFailure(): Task {
      if (!(yield* attempt(context, task))) yield context.scheduler.sleep(context.options.retryMs);
    }
    const job = context.scheduler.start(pauseOnFailure());
    this.#jobs.push({ range, job });
    return job;
  }

  /** The files may have been replaced in the turn that a job takes to start. */
  #areCurrent(files: readonly SnapshotFile[]): boolean {
    return files.every((file) => this.#catalog.current.files.includes(file));
  }

  *#merge(range: OpRange, inputs: readonly SnapshotFile[]): Task<boolean> {
    if (!this.#areCurrent(inputs)) return false;
    const { scheduler, options, onEvent } = this.#context;
    const holding = this.#store.hold(inputs);
    try {
      const pace = scheduler.pace(options.mergeBytesPerSecond);
      const merged = yield* this.#store.write(range, (out) => mergeFiles(out, inputs), pace);
      const isUsed = yield* this.#catalog.replace([holding.add(merged)]);
      onEvent(isUsed ? "snapshot_merged" : "snapshot_merge_discarded", {
        file: merged.name,
        inputs: inputs.length,
        sizeBytes: merged.record.contentBytes,
      });
      return isUsed;
    } finally {
      holding.release();
    }
  }

  *#copy(file: SnapshotFile): Task<boolean> {
    if (!this.#areCurrent([file])) return false;
    const { scheduler, options, onEvent } = this.#context;
    const holding = this.#store.hold([file]);
    this.#retiringKeyId = file.blocks?.keyId;
    try {
      const pace = scheduler.pace(options.mergeBytesPerSecond);
      yield* this.#store.write(file.record, (out) => copyContent(out, file), pace);
      yield folderSynced;
      this.#toRewrite.delete(file);
      onEvent("snapshot_rewritten", { file: file.name, sizeBytes: file.record.contentBytes });
      return true;
    } finally {
      this.#retiringKeyId = undefined;
      holding.release();
    }
  }
}
