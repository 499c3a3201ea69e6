// A summary of a set of ids whose size does not depend on the set. A leaf is the XOR of the ids that
// start with its number, so the same step adds an id and takes it out, in any order.
import { blake3 } from "@noble/hashes/blake3.js";
import { equalRanges } from "../../net/bytes.ts";
import { HASH_BYTES } from "../../net/message.ts";
import type { Steps } from "../migration/steps.ts";
import type { Pace } from "./pace.ts";

/** Inner nodes in the tree, and leaves under each. */
export const FAN_OUT = 256;
export const LEAF_COUNT = FAN_OUT * FAN_OUT;
/** The children of one node, end to end. */
export const LEVEL_BYTES = FAN_OUT * HASH_BYTES;

const NO_LEAVES = new Uint8Array(LEVEL_BYTES);
const EMPTY_INNER = blake3(NO_LEAVES);
const LEVEL_UNITS = 32;

/** The number of the leaf that the id at `at` belongs to. */
export function bucketOf(ids: Uint8Array, at = 0): number {
  return ((ids[at] as number) << 8) | (ids[at + 1] as number);
}

export function xorInto(target: Uint8Array, at: number, bytes: Uint8Array): void {
  for (let index = 0; index < bytes.length; index++) {
    target[at + index] = (target[at + index] as number) ^ (bytes[index] as number);
  }
}

/** The places at which two lists of equally long items differ. */
export function differences(a: Uint8Array, b: Uint8Array, itemBytes = HASH_BYTES): number[] {
  const places: number[] = [];
  for (let at = 0; at < a.length; at += itemBytes) {
    if (!equalRanges(a, at, b, at, itemBytes)) places.push(at / itemBytes);
  }
  return places;
}

/** It can't tell whether it holds an id, so each tree has one writer that knows. */
export class MerkleTree {
  count = 0;
  /** As of the last `rehash`. */
  readonly inner = new Uint8Array(LEVEL_BYTES);

  /** By inner node, and made when first needed. */
  readonly #leaves = new Map<number, Uint8Array>();
  readonly #changed = new Set<number>();
  #root: Uint8Array | undefined;

  constructor() {
    for (let at = 0; at < LEVEL_BYTES; at += HASH_BYTES) this.inner.set(EMPTY_INNER, at);
  }

  add(id: Uint8Array): void {
    this.count++;
    this.#toggle(id);
  }

  remove(id: Uint8Array): void {
    this.count--;
    this.#toggle(id);
  }

  leavesOf(index: number): Uint8Array {
    return this.#leaves.get(index) ?? NO_LEAVES;
  }

  /** Hashes what has changed, and gives the root. */
  *rehash(pace: Pace): Steps<Uint8Array> {
    for (const index of this.#changed) {
      this.#changed.delete(index);
      this.inner.set(blake3(this.leavesOf(index)), index * HASH_BYTES);
      yield* pace.spend(LEVEL_UNITS);
    }
    this.#root ??= blake3(this.inner);
    return this.#root;
  }

  #toggle(id: Uint8Array): void {
    const index = id[0] as number;
    const leaves = this.#leaves.getOrInsertComputed(index, () => new Uint8Array(LEVEL_BYTES));
    xorInto(leaves, (id[1] as number) * HASH_BYTES, id);
    this.#changed.add(index);
    this.#root = undefined;
  }
}
