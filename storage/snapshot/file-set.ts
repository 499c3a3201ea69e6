import { equalRanges, readU8 } from "../../net/bytes.ts";
import { VSHARD_COUNT, vshardOf } from "../../net/ids.ts";
import { authorAt, ID_BYTES, MessageHead } from "../../net/message.ts";
import { erasedForm } from "./erasure.ts";
import { compareRooms, readLoggedAtMs, readRoom, readState, type Shard } from "./format.ts";
import { hashId, hashKey } from "./hashing.ts";
import type { History, LoggedEvent, RoomEvent, RoomState, VshardSize } from "./history.ts";
import {
  erasuresBetween,
  findPart,
  mayHoldKey,
  opsWithHash,
  type RoomPart,
  roomsAfter,
} from "./lookup.ts";
import type { SnapshotFile } from "./snapshot-file.ts";

export type { LoggedEvent };

const { at: field } = MessageHead;

/** History as a row of files. A newer file's `first`, erasures and cleared marks bind older ones. */
export class FileSet implements History {
  /** `files` are oldest first, and their ranges follow one another. The list may be replaced. */
  constructor(public files: readonly SnapshotFile[]) {}

  room(bytes: Uint8Array, at: number): RoomState | undefined {
    const id = idAt(bytes, at);
    const [newest] = this.#parts(id);
    return newest && readState(newest.file, newest.room, id);
  }

  /** Rooms in order of vShard and then of id bytes, starting after `afterId`. */
  rooms(afterId: Uint8Array | undefined, limit: number): RoomState[] {
    const from = afterId ? vshardOf(afterId) : 0;
    const states = this.roomsIn(from, afterId, limit);
    for (let vshard = from + 1; vshard < VSHARD_COUNT && states.length < limit; vshard++) {
      states.push(...this.roomsIn(vshard, undefined, limit - states.length));
    }
    return states;
  }

  vshards(): Set<number> {
    return new Set(this.files.values().flatMap((file) => file.contents.shards.keys()));
  }

  roomsIn(vshard: number, afterId: Uint8Array | undefined, limit: number): RoomState[] {
    const cursors = this.#shards(vshard).map(({ file, shard }) => {
      const rest = roomsAfter(file, shard, afterId);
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

  sizeOf(vshard: number): VshardSize {
    const size = { events: 0, bytes: 0 };
    for (const { shard } of this.#shards(vshard)) {
      size.events += shard.keys.count;
      size.bytes += shard.indexEnd - shard.roomsAt;
    }
    return size;
  }

  events(roomId: Uint8Array, fromOp: number, limit: number): RoomEvent[] {
    return this.loggedEvents(roomId, fromOp, limit).map(({ roomOp, message }) => ({
      roomOp,
      message,
    }));
  }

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
    for (let i = files.length - 1, isCleared = false; i >= 0 && !isCleared; i--) {
      const file = files[i] as SnapshotFile;
      const shard = file.contents.shards.get(vshard);
      if (!shard) continue;
      isCleared = shard.isCleared;
      if (!mayHoldKey(file, shard, hash)) continue;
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

  /** The files that count for a vShard, oldest first. */
  #shards(vshard: number): { file: SnapshotFile; shard: Shard }[] {
    const found: { file: SnapshotFile; shard: Shard }[] = [];
    for (const file of this.files) {
      const shard = file.contents.shards.get(vshard);
      if (shard?.isCleared) found.length = 0;
      if (shard) found.push({ file, shard });
    }
    return found;
  }

  /** The room's parts, newest first. */
  *#parts(roomId: Uint8Array): Generator<RoomPart> {
    for (let i = this.files.length - 1; i >= 0; i--) {
      const file = this.files[i] as SnapshotFile;
      const part = findPart(file, roomId);
      if (part) yield part;
      if (file.contents.shards.get(vshardOf(roomId))?.isCleared) return;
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
