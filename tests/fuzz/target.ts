/** One decoder. A new one joins by a row in one of the tables in `targets/`. */
export interface Target {
  readonly name: string;
  /** Valid inputs, to be mutated. */
  samples(): readonly (Uint8Array | string)[];
  /** Refuses by throwing one of `errors`, or by giving `false`. It may be async. */
  decode(bytes: Uint8Array): unknown;
  /** Anything else that it throws is a bug. */
  readonly errors: readonly (abstract new (
    ...args: never[]
  ) => Error)[];
  /** Makes a mutant's checksums right again, so that the parser behind them is reached. */
  repair?(bytes: Uint8Array): void;
  /** What one input may have it allocate in all, beyond four times the input. 4 KiB unless said. */
  readonly allocationMaxBytes?: number;
  /** A slow target gets this many times fewer inputs. */
  readonly slowness?: number;
  /** For a decoder with state: called before every few inputs, and after each error. */
  reset?(): void;
}
