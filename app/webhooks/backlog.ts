// The rooms of one group that owe one endpoint events. Only so many are held in memory: the rest,
// and those that grew while nobody was delivering, are found by a paced scan of all rooms.
import { ChatError } from "../../net/errors.ts";
import { type Room, roomNamed } from "../../net/ids.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { roomsQuery } from "../rooms/queries.ts";
import type { Cursors } from "./cursors.ts";
import { type GrownRoom, grownRoom, roomFilter } from "./endpoint.ts";

export const DUE_ROOMS_MAX = 2000;
const ROOMS_PER_SCAN_STEP = 250;

export interface DueRoom {
  readonly room: Room;
  head: number;
  /** The last op delivered or skipped. */
  cursor: number;
  failures: number;
  retryAtMs: number;
}

export class Backlog {
  readonly #group: RoomGroup;
  readonly #cursors: Cursors;
  /** In the order of their turns. */
  readonly #due = new Map<string, DueRoom>();
  #matches: (room: GrownRoom) => boolean = () => false;
  #scan: { afterId: Uint8Array | undefined; isReading: boolean } | undefined;
  #isScanWanted = false;

  constructor(group: RoomGroup, cursors: Cursors) {
    this.#group = group;
    this.#cursors = cursors;
  }

  /** Events that are known to be owed. */
  get events(): number {
    return this.#due.values().reduce((sum, { head, cursor }) => sum + head - cursor, 0);
  }

  /** Whether there may be more than `events`. */
  get isPartial(): boolean {
    return this.#isScanWanted || this.#scan !== undefined;
  }

  /** Starts afresh, with the rooms that these patterns match. */
  select(patterns: readonly string[] | undefined): void {
    this.#matches = roomFilter(patterns);
    this.#due.clear();
    this.#isScanWanted = true;
  }

  /** Looks through the group's rooms again, for those that have come from another group. */
  rescan(): void {
    this.#isScanWanted = true;
  }

  /** The room has gone to another group, which delivers it from now on. */
  drop({ room: { key } }: DueRoom): void {
    this.#due.delete(key);
  }

  add(grown: GrownRoom): void {
    const { key, name, head, first } = grown;
    const due = this.#due.get(key);
    if (due) due.head = Math.max(due.head, head);
    if (due || !this.#matches(grown)) return;
    const cursor = Math.max(this.#cursors.get(key), first - 1);
    if (cursor >= head) return;
    if (this.#due.size >= DUE_ROOMS_MAX) this.#isScanWanted = true;
    else this.#due.set(key, { room: roomNamed(name), head, cursor, failures: 0, retryAtMs: 0 });
  }

  /** Rooms in the order of their turns. */
  rooms(): Iterable<DueRoom> {
    return this.#due.values();
  }

  /** Sends a room to the back of the line, or drops it if it owes nothing more. */
  endTurn({ room: { key } }: DueRoom): void {
    const due = this.#due.get(key);
    this.#due.delete(key);
    if (due && due.cursor < due.head) this.#due.set(key, due);
  }

  advance({ room: { key } }: DueRoom, op: number): void {
    this.#cursors.set(key, op);
    // It is looked up again because `select` may have replaced it.
    const due = this.#due.get(key);
    if (due) due.cursor = Math.max(due.cursor, op);
  }

  scanStep(): void {
    if (!this.#scan && this.#isScanWanted) {
      this.#scan = { afterId: undefined, isReading: false };
      this.#isScanWanted = false;
    }
    const scan = this.#scan;
    if (!scan || scan.isReading || this.#due.size + ROOMS_PER_SCAN_STEP > DUE_ROOMS_MAX) return;
    scan.isReading = true;
    const args = { afterId: scan.afterId, limit: ROOMS_PER_SCAN_STEP };
    this.#group.read(roomsQuery, args, "stale", (rooms) => {
      scan.isReading = false;
      if (rooms instanceof ChatError) return;
      for (const grown of rooms.map(grownRoom)) if (grown) this.add(grown);
      scan.afterId = rooms.at(-1)?.id;
      if (rooms.length < ROOMS_PER_SCAN_STEP) this.#scan = undefined;
    });
  }
}
