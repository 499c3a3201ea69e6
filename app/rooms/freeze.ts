// Hands the part of the tail before a checkpoint to the archive, and lets go of it afterwards.
import { present } from "../../net/assert.ts";
import { vshardOf } from "../../net/ids.ts";
import { authorAt, prevHashAt } from "../../net/message.ts";
import { compareRooms } from "../../storage/snapshot/format.ts";
import type { RoomChange } from "../../storage/snapshot/history.ts";
import type { LiveRoom } from "./live-rooms.ts";
import type { RoomFacts, RoomStore } from "./room-store.ts";

/** A room stays in memory for this many checkpoints after its last use. */
const IDLE_CHECKPOINTS = 3;

interface FrozenRoom extends RoomFacts {
  readonly room: LiveRoom;
  readonly erasures: readonly number[];
}

/** The rooms that changed between two checkpoints, as of the later one. */
export class Freeze implements Iterable<RoomChange> {
  readonly #store: RoomStore;
  readonly #tailEnd: number;
  readonly #rooms: FrozenRoom[];

  constructor(store: RoomStore, changed: readonly LiveRoom[], tailEnd: number) {
    this.#store = store;
    this.#tailEnd = tailEnd;
    this.#rooms = changed.map((room) => {
      const { id, name, head, first, attributes, newErasures = [] } = room;
      room.newErasures = undefined;
      return { room, id, name, head, first, attributes, erasures: newErasures };
    });
  }

  /** Only the oldest freeze may be read. It sorts a vShard at a time, so that it never stalls. */
  *[Symbol.iterator](): Iterator<RoomChange> {
    const vshards = Map.groupBy(this.#rooms, ({ id }) => vshardOf(id));
    for (const [, rooms] of [...vshards].sort(([a], [b]) => a - b)) {
      for (const frozen of rooms.sort((a, b) => compareRooms(a.id, b.id))) {
        yield this.#changeOf(frozen);
      }
    }
  }

  /** Forgets what history now has. `laterCount` freezes are still waiting. */
  release(laterCount: number): void {
    const store = this.#store;
    for (const { room, head, erasures } of this.#rooms) {
      room.events = room.events.slice(head - room.archivedHead);
      room.isNew = false;
      for (const roomOp of erasures) room.erasures?.delete(roomOp);
      if (room.erasures?.size === 0) room.erasures = undefined;
    }
    store.tail.dropBefore(this.#tailEnd);

    const archived = store.checkpoints - laterCount;
    store.stored.onArchived(archived);
    store.live.keepOnly(
      (room) =>
        room.events.length > 0 ||
        room.changedAfter >= archived ||
        room.usedAfter >= store.checkpoints - IDLE_CHECKPOINTS,
    );
  }

  #changeOf({ room, erasures, ...facts }: FrozenRoom): RoomChange {
    const { tail } = this.#store;
    const count = facts.head - room.archivedHead;
    const next =
      room.events[count] === undefined ? undefined : tail.view(present(room.events[count]));
    const headHash = next ? next.subarray(prevHashAt(next), authorAt(next)) : room.stagedHash;
    return {
      // A copy, since the room may be written to while the archive is waiting for the disk.
      state: { ...facts, headHash: new Uint8Array(headHash) },
      count,
      message: (index) => tail.view(room.events[index] as number),
      loggedAtMs: (index) => tail.loggedAtMs(room.events[index] as number),
      erasures: erasures.toSorted((a, b) => a - b),
    };
  }
}
