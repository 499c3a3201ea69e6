export interface Job {
  /** A module that exports `TARGETS`, and the name of one. */
  readonly module: string;
  readonly name: string;
  readonly seed: number;
  readonly rounds: number;
  /** Counts the inputs begun, in memory that the worker shares. */
  readonly progress: Int32Array;
}

export interface Report {
  accepted: number;
  refused: number;
  /** The most that one input had the target allocate. */
  peakBytes: number;
  /** What went wrong, and the input in base64. */
  failure?: string;
}

/** Runs targets in a worker, and replaces the worker if one hangs. */
export class Fuzzer {
  #worker: Worker | undefined;

  /** A target that takes `hangMs` over one input has hung. */
  run(job: Omit<Job, "progress">, hangMs = 20_000): Promise<Report> {
    this.#worker ??= new Worker(new URL("./worker.ts", import.meta.url));
    const worker = this.#worker;
    const progress = new Int32Array(new SharedArrayBuffer(4));
    return new Promise((resolve) => {
      let seen = 0;
      const watchdog = setInterval(() => {
        const begun = Atomics.load(progress, 0);
        if (begun > 0 && begun === seen) abandon(`seed ${job.seed}, input ${begun}: it hangs`);
        seen = begun;
      }, hangMs);
      function finish(report: Report): void {
        clearInterval(watchdog);
        resolve(report);
      }
      const abandon = (failure: string): void => {
        this.close();
        finish({ accepted: 0, refused: 0, peakBytes: 0, failure });
      };
      worker.onmessage = (event) => finish(event.data);
      worker.onerror = (event) => abandon(event.message);
      worker.postMessage({ ...job, progress });
    });
  }

  close(): void {
    this.#worker?.terminate();
    this.#worker = undefined;
  }
}
