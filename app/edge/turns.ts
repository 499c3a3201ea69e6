/** Far below the failure timeout, and long enough for a batch to form. */
export const SLICE_MS = 4;
export const OVERRUN_MS = 40;
/** A turn that lasts longer is no crowd's doing, and another node had better lead. */
const OVERRUNS_MAX = 25;

/**
 * Shares the event loop between clients and replication. Clients' work gets a slice of each turn,
 * and the rest of it waits in line, so that no crowd or flood can make a node miss its heartbeats.
 */
export class Turns {
  readonly #onOverrun: (() => void) | undefined;
  #line: (() => void)[] = [];
  #front = 0;
  /** Undefined until this turn's first job. */
  #endsAtMs: number | undefined;
  #overrunAtMs = 0;
  #overruns = 0;

  /**
   * The runtime hands over thousands of new connections in one turn, and even putting them in line
   * takes time. `onOverrun` is called from inside such a turn, every `OVERRUN_MS`.
   */
  constructor(onOverrun?: () => void) {
    this.#onOverrun = onOverrun;
  }

  /** Runs `job`, which must be short, now if there is time and no line, and otherwise in its turn. */
  run(job: () => void): void {
    if (this.#hasTime() && this.#front === this.#line.length) job();
    else this.#line.push(job);
  }

  /** For work that awaits. */
  wait(): Promise<void> {
    return new Promise((resolve) => this.run(resolve));
  }

  #hasTime(): boolean {
    const nowMs = performance.now();
    if (this.#endsAtMs === undefined) {
      this.#endsAtMs = nowMs + SLICE_MS;
      this.#overrunAtMs = nowMs + OVERRUN_MS;
      this.#overruns = 0;
      setImmediate(() => this.#nextTurn());
    } else if (nowMs >= this.#overrunAtMs && this.#overruns++ < OVERRUNS_MAX) {
      this.#overrunAtMs = nowMs + OVERRUN_MS;
      this.#onOverrun?.();
    }
    return nowMs < this.#endsAtMs;
  }

  async #nextTurn(): Promise<void> {
    this.#endsAtMs = undefined;
    while (this.#front < this.#line.length && this.#hasTime()) {
      this.#line[this.#front++]?.();
      // What the job has resumed runs now, and so counts against the slice.
      await undefined;
    }
    if (this.#front * 2 < this.#line.length) return;
    this.#line = this.#line.slice(this.#front);
    this.#front = 0;
  }
}
