import type { Host } from "../group/host.ts";
import { type Steps, undamaged, type Wait } from "../migration/steps.ts";

/** A unit is about the cost of hashing one record, and a slice a millisecond or two. */
const SLICE_UNITS = 256;
const UNITS_PER_MS = 64;
/** Unused pace is kept for this long, so that it adds up to no burst. */
const BURST_MS = 50;

/** Keeps all of a node's hashing and scanning to short slices, and to a part of its time. */
export class Pace {
  readonly #host: Pick<Host, "defer">;
  readonly #sleepers: (() => void)[] = [];
  #budgetUnits = BURST_MS * UNITS_PER_MS;
  #sliceUnits = 0;

  constructor(host: Pick<Host, "defer">) {
    this.#host = host;
  }

  readonly nextTick: Wait = (resume) => void this.#sleepers.push(resume);

  /** Lets other work run. */
  readonly breathe: Wait = (resume) => this.#host.defer(resume);

  /** Accounts for work that has been done, and waits if that was enough for now. */
  *spend(units: number): Steps {
    this.#budgetUnits -= units;
    this.#sliceUnits += units;
    if (this.#sliceUnits < SLICE_UNITS) return;
    this.#sliceUnits = 0;
    do yield this.#budgetUnits > 0 ? this.breathe : this.nextTick;
    while (this.#budgetUnits <= 0);
  }

  /** Reads the local replica, waiting for any damage that is in the way to be mended. */
  read<Result>(read: () => Result): Steps<Result> {
    return undamaged(read, this.nextTick);
  }

  tick(elapsedMs: number): void {
    const budgetUnits = this.#budgetUnits + elapsedMs * UNITS_PER_MS;
    this.#budgetUnits = Math.min(budgetUnits, BURST_MS * UNITS_PER_MS);
    if (this.#sleepers.length > 0) for (const resume of this.#sleepers.splice(0)) resume();
  }
}
