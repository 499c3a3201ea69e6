import { equalRanges, readU8 } from "../../net/bytes.ts";
import { vshardOf } from "../../net/ids.ts";
import { authorAt, ID_BYTES, MessageHead } from "../../net/message.ts";
import { erasedForm } from "./erasure.ts";
import { compareRooms, readLoggedAtMs, readRoom, readState } from "./format.ts";
import { hashId, hashKey } from "./hashing.ts";
import type { History, RoomEvent, RoomState } from "./history.ts";
import {
  erasuresBetween,
  findPart,
  mayHoldKey,
  opsWithHash,
  type RoomPart,
  roomsAfter,
} from "./lookup.ts";
import type { SnapshotFile } from "./snapshot-file.ts";

export interface LoggedEvent extends RoomEvent {
  readonly loggedAtMs: number;
}

const { at: field } = MessageHead;

/** History as a row of files. What a newer file says of `first` and erasures binds older ones. */
export class FileSet implements History {
  /** `files` are oldest first, and their ranges follow one another. The list may be replaced. */
  constructor(public files: readonly SnapshotFile[]) {}

  room(bytes: Uint8Array, at: number): RoomState | undefined {
    const id = idAt(bytes, at);
    const [newest] = this.#parts(id);
    return newest && readState(newest.file, newest.room, id);
  }

  rooms(afterId: Uint8Array | undefined, limit: number): RoomState[] {
    const cursors = this.files.map((file) => {
      const rest = roomsAfter(file, afterId);
      return { file, rest, next: rest.next().value };
    });
    const states: RoomState[] = [];
    while (states.length < limit) {
      let least: { file: SnapshotFile; id: Uint8Array; entryAt: number } | undefined;
      for (const { file, next } of cursors) {
        if (next && (!least || compareRooms(next.id, least.id) <= 0)) least = { file, ...next };
      }
      if (!least) break;
      const { file, id, entryAt } = least;
      states.push(readState(file, readRoom(file, file, entryAt), id));
      for (const cursor of cursors) {
        if (cursor.next && compareRooms(cursor.next.id, id) === 0) {
          cursor.next = cursor.rest.next().value;
        }
      }
    }
    return states;
  }

  events(roomId: Uint8Array, fromOp: number, limit: number): RoomEvent[] {
    return this.loggedEvents(roomId, fromOp, limit).map(({ roomOp, message }) => ({
      roomOp,
      message,
    }));
  }

  /** Like `events`, with the time at which each entered the log. */
  loggedEvents(roomId: Uint8Array, fromOp: number, limit: number): LoggedEvent[] {
    const parts = this.#partsFrom(roomId, fromOp);
    const startOp = Math.max(1, fromOp, parts[0]?.room.first ?? 0);
    const lastOp = startOp + limit - 1;
    const erased = new Set(parts.flatMap((part) => erasuresBetween(part, startOp, lastOp)));
    const events: LoggedEvent[] = [];
    for (const { file, room } of parts.reverse()) {
      const untilOp = Math.min(lastOp, room.head);
      for (let roomOp = Math.max(startOp, room.firstStored); roomOp <= untilOp; roomOp++) {
        const stored = file.message(room, roomOp);
        const message = erased.has(roomOp) ? erasedForm(stored) : stored;
        events.push({ roomOp, message, loggedAtMs: readLoggedAtMs(file, room, roomOp) });
      }
    }
    return events;
  }

  findByKey(bytes: Uint8Array, at: number): RoomEvent | undefined {
    const { files } = this;
    const newest = files.at(-1);
    if (!newest) return undefined;
    const roomAt = at + field.roomId;
    const vshard = vshardOf(bytes, roomAt);
    const hash = hashKey(hashId(newest.contents.seed, bytes, roomAt), bytes, at);
    // Nearly every key is new, and gets no further than the filters.
    for (let i = files.length - 1; i >= 0; i--) {
      const file = files[i] as SnapshotFile;
      if (!mayHoldKey(file, vshard, hash)) continue;
      const roomId = idAt(bytes, roomAt);
      const part = findPart(file, roomId);
      if (!part) continue;
      for (const op of opsWithHash(part, "keys", hash, part.room.head, -1)) {
        if (sameKey(file.message(part.room, op), bytes, at)) return this.#event(roomId, op);
      }
    }
    return undefined;
  }

  findById(roomId: Uint8Array, bytes: Uint8Array, at: number): RoomEvent | undefined {
    for (const part of this.#parts(roomId)) {
      const hash = hashId(hashId(part.file.contents.seed, roomId, 0), bytes, at);
      for (const op of opsWithHash(part, "ids", hash, part.room.head, -1)) {
        const message = part.file.message(part.room, op);
        if (equalRanges(message, field.id, bytes, at, ID_BYTES)) return this.#event(roomId, op);
      }
    }
    return undefined;
  }

  children(roomId: Uint8Array, parentId: Uint8Array, afterOp: number, limit: number): RoomEvent[] {
    const parts = this.#partsFrom(roomId, afterOp + 1);
    const fromOp = Math.max(afterOp + 1, parts[0]?.room.first ?? 0);
    const events: RoomEvent[] = [];
    for (const part of parts.reverse()) {
      const hash = hashId(hashId(part.file.contents.seed, roomId, 0), parentId, 0);
      for (const roomOp of opsWithHash(part, "parents", hash, fromOp, 1)) {
        if (events.length >= limit) return events;
        const stored = part.file.message(part.room, roomOp);
        if (!equalRanges(stored, field.parentId, parentId, 0, ID_BYTES)) continue;
        const isErased = parts.some((other) => erasuresBetween(other, roomOp, roomOp).length > 0);
        events.push({ roomOp, message: isErased ? erasedForm(stored) : stored });
      }
    }
    return events;
  }

  /** The file in whose range the event was logged, even if it has since expired. */
  fileOf(roomId: Uint8Array, roomOp: number): SnapshotFile | undefined {
    const part = this.#partsFrom(roomId, roomOp).at(-1);
    return part && part.room.base < roomOp && roomOp <= part.room.head ? part.file : undefined;
  }

  /** The event as it is now, or undefined if it has expired. */
  #event(roomId: Uint8Array, roomOp: number): RoomEvent | undefined {
    const [event] = this.events(roomId, roomOp, 1);
    return event?.roomOp === roomOp ? event : undefined;
  }

  /** The room's parts, newest first. */
  *#parts(roomId: Uint8Array): Generator<RoomPart> {
    for (let i = this.files.length - 1; i >= 0; i--) {
      const part = findPart(this.files[i] as SnapshotFile, roomId);
      if (part) yield part;
    }
  }

  /** The room's parts, newest first, back to the one that reaches `roomOp`. */
  #partsFrom(roomId: Uint8Array, roomOp: number): RoomPart[] {
    const parts: RoomPart[] = [];
    for (const part of this.#parts(roomId)) {
      parts.push(part);
      if (part.room.base < roomOp) break;
    }
    return parts;
  }
}

/** A copy, also when `bytes` is a Buffer, whose `slice` gives a view. */
function idAt(bytes: Uint8Array, at: number): Uint8Array {
  return new Uint8Array(bytes.subarray(at, at + ID_BYTES));
}

/** The author's text decides, since two users may share an author id. */
function sameKey(stored: Uint8Array, bytes: Uint8Array, at: number): boolean {
  const author = authorAt(stored);
  return (
    equalRanges(stored, field.sequence, bytes, at + field.sequence, 8) &&
    equalRanges(stored, author, bytes, authorAt(bytes, at), 1 + readU8(stored, author))
  );
}
