// The reads behind a chat window. They see committed events only, and each does bounded work.
import { z } from "zod";
import { present } from "../../net/assert.ts";
import { flagsOf, hasParent, kindOf } from "../../net/message.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import { contentOf, currentVersion, type FoldedMessage, foldMessage } from "./fold.ts";
import { EMOJI_MAX_BYTES } from "./limits.ts";
import { threadKey } from "./message-notes.ts";
import { Notes } from "./notes.ts";
import { defineQuery, idSchema } from "./queries.ts";
import { RoomView } from "./room-view.ts";
import { searchForm } from "./search-form.ts";

export const MESSAGES_MAX = 200;
/** In UTF-16 units. */
export const SEARCH_MAX_LENGTH = 256;
export const UNREAD_ROOMS_MAX = 1000;

/** One request looks at no more than this, which also keeps its result within a frame. */
const SCAN_MAX_EVENTS = 1000;
const SCAN_MAX_BYTES = 512 * 1024;
const EVENTS_PER_READ = 64;
/** Reading this many events costs less than searching the notes for a count. */
const COUNT_BY_READING_MAX = 24;

export interface MessagePage {
  /** Newest first. There may be fewer than were asked for, or none, and still be a `next`. */
  readonly messages: FoldedMessage[];
  /** The `before` to go on with, or undefined if there is nothing older. */
  readonly next: number | undefined;
  readonly head: number;
}

export interface Unread {
  readonly head: number;
  /** Retained messages past the marker, replies, one's own and deleted ones included. */
  readonly unread: number;
}

/** A page of a room or of a thread, or null if `thread` names no retained message. */
export const messagesQuery = defineQuery({
  name: "messages",
  args: z.object({
    roomId: idSchema,
    limit: z.int().min(1).max(MESSAGES_MAX),
    before: z.int().min(0).optional(),
    /** Only the direct replies to this message. */
    thread: idSchema.optional(),
    /** Only messages whose current text holds this. */
    search: z.string().max(SEARCH_MAX_LENGTH).optional(),
    isRootsOnly: z.boolean().optional(),
    /** Whose reactions are `isMine`. */
    user: z.string().optional(),
  }),
  run(
    { store },
    { roomId, limit, thread, search, isRootsOnly, user, ...args },
  ): MessagePage | null {
    const notes = new Notes(RoomView.committed(store, roomId));
    const { head } = notes.room;
    const before = Math.min(args.before ?? head + 1, head + 1);
    const parent = thread && findMessage(notes.room, thread);
    if (thread && !parent) return null;
    const wanted = search ? searchForm(search) : undefined;
    // A search for nothing but invisible characters would match everything.
    if (wanted === "") return { messages: [], next: undefined, head };

    const messages: FoldedMessage[] = [];
    let [count, sizeBytes, seenOp] = [0, 0, before];
    for (const event of parent ? ofThread(notes, parent, before) : ofRoom(notes.room, before)) {
      if (++count > SCAN_MAX_EVENTS || sizeBytes > SCAN_MAX_BYTES) {
        return { messages, next: seenOp, head };
      }
      if (isMessage(event) && !(isRootsOnly && hasParent(event.message))) {
        const version = currentVersion(notes, event);
        sizeBytes += version.length;
        if (wanted === undefined || searchForm(contentOf(version).text).includes(wanted)) {
          if (messages.length === limit) return { messages, next: seenOp, head };
          const folded = foldMessage(notes, event, user, version);
          sizeBytes += folded.reactions.length * 2 * EMOJI_MAX_BYTES;
          messages.push(folded);
        }
      }
      seenOp = event.roomOp;
    }
    return { messages, next: undefined, head };
  },
});

/** One message, or null if `id` names no retained message. */
export const messageQuery = defineQuery({
  name: "message",
  args: z.object({ roomId: idSchema, id: idSchema, user: z.string().optional() }),
  run({ store }, { roomId, id, user }): FoldedMessage | null {
    const room = RoomView.committed(store, roomId);
    const event = findMessage(room, id);
    return event ? foldMessage(new Notes(room), event, user) : null;
  },
});

/** One answer for each room, in order. A room that does not exist has head 0. */
export const unreadQuery = defineQuery({
  name: "unread",
  args: z.object({
    rooms: z.array(z.object({ roomId: idSchema, readOp: z.int().min(0) })).max(UNREAD_ROOMS_MAX),
  }),
  run: ({ store }, { rooms }): Unread[] =>
    rooms.map(({ roomId, readOp }) => {
      const room = RoomView.committed(store, roomId);
      return { head: room.head, unread: countMessagesPast(room, Math.max(readOp, room.first - 1)) };
    }),
});

function countMessagesPast(room: RoomView, roomOp: number): number {
  const count = room.head - roomOp;
  if (count > COUNT_BY_READING_MAX) return count - new Notes(room).changesPast(roomOp);
  return count > 0 ? room.range(roomOp + 1, count).filter(isMessage).length : 0;
}

function isMessage({ message }: RoomEvent): boolean {
  return kindOf(flagsOf(message)) === "message";
}

function findMessage(room: RoomView, id: Uint8Array): RoomEvent | undefined {
  const event = room.find(id);
  return event && isMessage(event) ? event : undefined;
}

function* ofRoom(room: RoomView, before: number): Generator<RoomEvent> {
  for (let endOp = before; endOp > room.first; endOp -= EVENTS_PER_READ) {
    const fromOp = Math.max(room.first, endOp - EVENTS_PER_READ);
    yield* room.range(fromOp, endOp - fromOp).reverse();
  }
}

/** The replies and their deletes, newest first. */
function* ofThread(notes: Notes, parent: RoomEvent, before: number): Generator<RoomEvent> {
  const key = threadKey(parent);
  const later = notes.firstUnder(key, before - 1);
  let note = later ? notes.at(later.previous) : notes.get(key);
  for (; note; note = notes.at(note.previous)) yield present(notes.room.at(note.roomOp));
}
