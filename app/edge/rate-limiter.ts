import { ChatError } from "../../net/errors.ts";
import { BoundedCache } from "./bounded-cache.ts";

const TRACKED_USERS = 100_000;

interface Bucket {
  sends: number;
  filledAtMs: number;
}

/** A token bucket for each user, shared by all their connections and requests on this node. */
export class RateLimiter {
  readonly #buckets = new BoundedCache<string, Bucket>(TRACKED_USERS);
  readonly #perSecond: number;
  readonly #burst: number;

  constructor(perSecond: number, burst: number) {
    this.#perSecond = perSecond;
    this.#burst = burst;
  }

  /** Counts one send, or throws `rate_limited` with the time until the next is allowed. */
  take(user: string, nowMs: number): void {
    const bucket =
      this.#buckets.get(user) ?? this.#buckets.set(user, { sends: this.#burst, filledAtMs: nowMs });
    const earned = ((nowMs - bucket.filledAtMs) * this.#perSecond) / 1000;
    bucket.sends = Math.min(this.#burst, bucket.sends + earned);
    bucket.filledAtMs = nowMs;
    if (bucket.sends < 1) {
      throw new ChatError(
        "rate_limited",
        `over the limit of ${this.#perSecond} sends a second, in bursts of ${this.#burst}`,
        Math.ceil(((1 - bucket.sends) * 1000) / this.#perSecond),
      );
    }
    bucket.sends -= 1;
  }
}
