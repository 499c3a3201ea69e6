// One of the tail's look-ups: a hash table of event numbers in typed arrays.

/** The events that an index is over. */
export interface EventRange {
  readonly start: number;
  readonly end: number;
}

/**
 * Chains run newest first, so dropping old events needs no work. Events are added only when a
 * look-up needs them: a backup never looks for a key, and few sends look for an id.
 */
export class TailIndex {
  readonly #events: EventRange;
  readonly #hashOf: (event: number) => number | undefined;
  #buckets = new Float64Array(0);
  #older = new Float64Array(0);
  #hashes = new Uint32Array(0);
  #mask = -1;
  /** The first event that has not been added. */
  #end = 0;

  /** `hashOf` gives undefined for an event that the index leaves out. */
  constructor(events: EventRange, hashOf: (event: number) => number | undefined) {
    this.#events = events;
    this.#hashOf = hashOf;
  }

  /** The newest event with this hash, or the next older than `before`; 0 if there is none. */
  find(hash: number, before: number): number {
    const { start, end } = this.#events;
    if (this.#end < end) this.#catchUp();
    if (start === end) return 0;
    const links = before === 0 ? this.#buckets : this.#older;
    let event = links[(before === 0 ? hash : before) & this.#mask] as number;
    while (event >= start && this.#hashes[event & this.#mask] !== hash) {
      event = this.#older[event & this.#mask] as number;
    }
    return event >= start ? event : 0;
  }

  /** Call it before the newest event is taken back. */
  forget(event: number): void {
    if (event >= this.#end) return;
    this.#end = event;
    const hash = this.#hashOf(event);
    if (hash !== undefined) {
      this.#buckets[hash & this.#mask] = this.#older[event & this.#mask] as number;
    }
  }

  #catchUp(): void {
    const { start, end } = this.#events;
    if (end - start > this.#mask) this.#grow(end - start);
    const mask = this.#mask;
    for (let event = Math.max(start, this.#end); event < end; event++) {
      const hash = this.#hashOf(event);
      if (hash === undefined) continue;
      this.#hashes[event & mask] = hash;
      this.#older[event & mask] = this.#buckets[hash & mask] as number;
      this.#buckets[hash & mask] = event;
    }
    this.#end = end;
  }

  #grow(count: number): void {
    const capacity = 2 ** (32 - Math.clz32(count));
    this.#mask = capacity - 1;
    this.#buckets = new Float64Array(capacity);
    this.#older = new Float64Array(capacity);
    this.#hashes = new Uint32Array(capacity);
    this.#end = 0;
  }
}
