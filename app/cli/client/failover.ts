import { present } from "../../../net/assert.ts";
import { OperatorError } from "../../../net/errors.ts";

const ROUND_PAUSE_MS = 250;

/** How long a long job waits for a cluster that has stopped serving it. */
export const PATIENCE_MS = 60_000;

/** Which node to try next, and when to give up. */
export class Failover {
  readonly #urls: readonly string[];
  readonly #causes = new Map<string, string>();
  #index: number;
  #failures = 0;
  #troubleSinceMs = 0;

  constructor(urls: readonly string[], firstIndex = 0) {
    this.#urls = urls;
    this.#index = firstIndex;
  }

  get url(): string {
    return present(this.#urls[this.#index % this.#urls.length]);
  }

  succeeded(): void {
    this.#failures = 0;
  }

  /**
   * Moves to the next node, and pauses after each round of them all. Rejects with every node's
   * cause if a round ends with no success for `patienceMs`.
   */
  async failed(cause: string, patienceMs: number): Promise<void> {
    if (this.#failures++ === 0) this.#troubleSinceMs = performance.now();
    this.#causes.set(this.url, cause);
    this.#index++;
    if (this.#failures % this.#urls.length !== 0) return;

    if (performance.now() - this.#troubleSinceMs >= patienceMs) {
      const causes = [...this.#causes].map(([url, text]) => `${url}: ${text}`);
      throw new OperatorError(
        `the cluster is unavailable: ${causes.join("; ")}`,
        "Check the URLs, and that a majority of the nodes is running.",
      );
    }
    await Bun.sleep(ROUND_PAUSE_MS);
  }
}
