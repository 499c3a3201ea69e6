import { formatNumber } from "./output.ts";
import { writeStandardError } from "./standard-error.ts";

const BAR_CELLS = 24;
const TERMINAL_INTERVAL_MS = 100;
const LOG_INTERVAL_MS = 2000;

/** Told how much of a job is done, out of `total` if that is known. */
export type OnProgress = (done: number, total: number | undefined) => void;

/** A bar on standard error: redrawn on a terminal, and a line now and then anywhere else. */
export class ProgressBar {
  readonly #label: string;
  readonly #unit: string;
  readonly #isTerminal = process.stderr.isTTY === true;
  #drawnAtMs = performance.now();

  constructor(label: string, unit: string) {
    this.#label = label;
    this.#unit = unit;
  }

  readonly update: OnProgress = (done, total) => {
    const nowMs = performance.now();
    const intervalMs = this.#isTerminal ? TERMINAL_INTERVAL_MS : LOG_INTERVAL_MS;
    if (nowMs - this.#drawnAtMs < intervalMs) return;
    this.#drawnAtMs = nowMs;

    let line = `${this.#label} ${formatNumber(done)} ${this.#unit}`;
    if (total) {
      const share = Math.min(1, done / total);
      const bar = "#".repeat(Math.floor(share * BAR_CELLS)).padEnd(BAR_CELLS, "-");
      const counts = `${formatNumber(done)} of ${formatNumber(total)} ${this.#unit}`;
      line = `${this.#label} [${bar}] ${Math.floor(share * 100)}%  ${counts}`;
    }
    // A line that wraps can't be redrawn.
    const fitted = line.slice(0, (process.stderr.columns || 80) - 1);
    writeStandardError(this.#isTerminal ? `\r${fitted}\x1b[K` : `${line}\n`);
  };

  /** Wipes the bar. */
  [Symbol.dispose](): void {
    if (this.#isTerminal) writeStandardError("\r\x1b[K");
  }
}
