// Hands the server's items to their rooms' feeds, and keeps the followers' rooms up to date.
import type { LiveItem } from "./audience.ts";
import { type Connection, errorOf, type Item } from "./connection.ts";
import { TigerChatError } from "./error.ts";
import { checkCursor, type EventListeners, Feed, type Joined, type Subscription } from "./feed.ts";
import { notify, type Stop } from "./listeners.ts";
import type { ChatEvent } from "./types.ts";

export interface FollowOptions extends EventListeners {
  /** Saved `cursors`, by room. A room with none starts from now. */
  readonly cursors?: Readonly<Record<string, number>> | undefined;
  /** Called for each room at first, and for each that the user is added to. */
  readonly onJoined?: (room: string) => void;
  readonly onLeft?: (room: string) => void;
}

export interface Following {
  /** The last op delivered in each room. */
  readonly cursors: Record<string, number>;
  /** True once the rooms that the user is in now are followed, or false if it ended first. */
  readonly ready: Promise<boolean>;
  readonly stop: Stop;
}

interface Follower {
  readonly options: FollowOptions;
  /** Until the server names a room, there is only its saved cursor. */
  readonly rooms: Map<string, Partial<Subscription>>;
  settle?: (isAccepted: boolean) => void;
}

export class Feeds {
  readonly #connection: Connection;
  readonly #feeds = new Map<string, Feed>();
  readonly #followers = new Set<Follower>();
  #followRef: number | undefined;

  constructor(connection: Connection) {
    this.#connection = connection;
    connection.items.add((item) => this.#onItem(item));
    connection.statuses.add(() => {
      this.#followRef = undefined;
      this.#sync();
      for (const feed of this.#feeds.values()) {
        feed.ref = undefined;
        feed.syncSoon();
      }
    });
  }

  /** It is forgotten when nobody uses it, so don't keep it. */
  of(room: string): Feed {
    const forget = (): unknown => this.#feeds.get(room) === feed && this.#feeds.delete(room);
    const feed: Feed = this.#feeds.get(room) ?? new Feed(this.#connection, room, forget);
    this.#feeds.set(room, feed);
    return feed;
  }

  follow(options: FollowOptions): Following {
    const follower: Follower = { options, rooms: new Map() };
    for (const [room, cursor] of Object.entries(options.cursors ?? {})) {
      checkCursor(cursor);
      follower.rooms.set(room.normalize(), { cursor });
    }
    const ready = new Promise<boolean>((settle) => {
      follower.settle = settle;
    });
    this.#followers.add(follower);
    this.#sync();
    return {
      get cursors() {
        return cursorsOf([follower]);
      },
      ready,
      stop: () => {
        if (this.#remove(follower) && this.#followers.size === 0) this.#sync();
      },
    };
  }

  #sync(): void {
    const connection = this.#connection;
    const asking = [...this.#followers];
    if (this.#followRef !== undefined) connection.request({ type: "unfollow" });
    this.#followRef = undefined;
    if (connection.ending) for (const follower of asking) this.#remove(follower);
    else if (asking.length > 0) {
      const ref = connection.request({ type: "follow", cursors: cursorsOf(asking) }, (answer) => {
        if (answer instanceof TigerChatError) this.#onRefusal(answer);
        else for (const follower of asking) follower.settle?.(true);
      });
      this.#followRef = ref;
    }
  }

  #onItem(item: Item): void {
    const { type, room = "", ref } = item;
    const feed = this.#feeds.get(room);
    const error = errorOf(item);
    if (type === "event") feed?.onEvent(item as ChatEvent);
    else if (type === "joined") this.#onJoined(room, item as Item & Joined);
    else if (type === "left") this.#onLeft(room);
    else if (!error) feed?.audience.onItem(item as LiveItem);
    else if (feed && ref === feed.ref) feed.onEnded(error);
    else if (ref === this.#followRef) this.#onRefusal(error, item.room);
    else if (!ref) this.#connection.errors.emit(error);
  }

  #onJoined(room: string, joined: Joined): void {
    for (const { options, rooms } of this.#followers) {
      const earlier = rooms.get(room);
      earlier?.stop?.();
      const after = earlier?.stop ? undefined : earlier?.cursor;
      rooms.set(room, this.of(room).subscribe({ ...options, after }, joined, earlier?.cursor));
      if (!earlier?.stop) notify(options.onJoined, room);
    }
  }

  #onLeft(room: string): void {
    for (const { options, rooms } of this.#followers) {
      rooms.get(room)?.stop?.();
      if (rooms.delete(room)) notify(options.onLeft, room);
    }
  }

  /** With `room`, only that room is no longer followed. */
  #onRefusal(error: TigerChatError, room?: string): void {
    if (error.code === "not_found") this.#sync();
    else if (error.code === "unavailable") this.#connection.failOver(error);
    else {
      for (const follower of [...this.#followers]) {
        if (room === undefined) this.#remove(follower);
        notify(follower.options.onError ?? ((each) => this.#connection.errors.emit(each)), error);
      }
    }
  }

  #remove(follower: Follower): boolean {
    follower.settle?.(false);
    for (const subscription of follower.rooms.values()) subscription.stop?.();
    return this.#followers.delete(follower);
  }
}

/** The lowest for each room. */
function cursorsOf(followers: readonly Follower[]): Record<string, number> {
  const cursors = new Map<string, number>();
  for (const [room, { cursor = 0 }] of followers.flatMap(({ rooms }) => [...rooms])) {
    cursors.set(room, Math.min(cursor, cursors.get(room) ?? cursor));
  }
  return Object.fromEntries(cursors);
}
