import { VSHARD_COUNT } from "../../net/ids.ts";

const HALF_LIFE_MS = 60_000;

/** How busy each vShard has been over the last minute or two. */
export class Traffic {
  readonly #events = new Float64Array(VSHARD_COUNT);
  /** The time that the counts stand for. */
  #spanMs = 0;

  add(vshard: number, count: number): void {
    this.#events[vshard] = (this.#events[vshard] as number) + count;
  }

  eventsPerSecond(vshard: number): number {
    return ((this.#events[vshard] as number) * 1000) / Math.max(this.#spanMs, 1000);
  }

  tick(elapsedMs: number): void {
    this.#spanMs += elapsedMs;
    if (this.#spanMs < 2 * HALF_LIFE_MS) return;
    this.#spanMs /= 2;
    this.#events.set(this.#events.map((count) => count / 2));
  }
}
