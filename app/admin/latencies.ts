/** The upper bounds of the buckets. */
export const LATENCY_BOUNDS_MS = [0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000];

/** How long sends have taken, as a histogram that needs no library until it is asked for. */
export class Latencies {
  count = 0;
  totalMs = 0;
  /** For each bound, those at or under it. */
  readonly countsWithin = new Float64Array(LATENCY_BOUNDS_MS.length);

  add(latencyMs: number): void {
    this.count++;
    this.totalMs += latencyMs;
    for (let at = LATENCY_BOUNDS_MS.length - 1; latencyMs <= (LATENCY_BOUNDS_MS[at] ?? -1); at--) {
      this.countsWithin[at] = (this.countsWithin[at] ?? 0) + 1;
    }
  }
}
