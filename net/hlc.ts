// Hybrid logical clocks: 48 bits of milliseconds, then 16 of counter.

export type Hlc = bigint;

export const HLC_BYTES = 8;
/** Every node must refuse the same records, so this is no setting. */
export const HLC_MAX_AHEAD_MS = 10 * 60 * 1000;

const COUNTER_BITS = 16n;

export function hlcAt(timeMs: number): Hlc {
  return BigInt(Math.floor(timeMs)) << COUNTER_BITS;
}

export function timeMsOf(hlc: Hlc): number {
  return Number(hlc >> COUNTER_BITS);
}

export function laterHlc(a: Hlc, b: Hlc): Hlc {
  return a > b ? a : b;
}

export function isTooFarAhead(hlc: Hlc, nowMs: number): boolean {
  return timeMsOf(hlc) > nowMs + HLC_MAX_AHEAD_MS;
}

/** Big-endian, so that the bytes sort as the clocks do. */
export function encodeHlc(hlc: Hlc): Uint8Array {
  const bytes = new Uint8Array(HLC_BYTES);
  new DataView(bytes.buffer).setBigUint64(0, hlc);
  return bytes;
}

/** Gives stamps that follow the wall clock, and pass every stamp given or observed before. */
export class HybridClock {
  #observed: Hlc = 0n;
  #given: Hlc = 0n;

  next(nowMs: number): Hlc {
    this.#given = laterHlc(hlcAt(nowMs), laterHlc(this.#observed, this.#given) + 1n);
    return this.#given;
  }

  observe(hlc: Hlc): void {
    this.#observed = laterHlc(this.#observed, hlc);
  }

  /** Forgets stamps that were given and refused, so that mending the wall clock mends this one. */
  retract(): void {
    this.#given = 0n;
  }
}
