import type { Room } from "../../net/ids.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";

export interface RoomWatcher {
  /** Consecutive committed events. Ops rise from call to call, but may skip after `onSkip`. */
  onEvents(events: RoomEvent[]): void;
  /** The room may have gained events that `onEvents` will not bring: read to catch up. */
  onSkip(): void;
}

/** Keeps a watcher's contract when its events come from several copies, which overlap and lag. */
export class InOrder implements RoomWatcher {
  /** The newest op that the watcher has been given. */
  lastOp = 0;

  readonly #watcher: RoomWatcher;
  #maySkip = true;

  constructor(
    readonly room: Room,
    watcher: RoomWatcher,
  ) {
    this.#watcher = watcher;
  }

  onEvents(events: RoomEvent[]): void {
    const seenCount = this.lastOp + 1 - (events[0]?.roomOp ?? 0);
    if (seenCount >= events.length) return;
    if (seenCount < 0 && !this.#maySkip) this.#watcher.onSkip();
    this.lastOp += events.length - seenCount;
    this.#maySkip = false;
    this.#watcher.onEvents(seenCount > 0 ? events.slice(seenCount) : events);
  }

  onSkip(): void {
    this.#maySkip = true;
    this.#watcher.onSkip();
  }
}

/** A node's watchers of one group's rooms. */
export class Watchers {
  /** By room key. */
  readonly all = new Map<string, InOrder>();
  /** Hears of each room that gains or loses its watcher. */
  onChange: ((room: Room) => void) | undefined;

  add(room: Room, watcher: RoomWatcher): () => void {
    const ordered = new InOrder(room, watcher);
    this.all.set(room.key, ordered);
    this.onChange?.(room);
    return () => {
      if (this.all.get(room.key) !== ordered) return;
      this.all.delete(room.key);
      this.onChange?.(room);
    };
  }

  /** With no `vshards`, in every room. */
  skip(vshards?: ReadonlySet<number>): void {
    for (const watcher of [...this.all.values()]) {
      const isStillThere = this.all.get(watcher.room.key) === watcher;
      if (isStillThere && (!vshards || vshards.has(watcher.room.vshard))) watcher.onSkip();
    }
  }
}
