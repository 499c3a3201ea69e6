// A room's index. Beside each reply, edit, delete, reaction or attachment, the primary logs notes of
// what now holds in a hidden room. A note's id is its key and the newest under a key wins, so a count
// costs one look-up however many events went into it. Plain messages need no note.
import { present } from "../../net/assert.ts";
import { concatBytes, fromUtf8, readU64, toUtf8 } from "../../net/bytes.ts";
import { formatUuid, hiddenRoom, isHiddenRoom, NO_ID, parseUuid, vshardOf } from "../../net/ids.ts";
import { bool, layout, u64 } from "../../net/layout.ts";
import { bodyOf, ID_BYTES, MessageHead, timestampUsOf } from "../../net/message.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import { addOwnEvent, type EntryDraft } from "./entry-draft.ts";
import type { RoomFacts } from "./room-store.ts";
import type { RoomView } from "./room-view.ts";

const LABEL = toUtf8("notes/");
export const NOTES_NAME_BYTES = formatUuid(NO_ID).length;
const CACHED_IDS_MAX = 16_384;

/** The start of a note's body. Its value follows. */
export const NoteHeader = layout("a note", {
  /** An earlier note under the same key, or 0. */
  previous: u64,
  /** How many earlier notes have `isChange`. */
  changesBefore: u64,
  /** Set on one note for each event that is not a message. */
  isChange: bool,
});

export interface Note {
  readonly key: Uint8Array;
  readonly noteOp: number;
  /** The room's head when it was written: the op of the event that it is about, if any. */
  readonly roomOp: number;
  readonly timestampUs: number;
  readonly previous: number;
  readonly changesBefore: number;
  readonly isChange: boolean;
  readonly value: Uint8Array;
}

export interface NewNote {
  readonly key: Uint8Array;
  readonly value: Uint8Array;
  readonly previous?: Note | undefined;
  readonly isChange?: boolean;
  /** Lets `firstUnder` find it. */
  readonly isListed?: boolean;
}

/** Only the last of `parts` may vary in length. */
export function noteKey(kind: number, ...parts: Uint8Array[]): Uint8Array {
  const digest = new Uint8Array(32);
  Bun.SHA256.hash(concatBytes([Uint8Array.of(kind), ...parts]), digest);
  return digest.subarray(0, ID_BYTES);
}

const notesIds = new Map<string, Uint8Array>();

/** Making one takes some 20 µs, which would be half the cost of an unread count. */
export function notesIdOf(roomId: Uint8Array): Uint8Array {
  if (notesIds.size > CACHED_IDS_MAX) notesIds.clear();
  return notesIds.getOrInsertComputed(
    roomId.toHex(),
    () => hiddenRoom(concatBytes([LABEL, roomId]), vshardOf(roomId)).id,
  );
}

/** The id of the room that these are the notes of, if they are. It is spelt out as their name. */
export function subjectOf(
  room: Pick<RoomFacts, "id" | "name"> | undefined,
): Uint8Array | undefined {
  return room && isHiddenRoom(room.id) ? parseUuid(fromUtf8(room.name)) : undefined;
}

export class Notes {
  readonly room: RoomView;
  readonly hidden: RoomView;

  constructor(room: RoomView) {
    this.room = room;
    this.hidden = room.other(notesIdOf(room.id));
  }

  get(key: Uint8Array): Note | undefined {
    return decodeNote(this.hidden.find(key));
  }

  at(noteOp: number): Note | undefined {
    return decodeNote(this.hidden.at(noteOp));
  }

  get last(): Note | undefined {
    return this.at(this.hidden.head);
  }

  /** The oldest listed note under `key` that is about an op past `roomOp`. */
  firstUnder(key: Uint8Array, roomOp: number): Note | undefined {
    const start = this.firstPast(roomOp);
    return start && decodeNote(this.hidden.firstChildAfter(key, start.noteOp - 1));
  }

  /** The oldest note that is about an op past `roomOp`. */
  firstPast(roomOp: number, last = this.last): Note | undefined {
    if (!last || last.roomOp <= roomOp) return undefined;
    let high = last;
    let low = { noteOp: this.hidden.first - 1, roomOp: this.room.first - 1 };
    // Notes are spread about evenly, so guessing takes a few reads. Halving bounds the worst case.
    for (let step = 1; high.noteOp - low.noteOp > 1; step++) {
      const share = step % 4 === 0 ? 0.5 : (roomOp + 0.5 - low.roomOp) / (high.roomOp - low.roomOp);
      const guess = low.noteOp + Math.round(share * (high.noteOp - low.noteOp));
      const note = this.#retained(Math.min(Math.max(guess || 0, low.noteOp + 1), high.noteOp - 1));
      if (note.roomOp > roomOp) high = note;
      else low = note;
    }
    return high;
  }

  /** The op of the oldest note that `isKept`, which must then hold for all later ones. */
  firstKept(isKept: (note: Note) => boolean): number {
    let [low, high] = [this.hidden.first, this.hidden.head + 1];
    while (low < high) {
      const middle = Math.floor((low + high) / 2);
      if (isKept(this.#retained(middle))) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  /** How many of the room's events past `roomOp` are not messages. */
  changesPast(roomOp: number): number {
    const { last } = this;
    const first = last && this.firstPast(roomOp, last);
    return first ? changesThrough(last) - first.changesBefore : 0;
  }

  /** On staged notes only. */
  put(entry: EntryDraft, { key, value, previous, isChange = false, isListed }: NewNote): void {
    const changesBefore = changesThrough(this.last);
    const fields = {
      id: key,
      parentId: isListed ? key : NO_ID,
      sequence: BigInt(this.room.head),
      flags: 0,
      body: NoteHeader.encode({ previous: previous?.noteOp ?? 0, changesBefore, isChange }, value),
    };
    addOwnEvent(entry, this.hidden.id, fields, () => toUtf8(formatUuid(this.room.id)));
  }

  #retained(noteOp: number): Note {
    return present(this.at(noteOp), "a note between the first and the last");
  }
}

function changesThrough(note: Note | undefined): number {
  return note ? note.changesBefore + Number(note.isChange) : 0;
}

export function decodeNote(event: RoomEvent | undefined): Note | undefined {
  if (!event) return undefined;
  const { message } = event;
  const body = bodyOf(message);
  const { previous, changesBefore, isChange } = NoteHeader.decode(body);
  return {
    key: message.subarray(MessageHead.at.id, MessageHead.at.id + ID_BYTES),
    noteOp: event.roomOp,
    roomOp: readU64(message, MessageHead.at.sequence),
    timestampUs: timestampUsOf(message),
    previous,
    changesBefore,
    isChange,
    value: body.subarray(NoteHeader.sizeBytes),
  };
}
