import type { Listed } from "./domain.ts";
import { bucketOf, LEAF_COUNT } from "./merkle-tree.ts";

/** A range ends with the bucket that takes it to this many ids. */
const RANGE_IDS = 16_384;

/** Records by bucket. Rooms can crowd into one vShard, so a listing is compared range by range. */
export class Listing {
  readonly #byBucket: Map<number, Listed[]>;
  readonly #buckets: Uint16Array;

  constructor(listed: readonly Listed[]) {
    this.#byBucket = Map.groupBy(listed, ({ id }) => bucketOf(id));
    this.#buckets = Uint16Array.from(this.#byBucket.keys()).sort();
  }

  /** Where a range that starts at `from` should end. */
  endOf(from: number): number {
    let count = 0;
    for (const bucket of this.#buckets) {
      if (count >= RANGE_IDS) return bucket;
      if (bucket >= from) count += this.in(bucket).length;
    }
    return LEAF_COUNT;
  }

  /** Those that have records. */
  buckets(from: number, until: number): number[] {
    return [...this.#buckets.filter((bucket) => bucket >= from && bucket < until)];
  }

  in(bucket: number): Listed[] {
    return this.#byBucket.get(bucket) ?? [];
  }

  within(from: number, until: number): Listed[] {
    return this.buckets(from, until).flatMap((bucket) => this.in(bucket));
  }
}
