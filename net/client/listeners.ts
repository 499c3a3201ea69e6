/** Ends a subscription or removes a listener. It may be called any number of times. */
export type Stop = () => void;

/** A listener's exception is thrown again by itself, so that it can't cost others an event. */
export function notify<Value>(listener: ((value: Value) => void) | undefined, value: Value): void {
  try {
    listener?.(value);
  } catch (error) {
    queueMicrotask(() => {
      throw error;
    });
  }
}

export class Listeners<Value> {
  readonly #entries = new Set<{ listener: (value: Value) => void }>();

  add(listener: (value: Value) => void): Stop {
    const entry = { listener };
    this.#entries.add(entry);
    return () => void this.#entries.delete(entry);
  }

  emit(value: Value): void {
    for (const entry of [...this.#entries]) {
      if (this.#entries.has(entry)) notify(entry.listener, value);
    }
  }
}
