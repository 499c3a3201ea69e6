// Gathers what changes in a room for the connections that watch it, and hands it over in batches.
// A room that nobody here watches costs one look-up per change.
import { Listeners } from "../cluster/listeners.ts";

const FLUSH_MS = 250;
const NAMES_PER_UPDATE = 500;
/**
 * Names × watchers for one update. When a whole room reconnects or reads at once, telling everyone
 * of everyone would be quadratic.
 */
export const NAME_DELIVERIES_MAX = 20_000;
/** A large audience gets updates less often, so that no room makes more than this many a second. */
const UPDATES_PER_SECOND = 5000;

/** Every watcher of the room gets the same object, so it can be encoded once. */
export interface RoomUpdate {
  /** With `isPartial`, too many came or went to name them all. `count` is always exact. */
  presence?: { count: number; joined: string[]; left: string[]; isPartial: boolean };
  /** All who are typing now. */
  typing?: string[];
  /** With `isPartial`, more markers have moved than these. */
  reads?: { markers: { user: string; op: number }[]; isPartial: boolean };
}

export interface RoomView {
  presentCount(scope: string): number;
  typists(scope: string): string[];
}

class Audience {
  readonly watchers = new Listeners<[RoomUpdate]>();
  readonly presence = new Changes<boolean>();
  readonly reads = new Changes<number>();
  isTypingChanged = false;
  restUntilMs = 0;

  get namesMax(): number {
    return Math.min(NAMES_PER_UPDATE, Math.ceil(NAME_DELIVERIES_MAX / this.watchers.size));
  }
}

/** The newest value for each user, up to a bound. */
class Changes<Value> {
  readonly #values = new Map<string, Value>();
  #isPartial = false;

  set(user: string, value: Value): void {
    if (this.#values.size < NAMES_PER_UPDATE || this.#values.has(user))
      this.#values.set(user, value);
    else this.#isPartial = true;
  }

  take(limit: number): { entries: [string, Value][]; isPartial: boolean } | undefined {
    if (this.#values.size === 0) return undefined;
    const isPartial = this.#isPartial || this.#values.size > limit;
    const entries = this.#values.entries().take(limit).toArray();
    this.#values.clear();
    this.#isPartial = false;
    return { entries, isPartial };
  }
}

export class Audiences {
  readonly #view: RoomView;
  readonly #audiences = new Map<string, Audience>();
  readonly #changed = new Map<string, Audience>();
  #nowMs = 0;

  constructor(view: RoomView) {
    this.#view = view;
  }

  watch(scope: string, watcher: (update: RoomUpdate) => void): () => void {
    const audience = this.#audiences.getOrInsertComputed(scope, () => new Audience());
    const remove = audience.watchers.add(watcher);
    return () => {
      remove();
      if (audience.watchers.size > 0 || this.#audiences.get(scope) !== audience) return;
      this.#audiences.delete(scope);
      this.#changed.delete(scope);
    };
  }

  notePresence(scope: string, user: string, isPresent: boolean): void {
    this.#touch(scope)?.presence.set(user, isPresent);
  }

  noteRead(scope: string, user: string, op: number): void {
    this.#touch(scope)?.reads.set(user, op);
  }

  noteTyping(scope: string): void {
    const audience = this.#touch(scope);
    if (audience) audience.isTypingChanged = true;
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    for (const [scope, audience] of this.#changed) {
      if (this.#nowMs < audience.restUntilMs) continue;
      this.#changed.delete(scope);
      const restMs = Math.max(FLUSH_MS, (1000 * audience.watchers.size) / UPDATES_PER_SECOND);
      audience.restUntilMs = this.#nowMs + restMs;
      audience.watchers.emit(this.#takeUpdate(scope, audience));
    }
  }

  #touch(scope: string): Audience | undefined {
    const audience = this.#audiences.get(scope);
    if (audience) this.#changed.set(scope, audience);
    return audience;
  }

  #takeUpdate(scope: string, audience: Audience): RoomUpdate {
    const update: RoomUpdate = {};
    const presence = audience.presence.take(audience.namesMax);
    if (presence) {
      const { entries, isPartial } = presence;
      const joined = entries.filter(([, isPresent]) => isPresent).map(([user]) => user);
      const left = entries.filter(([, isPresent]) => !isPresent).map(([user]) => user);
      update.presence = { count: this.#view.presentCount(scope), joined, left, isPartial };
    }
    const reads = audience.reads.take(audience.namesMax);
    if (reads) {
      const markers = reads.entries.map(([user, op]) => ({ user, op }));
      update.reads = { markers, isPartial: reads.isPartial };
    }
    if (audience.isTypingChanged) update.typing = this.#view.typists(scope);
    audience.isTypingChanged = false;
    return update;
  }
}
