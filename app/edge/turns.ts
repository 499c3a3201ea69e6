/** Far below the failure timeout, and long enough for a batch to form. */
export const SLICE_MS = 4;

/**
 * Shares the event loop between clients and replication. Clients' work gets a slice of each turn,
 * and the rest of it waits in line, so that no crowd or flood can make a node miss its heartbeats.
 */
export class Turns {
  #line: (() => void)[] = [];
  #front = 0;
  /** Undefined until this turn's first job. */
  #endsAtMs: number | undefined;

  /** Runs `job`, which must be short, now if there is time and no line, and otherwise in its turn. */
  run(job: () => void): void {
    if (this.#front === this.#line.length && this.#hasTime()) job();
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
      setImmediate(() => this.#nextTurn());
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
