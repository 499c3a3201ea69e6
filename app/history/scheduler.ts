import type { Disk } from "../../storage/disk.ts";
import type { Pace } from "../../storage/snapshot/content-writer.ts";
import { breathe, runTask, type Task, type Wait } from "../../storage/task.ts";

/** A longer step is a pause of the process or a jump of its clock, and no peer is to blame. */
const STEP_MAX_MS = 100;
/** Paced work may run this far ahead of or behind its rate, since time moves only in ticks. */
const PACE_SLACK_MS = 10;
const LEISURE_MS = 3000;

export interface Job {
  readonly isRunning: boolean;
  cancel(): void;
}

/** Runs an archive's tasks, and gives them a time that moves only with `tick`. */
export class Scheduler {
  readonly #disk: Disk;
  readonly #jobs = new Set<Job>();
  #sleepers: { dueMs: number; resume: () => void }[] = [];
  #lastTickMs: number | undefined;
  #elapsedMs = 0;

  constructor(disk: Disk) {
    this.#disk = disk;
  }

  get elapsedMs(): number {
    return this.#elapsedMs;
  }

  tick(nowMs: number): void {
    this.#elapsedMs += Math.max(0, Math.min(STEP_MAX_MS, nowMs - (this.#lastTickMs ?? nowMs)));
    this.#lastTickMs = nowMs;
    const isDue = ({ dueMs }: { dueMs: number }): boolean => dueMs <= this.#elapsedMs;
    if (!this.#sleepers.some(isDue)) return;
    const due = this.#sleepers.filter(isDue);
    this.#sleepers = this.#sleepers.filter((sleeper) => !isDue(sleeper));
    for (const { resume } of due) resume();
  }

  sleep(durationMs: number): Wait {
    return (resume) => void this.#sleepers.push({ dueMs: this.#elapsedMs + durationMs, resume });
  }

  /** A budget of its own for one piece of work. */
  pace(bytesPerSecond: number): Pace {
    let dueMs = this.#elapsedMs;
    return (sizeBytes) => {
      dueMs =
        Math.max(dueMs, this.#elapsedMs - PACE_SLACK_MS) + (1000 * sizeBytes) / bytesPerSecond;
      const aheadMs = dueMs - this.#elapsedMs;
      return aheadMs > PACE_SLACK_MS ? this.sleep(aheadMs) : breathe;
    };
  }

  /**
   * Like `pace`, for work that others may be waiting for. It goes at full speed at first, so that a
   * small piece never sleeps, whenever less has been done than is due, and after `LEISURE_MS`.
   */
  paceUnlessDue(bytesPerSecond: number, dueBytes = () => Number.POSITIVE_INFINITY): Pace {
    const pace = this.pace(bytesPerSecond);
    const endsAtMs = this.#elapsedMs + LEISURE_MS;
    let doneBytes = 0;
    return (sizeBytes) => {
      doneBytes += sizeBytes;
      const isDue = doneBytes < Math.max(bytesPerSecond / 8, dueBytes());
      return isDue || this.#elapsedMs >= endsAtMs ? breathe : pace(sizeBytes);
    };
  }

  /** The task takes its first step in a later turn, so that it never runs inside its starter. */
  start(task: Task): Job {
    const jobs = this.#jobs;
    const job = {
      get isRunning(): boolean {
        return jobs.has(job);
      },
      cancel(): void {
        if (jobs.delete(job)) running.cancel();
      },
    };
    function* tracked(): Task {
      yield breathe;
      yield* task;
      jobs.delete(job);
    }
    jobs.add(job);
    const running = runTask(this.#disk, tracked());
    return job;
  }

  close(): void {
    for (const job of this.#jobs) job.cancel();
    this.#sleepers = [];
  }
}
