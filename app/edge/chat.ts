// What the edge needs from the rest of the node. Connections and routes know no more than this.
import type { ChatError } from "../../net/errors.ts";
import type { Author, Room } from "../../net/ids.ts";

/** A checked and permitted send, not yet placed in its room. */
export interface Draft {
  readonly room: Room;
  readonly author: Author;
  /** A UUIDv7 in stored form. */
  readonly id: Uint8Array;
  /** The idempotency key. */
  readonly sequence: bigint;
  readonly parentId: Uint8Array | undefined;
  readonly flags: number;
  /** At most `BODY_MAX_BYTES` of UTF-8. Bytes must stay unchanged until the send is answered. */
  readonly body: string | Uint8Array;
  /** Set by imports; otherwise the primary assigns the time. */
  readonly timestampUs?: number | undefined;
}

/** Where a send stands in its room. For a repeat, these are the first send's values. */
export interface Receipt {
  readonly id: Uint8Array;
  readonly roomOp: number;
  readonly timestampUs: number;
  readonly isRepeat: boolean;
}

export type SendCallback = (outcome: Receipt | ChatError) => void;

export interface RoomEvent {
  readonly roomOp: number;
  /** A compact Message. */
  readonly message: Uint8Array;
}

export interface Page {
  /** Consecutive events, oldest first. A page may be cut short by size; go by `head`. */
  readonly events: RoomEvent[];
  /** The newest op, or 0 for an empty room. */
  readonly head: number;
  /** The oldest retained op; `head + 1` when nothing is retained. */
  readonly first: number;
  /** The name that the room was written under, if it has events and was ever given one. */
  readonly name: string | undefined;
}

/** `fresh` sees every write acknowledged before the read began; `stale` is this node's own copy. */
export type Freshness = "fresh" | "stale";

export interface RoomWatcher {
  /** Consecutive committed events. Ops rise from call to call, but may skip after `onSkip`. */
  onEvents(events: RoomEvent[]): void;
  /** The room may have gained events that `onEvents` will not bring: read to catch up. */
  onSkip(): void;
}

export interface RoomSummary {
  readonly name: string;
  readonly head: number;
  readonly first: number;
}

export interface ClusterStatus {
  readonly node: string;
  readonly groups: {
    readonly id: number;
    readonly view: number;
    readonly primary: string | null;
    readonly commit: number;
    readonly status: string;
  }[];
  readonly nodes: { readonly name: string; readonly role: string; readonly up: boolean }[];
}

export interface Chat {
  /**
   * Stores a draft on a majority, through failovers. Drafts for one room commit in the order of
   * these calls. `done` is called once, and may be called before `send` returns.
   */
  send(draft: Draft, done: SendCallback): void;

  /** Up to `limit` (0 to 1000) events past `after`. Rejects with a `ChatError`. */
  read(room: Room, after: number, limit: number, freshness: Freshness): Promise<Page>;

  /** Follows a room's commits from now on, until the returned function is called. One per room. */
  watch(room: Room, watcher: RoomWatcher): () => void;

  /** A page of the rooms that have events. `next` is the following page's cursor, if any. */
  listRooms(
    cursor: string | undefined,
    limit: number,
    freshness: Freshness,
  ): Promise<{ rooms: RoomSummary[]; next: string | undefined }>;

  status(): ClusterStatus;

  /** Why this node can't serve writes, or undefined if it can. */
  unreadiness(): string | undefined;
}
