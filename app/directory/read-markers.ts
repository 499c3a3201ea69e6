import { ChatError } from "../../net/errors.ts";
import type { Room } from "../../net/ids.ts";
import { defineCounter } from "./kind.ts";
import type { Done } from "./log.ts";
import type { PageOptions } from "./members.ts";
import type { Records } from "./records.ts";

/** Markers share a commit, and one that moves many times in this long is written once. */
const FLUSH_MS = 100;
const WAITING_MAX = 20_000;

/** By user and room key: the last op read. */
const READ_MARKER = defineCounter("read", { log: "progress" });

export interface ReadMarker {
  readonly roomKey: string;
  readonly user: string;
  readonly op: number;
}

/** How far each user has read in each room. A marker only rises. */
export class ReadMarkers {
  readonly #records: Records;
  readonly #unwritten = new Map<string, { marker: ReadMarker; waiters: Done[] }>();
  #waiting = 0;
  #restMs = 0;

  constructor(records: Records) {
    this.#records = records;
  }

  /** 0 if the user has read nothing. */
  get(room: Pick<Room, "key">, user: string): number {
    return this.#records.state(READ_MARKER, [user, room.key]) ?? 0;
  }

  /** By room key. */
  ofUser(user: string): Map<string, number> {
    const states = this.#records.states(READ_MARKER, { scope: user });
    return new Map(states.map(([[, roomKey], op]) => [roomKey, op]));
  }

  /** In order of user. */
  ofRoom({ key: roomKey }: Pick<Room, "key">, page: PageOptions = {}): ReadMarker[] {
    const states = this.#records.states(READ_MARKER, { name: roomKey, ...page });
    return states.map(([[user], op]) => ({ roomKey, user, op }));
  }

  /** The caller keeps `op` within the room's head: a marker can't be lowered again. */
  raise(room: Pick<Room, "key">, user: string, op: number, done: Done): void {
    if (!Number.isSafeInteger(op) || op < 0) {
      done(new ChatError("invalid", "op must be a whole number, 0 or more"));
    } else if (op <= this.get(room, user)) done();
    else if (this.#waiting >= WAITING_MAX) {
      done(new ChatError("unavailable", `${WAITING_MAX} read markers are waiting already`, 1000));
    } else this.#enqueue({ roomKey: room.key, user, op }, done);
  }

  onChange(listener: (marker: ReadMarker) => void): () => void {
    return this.#records.onChange(READ_MARKER, ([user, roomKey], op) => {
      if (op !== undefined) listener({ roomKey, user, op });
    });
  }

  tick(elapsedMs: number): void {
    this.#restMs -= elapsedMs;
    if (this.#restMs > 0 || this.#unwritten.size === 0) return;
    this.#restMs = FLUSH_MS;
    const batch = [...this.#unwritten.values()];
    this.#unwritten.clear();
    for (const { marker, waiters } of batch) {
      this.#records.merge(READ_MARKER, [marker.user, marker.roomKey], marker.op, (error) => {
        this.#waiting -= waiters.length;
        for (const done of waiters) done(error);
      });
    }
  }

  #enqueue(marker: ReadMarker, done: Done): void {
    const entry = this.#unwritten.getOrInsert(marker.roomKey + marker.user, {
      marker,
      waiters: [],
    });
    if (marker.op > entry.marker.op) entry.marker = marker;
    entry.waiters.push(done);
    this.#waiting++;
  }
}
