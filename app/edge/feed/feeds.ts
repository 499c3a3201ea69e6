import type { Room } from "../../../net/ids.ts";
import type { Chat, RoomEvent } from "../chat.ts";
import type { Counters } from "../counters.ts";
import { BATCH_MAX_EVENTS, EventBatch } from "./event-batch.ts";

export interface Follower {
  onBatch(batch: EventBatch): void;
  /** The room may have gained events that no batch will bring. */
  onSkip(): void;
}

interface Feed {
  readonly followers: Set<Follower>;
  readonly unwatch: () => void;
}

/** Watches each room that has followers on this node once, and hands its commits to them all. */
export class Feeds {
  readonly #chat: Chat;
  readonly #counters: Counters;
  readonly #feeds = new Map<string, Feed>();

  constructor(chat: Chat, counters: Counters) {
    this.#chat = chat;
    this.#counters = counters;
  }

  follow(room: Room, follower: Follower): void {
    (this.#feeds.get(room.key) ?? this.#open(room)).followers.add(follower);
    this.#counters.subscriptions++;
  }

  unfollow(room: Room, follower: Follower): void {
    const feed = this.#feeds.get(room.key);
    if (!feed?.followers.delete(follower)) return;
    this.#counters.subscriptions--;
    if (feed.followers.size > 0) return;
    this.#feeds.delete(room.key);
    feed.unwatch();
  }

  #open(room: Room): Feed {
    const followers = new Set<Follower>();
    const unwatch = this.#chat.watch(room, {
      onEvents: (events) => fanOut(events, followers),
      onSkip() {
        for (const follower of followers) follower.onSkip();
      },
    });
    const feed = { followers, unwatch };
    this.#feeds.set(room.key, feed);
    return feed;
  }
}

function fanOut(events: RoomEvent[], followers: Set<Follower>): void {
  for (let at = 0; at < events.length; at += BATCH_MAX_EVENTS) {
    const batch = new EventBatch(events.slice(at, at + BATCH_MAX_EVENTS));
    for (const follower of followers) follower.onBatch(batch);
  }
}
