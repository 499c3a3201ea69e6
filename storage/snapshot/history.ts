// What the room state machine needs from the part of history that has left memory.
// Every read is synchronous, and throws a `DamageError` rather than give a wrong or partial answer.

/** All that is known of a room apart from its events. */
export interface RoomState {
  readonly id: Uint8Array;
  /** UTF-8; empty if the room has only ever been addressed by id. */
  readonly name: Uint8Array;
  /** The newest op. It may be 0: a room can have attributes before it has events. */
  readonly head: number;
  /** The hash of the event at `head`, kept even when that event has expired. */
  readonly headHash: Uint8Array;
  /** The oldest retained op. It only rises, and is at most `head + 1`. */
  readonly first: number;
  /** At most 255 bytes that storage keeps and does not read. The newest value wins. */
  readonly attributes: Uint8Array;
}

/** What happened to one room between two checkpoints. */
export interface RoomChange {
  /** The room as of the later checkpoint. */
  readonly state: RoomState;
  /** How many events it gained, expired ones included; the last is at `state.head`. */
  readonly count: number;
  /** The compact Message of the `index`th new event, which is good until the next wait. */
  message(index: number): Uint8Array;
  /** When the `index`th new event entered the log. An imported event's own timestamp is older. */
  loggedAtMs(index: number): number;
  /** Ops, old or new, whose bodies were erased, in rising order. */
  readonly erasures: readonly number[];
}

export interface RoomEvent {
  readonly roomOp: number;
  /** A compact Message. */
  readonly message: Uint8Array;
}

export interface LoggedEvent extends RoomEvent {
  readonly loggedAtMs: number;
}

/** What is stored of a vShard, expired events that no merge has dropped yet included. */
export interface VshardSize {
  readonly events: number;
  readonly bytes: number;
}

/**
 * History up to a checkpoint. An id is the 16 bytes at `at` in `bytes`. Expired events are never
 * returned, and erased ones come back in their erased form even while a file still has the body.
 */
export interface History {
  room(bytes: Uint8Array, at: number): RoomState | undefined;
  /** Those that may have rooms. */
  vshards(): Set<number>;
  /** One vShard's rooms in order of id bytes, starting after `afterId`. */
  roomsIn(vshard: number, afterId: Uint8Array | undefined, limit: number): RoomState[];
  sizeOf(vshard: number): VshardSize;
  /** Consecutive events from `fromOp`, which is at least the room's `first`. */
  events(roomId: Uint8Array, fromOp: number, limit: number): RoomEvent[];
  /** Like `events`, with the time at which each entered the log. */
  loggedEvents(roomId: Uint8Array, fromOp: number, limit: number): LoggedEvent[];
  /** The event with the room, author and sequence of the compact Message at `at`. */
  findByKey(bytes: Uint8Array, at: number): RoomEvent | undefined;
  findById(roomId: Uint8Array, bytes: Uint8Array, at: number): RoomEvent | undefined;
  /** Events past `afterOp` whose parent is `parentId`, oldest first. */
  children(roomId: Uint8Array, parentId: Uint8Array, afterOp: number, limit: number): RoomEvent[];
}
