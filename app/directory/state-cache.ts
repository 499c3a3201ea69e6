import type { Key } from "./kind.ts";

/** About 10 MB if every record is in a scope of its own. */
const ENTRIES_MAX = 20_000;

/**
 * Decoded states of the kinds that every send consults; null stands for "no record". The maps nest
 * so that a look-up builds no string. When full it starts afresh, which keeps a hit free of upkeep.
 */
export class StateCache {
  readonly #kinds = new Map<object, Map<string, Map<string, unknown>>>();
  #additions = 0;

  get(kind: object, key: Key): unknown {
    return this.#kinds.get(kind)?.get(key[0])?.get(key[1]);
  }

  set(kind: object, [scope, name]: Key, state: unknown): void {
    if (++this.#additions > ENTRIES_MAX) {
      this.#kinds.clear();
      this.#additions = 1;
    }
    const scopes = this.#kinds.getOrInsertComputed(kind, () => new Map());
    scopes.getOrInsertComputed(scope, () => new Map()).set(name, state);
  }

  delete(kind: object, [scope, name]: Key): void {
    this.#kinds.get(kind)?.get(scope)?.delete(name);
  }
}
