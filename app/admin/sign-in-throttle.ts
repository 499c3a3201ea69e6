import { ChatError } from "../../net/errors.ts";
import { BoundedCache } from "../edge/bounded-cache.ts";

const TRACKED_KEYS = 10_000;

/** So many failures are free. After that, one attempt is allowed in each `everyMs`. */
const ALLOWANCES = {
  nameAtAddress: { burst: 5, everyMs: 60_000 },
  address: { burst: 20, everyMs: 10_000 },
  // Looser than one address can use up, so that one guesser can't lock an admin out.
  name: { burst: 50, everyMs: 10_000 },
} as const;

/** Limits guessing on this node: for a name, from an address, and for the two together. */
export class SignInThrottle {
  /** When each key's failures will all have been forgiven. */
  readonly #clearAtMs = new BoundedCache<string, number>(TRACKED_KEYS);

  /**
   * Counts an attempt as failed, or throws `rate_limited`. Counting comes first, so that attempts
   * made at once can't all pass. Call the result if it succeeds after all.
   */
  attempt(name: string, address: string, nowMs: number): () => void {
    const charges = [
      { key: `${address} ${name}`, ...ALLOWANCES.nameAtAddress },
      { key: `${address} `, ...ALLOWANCES.address },
      { key: ` ${name}`, ...ALLOWANCES.name },
    ];
    const owedMs = (key: string): number => Math.max(0, (this.#clearAtMs.get(key) ?? 0) - nowMs);
    const waitMs = Math.max(
      ...charges.map(({ key, burst, everyMs }) => owedMs(key) - (burst - 1) * everyMs),
    );
    if (waitMs > 0) {
      const message = `too many failed sign-ins; try again in ${Math.ceil(waitMs / 1000)} seconds`;
      throw new ChatError("rate_limited", message, waitMs);
    }
    const charge = (count: number): void => {
      for (const { key, everyMs } of charges) {
        this.#clearAtMs.set(key, nowMs + owedMs(key) + count * everyMs);
      }
    };
    charge(1);
    return () => charge(-1);
  }
}
