import type { Room } from "../../net/ids.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { ReadMarkers } from "../directory/read-markers.ts";
import { Audiences, type RoomUpdate } from "./audiences.ts";
import { Connections } from "./connections.ts";
import { Presence } from "./presence.ts";
import { ONLINE, PresenceSet, seatOf } from "./presence-set.ts";
import { Typing } from "./typing.ts";

type RoomRef = Pick<Room, "key">;

export interface Attendance {
  readonly count: number;
  /** Up to the limit, those who have been there longest first. */
  readonly users: string[];
}

/**
 * What is true only for now, across all nodes and in memory alone. It checks no permissions, and a
 * connection pays only for the calls that it makes.
 */
export class Live {
  readonly connections: Connections;

  readonly #present: PresenceSet;
  readonly #presence: Presence;
  readonly #typing: Typing;
  readonly #audiences: Audiences;

  constructor(cluster: Cluster, markers: Pick<ReadMarkers, "onChange">) {
    const audiences = new Audiences({
      presentCount: (scope) => this.#present.count(scope),
      typists: (scope) => this.#typing.users(scope),
    });
    this.#audiences = audiences;
    this.#present = new PresenceSet((...change) => audiences.notePresence(...change));
    this.#presence = new Presence(cluster, this.#present);
    this.#typing = new Typing(cluster, (roomKey) => audiences.noteTyping(roomKey));
    this.connections = new Connections(cluster);
    markers.onChange(({ roomKey, user, op }) => audiences.noteRead(roomKey, user, op));
  }

  /** The user is online until the returned function is called. */
  appear(user: string): () => void {
    return this.#sit(ONLINE, user);
  }

  /** The user is present in the room until the returned function is called. */
  enter(room: RoomRef, user: string): () => void {
    return this.#sit(room.key, user);
  }

  isOnline(user: string): boolean {
    return this.#present.has(ONLINE, user);
  }

  online(limit: number): Attendance {
    return this.presentIn({ key: ONLINE }, limit);
  }

  presentIn({ key }: RoomRef, limit: number): Attendance {
    return { count: this.#present.count(key), users: this.#present.users(key, limit) };
  }

  /** It may be called for every key pressed. */
  setTyping(room: RoomRef, user: string, isTyping: boolean): void {
    this.#typing.set(room.key, user, isTyping);
  }

  typingIn(room: RoomRef): string[] {
    return this.#typing.users(room.key);
  }

  /**
   * Hears of presence, typing and read markers, in batches, until the returned function is called.
   * An update may repeat what `presentIn` has already shown. Each watch needs its own function.
   */
  watch(room: RoomRef, watcher: (update: RoomUpdate) => void): () => void {
    return this.#audiences.watch(room.key, watcher);
  }

  /** Hears of users going on and offline anywhere. */
  watchOnline(watcher: (update: RoomUpdate) => void): () => void {
    return this.#audiences.watch(ONLINE, watcher);
  }

  tick(elapsedMs: number): void {
    this.#presence.tick(elapsedMs);
    this.#typing.tick(elapsedMs);
    this.#audiences.tick(elapsedMs);
  }

  /** Past the node's bound on seats, the user goes unseen rather than unserved. */
  #sit(scope: string, user: string): () => void {
    const seat = seatOf(scope, user);
    let isHeld = this.#presence.take(seat);
    return () => {
      if (isHeld) this.#presence.release(seat);
      isHeld = false;
    };
  }
}
