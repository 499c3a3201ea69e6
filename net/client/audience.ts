// A room's live state, kept up from the server's changes, and those who watch it.
import type { TigerChatError } from "./error.ts";
import { notify } from "./listeners.ts";
import type { Presence, ReadMarker } from "./types.ts";

const NAMES_MAX = 500;

export interface WatchOptions {
  /** All who are in the room: at first, after each change, and after a reconnect. */
  readonly onPresence?: (presence: Presence) => void;
  /** All who are typing, the user included, at the same times. */
  readonly onTyping?: (users: readonly string[]) => void;
  /** Markers that have risen. With `partial`, others have too: see `Room.readMarkers`. */
  readonly onRead?: (change: { markers: readonly ReadMarker[]; partial: boolean }) => void;
  /** The watch has ended. Without this, the client's error listeners hear of it. */
  readonly onError?: (error: TigerChatError) => void;
}

export interface LiveState {
  readonly presence?: { count: number; users: string[] };
  readonly typing?: string[];
}

export type LiveItem =
  | { type: "presence"; count: number; joined: string[]; left: string[]; partial: boolean }
  | { type: "typing"; users: string[] }
  | { type: "read"; markers: ReadMarker[]; partial: boolean };

export class Audience {
  readonly #watchers = new Set<WatchOptions>();
  #users = new Set<string>();
  #isPartial = false;

  get isEmpty(): boolean {
    return this.#watchers.size === 0;
  }

  /** Gives a function that removes the watcher, and says whether it was still there. */
  add(options: WatchOptions): () => boolean {
    const watcher = { ...options };
    this.#watchers.add(watcher);
    return () => this.#watchers.delete(watcher);
  }

  /** Removes the watchers, and gives them. */
  clear(): WatchOptions[] {
    const watchers = [...this.#watchers];
    this.#watchers.clear();
    return watchers;
  }

  onOpened({ presence, typing = [] }: LiveState): void {
    if (!presence) return;
    this.#users = new Set(presence.users);
    this.#isPartial = false;
    this.#showPresence(presence.count);
    this.onItem({ type: "typing", users: typing });
  }

  onItem(item: LiveItem): void {
    if (item.type === "presence") {
      for (const user of item.left) this.#users.delete(user);
      for (const user of item.joined) if (this.#users.size < NAMES_MAX) this.#users.add(user);
      this.#isPartial ||= item.partial;
      this.#showPresence(item.count);
    }
    for (const { onTyping, onRead } of this.#watchers) {
      if (item.type === "typing") notify(onTyping, item.users);
      else if (item.type === "read") notify(onRead, item);
    }
  }

  #showPresence(count: number): void {
    const users = [...this.#users];
    const partial = this.#isPartial || users.length !== count;
    for (const { onPresence } of this.#watchers) notify(onPresence, { count, users, partial });
  }
}
