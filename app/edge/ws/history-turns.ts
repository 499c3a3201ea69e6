import type { Turns } from "../turns.ts";
import { CONGESTED_BYTES, type Outbox } from "./outbox.ts";

/** History stops short of a full frame, so that even a fast reader waits for the next turn. */
const PAUSE_BYTES = CONGESTED_BYTES / 2;

/** A connection's subscriptions take turns at history, a page at a time. */
export class HistoryTurns {
  readonly #outbox: Outbox;
  readonly #turns: Turns;
  #waiting: (() => Promise<void>)[] = [];
  #isReading = false;

  constructor(outbox: Outbox, turns: Turns) {
    this.#outbox = outbox;
    this.#turns = turns;
  }

  add(read: () => Promise<void>): void {
    this.#waiting.push(read);
    this.readOn();
  }

  clear(): void {
    this.#waiting = [];
  }

  /** Starts the next read, if there is room for what it will bring. */
  readOn(): void {
    if (this.#waiting.length === 0 || this.#isReading) return;
    if (this.#outbox.unsentBytes >= PAUSE_BYTES) return;
    this.#isReading = true;
    const read = this.#waiting.shift();
    // Not at once: a commit that finds a reader behind must not be re-entered by a read.
    void this.#turns
      .wait()
      .then(read)
      .then(() => {
        this.#isReading = false;
        this.readOn();
      });
  }
}
