export interface CachedBlock {
  readonly bytes: Uint8Array;
  readonly number: number;
  readonly owner: CachedBlocks;
  /** Set by a reader on each hit. */
  wasUsed: boolean;
}

/** One file's share of the cache, by block number. */
export type CachedBlocks = Map<number, CachedBlock>;

/**
 * Checked and decrypted blocks, shared by every file of a node. It evicts by second chance, which
 * is close to least recently used, and makes a hit cost one store.
 */
export class BlockCache {
  readonly #queue = new Set<CachedBlock>();
  #hand = this.#queue.values();
  #sizeBytes = 0;

  constructor(readonly capacityBytes: number = 32 * 1024 * 1024) {}

  get sizeBytes(): number {
    return this.#sizeBytes;
  }

  /** Makes room for a block. Its memory may be an evicted block's, so never keep a block's bytes. */
  allocate(sizeBytes: number): Uint8Array {
    let spare: Uint8Array | undefined;
    while (this.#queue.size > 0 && this.#sizeBytes + sizeBytes > this.capacityBytes) {
      const block = this.#hand.next().value;
      if (!block) this.#hand = this.#queue.values();
      else if (block.wasUsed) {
        block.wasUsed = false;
        this.#queue.delete(block);
        this.#queue.add(block);
      } else {
        this.#evict(block);
        spare = block.bytes;
      }
    }
    return spare?.length === sizeBytes ? spare : new Uint8Array(sizeBytes);
  }

  keep(owner: CachedBlocks, number: number, bytes: Uint8Array): void {
    const block = { bytes, number, owner, wasUsed: false };
    owner.set(number, block);
    this.#queue.add(block);
    this.#sizeBytes += bytes.length;
  }

  forget(owner: CachedBlocks): void {
    for (const block of owner.values()) this.#evict(block);
    // An idle iterator keeps alive every table that the set has outgrown.
    this.#hand = this.#queue.values();
  }

  #evict(block: CachedBlock): void {
    block.owner.delete(block.number);
    this.#queue.delete(block);
    this.#sizeBytes -= block.bytes.length;
  }
}
