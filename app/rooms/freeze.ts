// What changes between two checkpoints, for the archive. No step of it visits every room at once:
// there may be a hundred thousand, and the event loop has heartbeats to send.
import { authorAt, prevHashAt } from "../../net/message.ts";
import type { RoomChange } from "../../storage/snapshot/history.ts";
import { LiveRoom } from "./live-rooms.ts";
import type { Tail } from "./tail.ts";

type Settings = Pick<LiveRoom, "name" | "first" | "attributes">;

const NO_ERASURES: readonly number[] = [];
const PREFETCH_EVENTS = 32;

/** It gathers rooms until `close`, and then gives them as they were at that moment. */
export class Freeze implements Iterable<RoomChange> {
  roomCount = 0;

  readonly #tail: Tail;
  readonly #byVshard: (LiveRoom[] | undefined)[] = [];
  readonly #erasures = new Map<LiveRoom, number[]>();
  /** Of the rooms in which they have changed since `close`. */
  readonly #settings = new Map<LiveRoom, Settings>();
  #tailEnd = 0;

  /** `period` is the number of checkpoints before it. */
  constructor(
    tail: Tail,
    readonly period: number,
  ) {
    this.#tail = tail;
  }

  add(room: LiveRoom): void {
    if (room.changedAfter === this.period) return;
    room.changedAfter = this.period;
    this.roomCount++;
    const rooms = this.#byVshard[room.vshard];
    if (rooms) rooms.push(room);
    else this.#byVshard[room.vshard] = [room];
  }

  erase(room: LiveRoom, roomOp: number): void {
    if (room.erasures?.has(roomOp)) return;
    room.erasures ??= new Set();
    room.erasures.add(roomOp);
    this.#erasures.getOrInsertComputed(room, () => []).push(roomOp);
  }

  /** The period ends where the tail's event `tailEnd` begins. */
  close(tailEnd: number): void {
    this.#tailEnd = tailEnd;
  }

  /** After `close`: a room is about to change, other than by gaining events. */
  preserve(room: LiveRoom): void {
    const { name, first, attributes, changedAfter } = room;
    if (changedAfter >= this.period) this.#settings.getOrInsert(room, { name, first, attributes });
  }

  /** Only the oldest freeze may be read. */
  *[Symbol.iterator](): Iterator<RoomChange> {
    for (const rooms of this.#byVshard) {
      for (const room of rooms?.sort(LiveRoom.compare) ?? []) {
        if (room.voidAfter > this.period) yield this.#changeOf(room);
      }
    }
  }

  /** Forgets what history now has. */
  release(): void {
    for (const [room, erasures] of this.#erasures) {
      for (const roomOp of erasures) room.erasures?.delete(roomOp);
      if (room.erasures?.size === 0) room.erasures = undefined;
    }
    this.#tail.dropBefore(this.#tailEnd);
  }

  #changeOf(room: LiveRoom): RoomChange {
    const tail = this.#tail;
    const { id, events, archivedHead } = room;
    const { name, first, attributes } = this.#settings.get(room) ?? room;
    const count = events.findLastIndex((event) => event < this.#tailEnd) + 1;
    const later = events[count];
    const next = later === undefined ? undefined : tail.view(later);
    // A copy, since the room may be written to while the archive is waiting for the disk.
    const headHash = next ? next.slice(prevHashAt(next), authorAt(next)) : room.stagedHash;
    return {
      state: { id, name, head: archivedHead + count, headHash, first, attributes },
      count,
      message(index) {
        if (index % PREFETCH_EVENTS === 0) {
          tail.prefetch(events, index, Math.min(index + PREFETCH_EVENTS, count));
        }
        return tail.view(events[index] as number);
      },
      loggedAtMs: (index) => tail.loggedAtMs(events[index] as number),
      erasures: this.#erasures.get(room)?.toSorted((a, b) => a - b) ?? NO_ERASURES,
    };
  }
}
