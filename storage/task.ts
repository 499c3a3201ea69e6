// Long disk work is written as a generator that yields wherever it waits. It reads like async
// code, but runs on the disk's callbacks, so the simulator can order it and crash it at any step.
import type { Disk, DiskFile } from "./disk.ts";

/** Starts something, and calls `resume` when the task may go on. */
export type Wait = (resume: () => void, disk: Disk) => void;

export type Task<Result = void> = Generator<Wait, Result, void>;

/** Lets other work run. Yield it after every millisecond or so of computing. */
export const breathe: Wait = (resume, disk) => disk.defer(resume);

export const folderSynced: Wait = (resume, disk) => disk.syncFolder(resume);

export function synced(file: DiskFile): Wait {
  return (resume) => file.sync(resume);
}

/**
 * Runs `task` up to its first wait now, and the rest as the waits end. What it throws is uncaught,
 * so a task handles the errors that it expects. Cancelling runs its `finally` blocks.
 */
export function runTask(disk: Disk, task: Task<unknown>): { cancel(): void } {
  function step(): void {
    const next = task.next();
    if (!next.done) next.value(step, disk);
  }
  step();
  return { cancel: () => void task.return(undefined) };
}

/** Runs `task` for a caller that can await. */
export function finishTask<Result>(disk: Disk, task: Task<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    function* settle(): Task {
      try {
        resolve(yield* task);
      } catch (error) {
        reject(error);
      }
    }
    runTask(disk, settle());
  });
}
