// What the edge needs from the rest of the node. Connections and routes know no more than this.
import type { ChatError } from "../../net/errors.ts";
import type { Room } from "../../net/ids.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import type { Freshness, RoomWatcher } from "../group/room-group.ts";
import type { Retention } from "../rooms/items.ts";
import type { Unread } from "../rooms/message-queries.ts";
import type { Page, Query } from "../rooms/queries.ts";
import type { Draft, Receipt } from "../rooms/writes.ts";
import type { SyncStatus } from "./sync-status.ts";

export type { Draft, Freshness, Page, Receipt, Retention, RoomEvent, RoomWatcher };

export type SendCallback = (outcome: Receipt | ChatError) => void;

export interface RoomSummary {
  readonly name: string;
  readonly head: number;
  readonly first: number;
}

/** How far a user has read in a room. */
export interface ReadPlace {
  readonly room: Room;
  readonly readOp: number;
}

export interface RoomRetention {
  readonly ofCluster: Retention;
  /** Undefined if the room follows the cluster. */
  readonly ofRoom: Retention | undefined;
}

export interface ClusterStatus {
  readonly node: string;
  readonly groups: {
    readonly id: number;
    readonly view: number;
    readonly primary: string | null;
    readonly commit: number;
    readonly status: string;
    readonly nodes: string[];
  }[];
  readonly nodes: { readonly name: string; readonly role: string; readonly up: boolean }[];
  /** Of the keys that sign this cluster's backups. */
  readonly fingerprint: string;
  /** Of this node's files. Key 0 stands for files in the clear. */
  readonly encryption: { readonly current_key: number; readonly keys_in_use: number[] } | null;
  readonly sync: SyncStatus;
}

export interface Chat {
  /**
   * Stores a draft on a majority, through failovers. Drafts for one room commit in the order of
   * these calls. `done` is called once, and may be called before `send` returns. When a draft has
   * waited too long, the later ones of its `lane` fail with it.
   */
  send(draft: Draft, done: SendCallback, lane?: object): void;

  /** Up to `limit` (0 to 1000) events past `after`. Rejects with a `ChatError`. */
  read(room: Room, after: number, limit: number, freshness: Freshness): Promise<Page>;

  /**
   * A read for a subscriber. It is fresh, since a copy that lags may still have text that has been
   * deleted; only a mirror that can't reach the cluster answers from what it has.
   */
  readFeed(room: Room, after: number, limit: number): Promise<Page>;

  /** Runs a query where the room is kept. It does not check `args`. Rejects with a `ChatError`. */
  ask<Args, Result>(
    room: Room,
    query: Query<Args, Result>,
    args: Args,
    freshness: Freshness,
  ): Promise<Result>;

  /** One answer for each place, in order. */
  unread(places: readonly ReadPlace[], freshness: Freshness): Promise<Unread[]>;

  /** Whether this node hears from a primary of the room's group, so that its copy may be growing. */
  hasPrimary(room: Room): boolean;

  /** Follows a room's commits from now on, until the returned function is called. One per room. */
  watch(room: Room, watcher: RoomWatcher): () => void;

  /** A page of the rooms that have events. `next` is the following page's cursor, if any. */
  listRooms(
    cursor: string | undefined,
    limit: number,
    freshness: Freshness,
  ): Promise<{ rooms: RoomSummary[]; next: string | undefined }>;

  /** The policy of rooms that have none of their own. */
  retention(): Promise<Retention>;
  setRetention(policy: Retention): Promise<void>;

  roomRetention(room: Room): Promise<RoomRetention>;
  /** With no `policy`, the room follows the cluster's. */
  setRoomRetention(room: Room, policy: Retention | undefined): Promise<void>;

  /** Drops one event's body. Rejects with `not_found` unless the event is retained. */
  erase(room: Room, roomOp: number): Promise<void>;

  status(): Promise<ClusterStatus>;

  nodeName(id: number): string;

  /** Why this node can't serve writes, or undefined if it can. */
  unreadiness(): string | undefined;
}
