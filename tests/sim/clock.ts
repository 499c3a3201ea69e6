interface Timer {
  readonly atMs: number;
  readonly serial: number;
  readonly callback: () => void;
}

function isBefore(a: Timer, b: Timer): boolean {
  return a.atMs < b.atMs || (a.atMs === b.atMs && a.serial < b.serial);
}

/** Simulated time: a heap of callbacks, run in order and as fast as they go. */
export class Clock {
  nowMs = 0;
  readonly #heap: Timer[] = [];
  #serial = 0;

  /** How many callbacks have ever been set. Two runs of one seed agree on it. */
  get steps(): number {
    return this.#serial;
  }

  after(delayMs: number, callback: () => void): void {
    const heap = this.#heap;
    const timer = { atMs: this.nowMs + delayMs, serial: this.#serial++, callback };
    let at = heap.length;
    while (at > 0 && isBefore(timer, heap[(at - 1) >> 1] as Timer)) {
      heap[at] = heap[(at - 1) >> 1] as Timer;
      at = (at - 1) >> 1;
    }
    heap[at] = timer;
  }

  /** Runs for `limitMs`, or until `isMet`. Gives whether it was met. */
  run(limitMs: number, isMet: () => boolean = () => false): boolean {
    const endMs = this.nowMs + limitMs;
    while (!isMet()) {
      const next = this.#heap[0];
      if (!next || next.atMs > endMs) {
        this.nowMs = endMs;
        return false;
      }
      this.#removeFirst();
      this.nowMs = next.atMs;
      next.callback();
    }
    return true;
  }

  #removeFirst(): void {
    const heap = this.#heap;
    const last = heap.pop() as Timer;
    if (heap.length === 0) return;
    let at = 0;
    for (let child = 1; child < heap.length; child = 2 * at + 1) {
      const right = heap[child + 1];
      if (right && isBefore(right, heap[child] as Timer)) child++;
      if (!isBefore(heap[child] as Timer, last)) break;
      heap[at] = heap[child] as Timer;
      at = child;
    }
    heap[at] = last;
  }
}
