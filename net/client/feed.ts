// One room's events. A connection has one cursor for a room, so it is held at the lowest of the
// subscribers' own cursors, and each subscriber takes only the op that is next for it.
import { Audience, type LiveState, type WatchOptions } from "./audience.ts";
import type { Connection } from "./connection.ts";
import { TigerChatError } from "./error.ts";
import { notify, type Stop } from "./listeners.ts";
import type { ChatEvent, Truncation } from "./types.ts";

export interface EventListeners {
  /** Gets each event once, in order, whatever fails over. */
  readonly onEvent: (event: ChatEvent) => void;
  readonly onTruncated?: (truncation: Truncation) => void;
  /** No more events will come. Without this, the client's error listeners hear of it. */
  readonly onError?: (error: TigerChatError) => void;
}

export interface SubscribeOptions extends EventListeners {
  /** The last op that is not wanted: 0 for all history, or a saved `cursor`. The default is now. */
  readonly after?: number | undefined;
}

export interface Subscription {
  /** The last op delivered or passed over. Without `after`, it is undefined until `ready`. */
  readonly cursor: number | undefined;
  /** True once the server has accepted it, or false if it ended first. It never rejects. */
  readonly ready: Promise<boolean>;
  readonly stop: Stop;
}

/** Where a room stood when the server began to send its events. */
interface Opening extends LiveState {
  readonly head: number;
  readonly first: number;
}

/** The server follows a room, and sends its events past `after`. */
export interface Joined extends Opening {
  readonly after: number;
}

interface Subscriber {
  readonly options: SubscribeOptions;
  /** Its events come by `follow`, so it needs no `subscribe` of its own. */
  readonly isFollower: boolean;
  settle?: (isAccepted: boolean) => void;
  cursor: number | undefined;
}

export function checkCursor(cursor: number | undefined): void {
  if (cursor !== undefined && !(Number.isSafeInteger(cursor) && cursor >= 0)) {
    throw new TigerChatError("invalid", `the cursor ${cursor} is not a whole number from 0`);
  }
}

export class Feed {
  /** That of the newest `subscribe`, under which the server would end it. */
  ref: number | undefined;
  readonly audience = new Audience();

  readonly #connection: Connection;
  readonly #room: string;
  readonly #onIdle: () => void;
  readonly #subscribers = new Set<Subscriber>();
  #isSyncDue = false;
  /** A follower is behind the connection's cursor, which only `subscribe` moves back. */
  #mustRewind = false;

  constructor(connection: Connection, room: string, onIdle: () => void) {
    this.#connection = connection;
    this.#room = room;
    this.#onIdle = onIdle;
  }

  get #isWanted(): boolean {
    return !this.audience.isEmpty || [...this.#subscribers].some((each) => !each.isFollower);
  }

  /** `joined` and `cursor` are for a follower, whose subscription is made anew on each connection. */
  subscribe(options: SubscribeOptions, joined?: Joined, cursor = options.after): Subscription {
    const subscriber: Subscriber = { options, cursor, isFollower: !!joined };
    const ready = new Promise<boolean>((settle) => {
      subscriber.settle = settle;
    });
    this.#subscribers.add(subscriber);
    if (joined) {
      this.#open(subscriber, joined);
      this.#mustRewind ||= (subscriber.cursor ?? 0) < joined.after;
    }
    this.syncSoon();
    return {
      get cursor() {
        return subscriber.cursor;
      },
      ready,
      stop: () => this.#remove(subscriber),
    };
  }

  watch(options: WatchOptions): Stop {
    const remove = this.audience.add(options);
    this.syncSoon();
    return () => {
      if (remove() && this.audience.isEmpty) this.syncSoon();
    };
  }

  /** Waits for the end of this turn, so that a remount costs one request and not three. */
  syncSoon(): void {
    if (this.#isSyncDue) return;
    this.#isSyncDue = true;
    queueMicrotask(() => {
      this.#isSyncDue = false;
      this.#sync();
    });
  }

  onEvent(event: ChatEvent): void {
    for (const subscriber of this.#subscribers) {
      if (subscriber.cursor !== event.op - 1) continue;
      subscriber.cursor = event.op;
      notify(subscriber.options.onEvent, event);
    }
  }

  onEnded(error: TigerChatError): void {
    // `not_found`: events expired ahead of a slow reader. The next answer says which.
    if (error.code === "not_found") this.syncSoon();
    else if (error.code === "unavailable") this.#connection.failOver(error);
    else {
      this.#mustRewind = false;
      for (const watcher of this.audience.clear()) this.#report(watcher, error);
      for (const subscriber of [...this.#subscribers]) this.#fail(subscriber, error);
      if (this.ref !== undefined) this.syncSoon();
    }
  }

  /** Brings the server in line with the subscribers. A second `subscribe` replaces the first. */
  #sync(): void {
    const connection = this.#connection;
    const [room, asking] = [this.#room, [...this.#subscribers]];
    if (connection.ending) {
      this.ref = undefined;
      this.onEnded(connection.ending);
    } else if (this.#isWanted || this.#mustRewind) {
      const cursors = asking.flatMap(({ cursor }) => cursor ?? []);
      const after = cursors.length > 0 ? Math.min(...cursors) : undefined;
      const item = { type: "subscribe", room, after, live: !this.audience.isEmpty };
      this.#mustRewind = false;
      const ref = connection.request<Opening>(item, (answer) => {
        if (answer instanceof TigerChatError) {
          if (ref === this.ref) this.onEnded(answer);
          return;
        }
        for (const subscriber of asking) this.#open(subscriber, answer);
        this.audience.onOpened(answer);
        if ((after ?? 0) > answer.head || !this.#isWanted) this.syncSoon();
      });
      this.ref = ref;
    } else {
      if (this.ref !== undefined) connection.request({ type: "unsubscribe", room });
      this.ref = undefined;
      if (asking.length === 0) this.#onIdle();
    }
  }

  #open(subscriber: Subscriber, { head, first }: Opening): void {
    if (!this.#subscribers.has(subscriber)) return;
    const cursor = subscriber.cursor ?? head;
    // Events can overtake the answer, so only the application's own cursor is doubted.
    if (cursor > head && cursor === subscriber.options.after) {
      const problem = `the cursor ${cursor} is past the newest op of ${this.#room}, ${head}`;
      this.#fail(subscriber, new TigerChatError("invalid", problem));
      return;
    }
    subscriber.cursor = Math.max(cursor, first - 1);
    subscriber.settle?.(true);
    if (cursor < first - 1) {
      notify(subscriber.options.onTruncated, { room: this.#room, from: cursor + 1, to: first - 1 });
    }
  }

  #fail(subscriber: Subscriber, error: TigerChatError): void {
    this.#remove(subscriber);
    this.#report(subscriber.options, error);
  }

  #report({ onError }: Pick<EventListeners, "onError">, error: TigerChatError): void {
    if (error.code === "closed") return;
    if (onError) notify(onError, error);
    else if (error !== this.#connection.ending) this.#connection.errors.emit(error);
  }

  #remove(subscriber: Subscriber): void {
    subscriber.settle?.(false);
    if (this.#subscribers.delete(subscriber) && !this.#isWanted) this.syncSoon();
  }
}
