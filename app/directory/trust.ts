import { Listeners } from "../cluster/listeners.ts";
import type { LogName } from "./kind.ts";
import type { Log } from "./log.ts";

/** Confirmations per `trustMs`, so that one or two may fail with no harm. */
const CONFIRMATIONS = 3;

interface Moment {
  readonly tickMs: number;
  readonly wallMs: number;
}

/** Whether a node's copy was lately confirmed to be current. Confirming is a read, and writes nothing. */
export class Trust {
  isTrusted = false;
  /** The main log's op that was announced while the copy was loading. */
  requiredOp = 0;
  readonly changes = new Listeners<[isTrusted: boolean]>();

  readonly #logs: Readonly<Record<LogName, Log>>;
  readonly #trustMs: number;
  readonly #wallMs: () => number;
  #nowMs = 0;
  /** When the last confirmation that succeeded began. */
  #confirmed: Moment | undefined;
  #isConfirming = false;
  #isWanted = false;

  constructor(logs: Readonly<Record<LogName, Log>>, trustMs: number, wallMs: () => number) {
    this.#logs = logs;
    this.#trustMs = trustMs;
    this.#wallMs = wallMs;
  }

  get hasBeenTrusted(): boolean {
    return this.#confirmed !== undefined;
  }

  /** No confirmation counts until the main log's `op` has been applied. */
  require(op: number): void {
    this.requiredOp = Math.max(this.requiredOp, op);
  }

  confirmSoon(): void {
    this.#isWanted = true;
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    this.#judge();
    const isDue = this.#isWanted || this.#ageMs() >= this.#trustMs / CONFIRMATIONS;
    if (this.#isConfirming || !isDue) return;

    const began = { tickMs: this.#nowMs, wallMs: this.#wallMs() };
    this.#isConfirming = true;
    this.#isWanted = false;
    const { main, progress } = this.#logs;
    // This keeps a node with no replica current too. Rights don't depend on it, so trust does not.
    progress.refresh(() => {});
    main.refresh((error) => {
      this.#isConfirming = false;
      if (!error && main.hasApplied(this.requiredOp)) this.#confirmed = began;
      this.#judge();
    });
  }

  /** Ticks leave out the time for which a node was frozen, and the wall clock can be set back. */
  #ageMs(): number {
    if (!this.#confirmed) return Number.POSITIVE_INFINITY;
    const { tickMs, wallMs } = this.#confirmed;
    return Math.max(this.#nowMs - tickMs, this.#wallMs() - wallMs);
  }

  #judge(): void {
    const isTrusted = this.#ageMs() < this.#trustMs;
    if (isTrusted === this.isTrusted) return;
    this.isTrusted = isTrusted;
    this.changes.emit(isTrusted);
  }
}
