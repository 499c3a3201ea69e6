const TICK_MS = 25;
const SLOW_TICK_MS = 4 * TICK_MS;

export interface Ticking {
  tick(elapsedMs: number): void;
}

/** At most every 100 ms, for what can wait. Ticks are most of what an idle node costs. */
export function everyFourthTick(parts: () => Iterable<Ticking>): Ticking {
  let dueMs = 0;
  return {
    tick(elapsedMs) {
      dueMs += elapsedMs;
      if (dueMs < SLOW_TICK_MS) return;
      for (const part of parts()) part.tick(dueMs);
      dueMs = 0;
    },
  };
}

/** The node's one timer. */
export class Ticker {
  readonly #timer: Timer;
  readonly #waits = new Set<() => void>();

  constructor(onTick: (elapsedMs: number) => void) {
    let lastMs = performance.now();
    this.#timer = setInterval(() => {
      const nowMs = performance.now();
      // A longer gap means that this node was stalled, and says nothing of its peers.
      const elapsedMs = Math.min(nowMs - lastMs, 2 * TICK_MS);
      lastMs = nowMs;
      onTick(elapsedMs);
      for (const check of this.#waits) check();
    }, TICK_MS);
  }

  /** Resolves at the first tick at which `isMet`, or once `limitMs` has passed. */
  until(isMet: () => boolean, limitMs = Number.POSITIVE_INFINITY): Promise<void> {
    const deadlineMs = performance.now() + limitMs;
    return new Promise((resolve) => {
      const check = (): void => {
        if (!isMet() && performance.now() < deadlineMs) return;
        this.#waits.delete(check);
        resolve();
      };
      this.#waits.add(check);
      check();
    });
  }

  stop(): void {
    clearInterval(this.#timer);
  }
}
