// A piece is an `adopt` item for a stretch of a room, then one for the notes that go with it, if the
// room has notes. It is stored whole or not at all, so on a mirror neither is ever ahead of the other.
// A stretch also names the older events that its deletes and erasure notes have erased.
import { concatBytes } from "../../net/bytes.ts";
import { isHiddenRoom, vshardOf } from "../../net/ids.ts";
import { authorAt, flagsOf, isErased, kindOf, parentIdOf, prevHashAt } from "../../net/message.ts";
import { u48 } from "../../storage/snapshot/format.ts";
import type { LoggedEvent, RoomState } from "../../storage/snapshot/history.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { LOGGED_AT_BYTES } from "../rooms/adoption.ts";
import { adoptOrder, packEvents } from "../rooms/handover-writes.ts";
import { erasedOpOf } from "../rooms/message-notes.ts";
import { decodeNote, type Note, Notes, notesIdOf } from "../rooms/notes.ts";
import type { RoomStore } from "../rooms/room-store.ts";
import { RoomView } from "../rooms/room-view.ts";
import { CONTROL_GROUP } from "../routing/groups.ts";
import type { Place } from "./protocol.ts";

/** A piece ends with the event that takes it past this, and so its items stay under 64 KiB. */
const PIECE_BYTES = 48 * 1024;
/** More than any one event has. Further notes at the same op are of uploads and erasures. */
const NOTES_PER_EVENT = 16;
const EVENTS_PER_READ = 64;

/** Reads a room's events in order, from after an op. */
class Stretch {
  readonly afterOp: number;
  readonly taken: LoggedEvent[] = [];
  sizeBytes = 0;

  readonly #store: RoomStore;
  #ahead: LoggedEvent[] = [];

  /** What has expired is withheld. */
  constructor(
    store: RoomStore,
    readonly room: RoomState,
    afterOp: number,
  ) {
    this.#store = store;
    this.afterOp = Math.min(Math.max(afterOp, room.first - 1), room.head);
  }

  get head(): number {
    return this.afterOp + this.taken.length;
  }

  get next(): LoggedEvent | undefined {
    if (this.#ahead.length === 0 && this.head < this.room.head) {
      this.#ahead = this.#store.loggedEvents(this.room, this.head + 1, EVENTS_PER_READ).reverse();
    }
    return this.#ahead.at(-1);
  }

  take(): LoggedEvent | undefined {
    const event = this.next;
    if (!event) return undefined;
    this.#ahead.pop();
    this.taken.push(event);
    this.sizeBytes += LOGGED_AT_BYTES + event.message.length;
    return event;
  }

  item(first: number, erasures: readonly number[]): Uint8Array {
    const { id, name, attributes, headHash } = this.room;
    const oldest = (this.taken[0] ?? this.next)?.message;
    const afterHash = oldest?.subarray(prevHashAt(oldest), authorAt(oldest)) ?? headHash;
    const place = { epoch: 0, attempt: 0, afterOp: this.afterOp, afterHash, first };
    const events = packEvents(this.taken);
    return adoptOrder(id, name, { ...place, attributes, erasures, events }).item;
  }
}

/** Cuts pieces from a replica's committed state, for one answer. Reads may throw a `DamageError`. */
export class PieceCutter {
  readonly pieces: Uint8Array[] = [];

  readonly #store: RoomStore;
  readonly #pieceBytes: number;
  readonly #isControl: boolean;
  #leftBytes: number;

  constructor({ config }: RoomGroup, store: RoomStore, answerBytes: number) {
    this.#store = store;
    this.#pieceBytes = Math.min(PIECE_BYTES, config.batchBytes / 4);
    this.#isControl = config.group === CONTROL_GROUP;
    this.#leftBytes = Math.min(answerBytes, 2 * config.batchBytes);
  }

  get isFull(): boolean {
    return this.#leftBytes <= 0;
  }

  /** Adds what follows `place`, and gives where it stopped if that is short of the room's head. */
  add(place: Place): Place | undefined {
    // A vShard that is being copied in has its rooms and their notes at different points.
    const { state } = this.#store.holdings.committed(vshardOf(place.roomId));
    if (state !== "owned" && state !== "fenced") return undefined;
    let rest: Place | undefined = place;
    while (rest && !this.isFull) rest = this.#cut(rest);
    return rest;
  }

  #cut({ roomId, head, notesHead }: Place): Place | undefined {
    const store = this.#store;
    const events = new Stretch(store, store.stateOf(roomId), head);
    const ofNotes = isHiddenRoom(roomId) ? undefined : store.stateOf(notesIdOf(roomId));
    const notes = ofNotes?.head ? new Stretch(store, ofNotes, notesHead) : undefined;
    const erasures: number[] = [];
    const sizeBytes = (): number =>
      events.sizeBytes + (notes?.sizeBytes ?? 0) + erasures.length * u48.sizeBytes;
    const dueNote = (): Note | undefined => {
      const note = decodeNote(notes?.next);
      return note && note.roomOp <= events.head ? note : undefined;
    };

    while (sizeBytes() < this.#pieceBytes && (dueNote() || events.take())) {
      for (let count = 0, note = dueNote(); note && count < NOTES_PER_EVENT; count++) {
        notes?.take();
        erasures.push(...this.#erasedBy(note, events));
        note = dueNote();
      }
    }

    const isWhole = events.head === events.room.head && notes?.head === notes?.room.head;
    // The directory trims records that it has logged again, so the trim waits for the new copies.
    // One that the piece must jump over can't wait, and the mirror marks its directory as partial.
    const mayTrim = isWhole || !this.#isControl || events.afterOp > head;
    const items = [events.item(mayTrim ? events.room.first : 1, erasures)];
    if (notes) items.push(notes.item(notes.room.first, []));
    const piece = concatBytes(items);
    this.pieces.push(piece);
    this.#leftBytes -= piece.length;
    return isWhole ? undefined : { roomId, head: events.head, notesHead: notes?.head ?? 0 };
  }

  /** Those within the piece count too: the mirror may have had them before they were erased. */
  #erasedBy(note: Note, events: Stretch): number[] {
    const about = events.taken[note.roomOp - events.afterOp - 1]?.message;
    const isDelete = note.isChange && about !== undefined && kindOf(flagsOf(about)) === "delete";
    const erasedOp = erasedOpOf(note);
    if (!isDelete && erasedOp === undefined) return [];

    const room = RoomView.committed(this.#store, events.room.id);
    const ops = [isDelete ? room.find(parentIdOf(about))?.roomOp : erasedOp];
    const notes = new Notes(room);
    for (let edit = notes.at(note.previous); edit; edit = notes.at(edit.previous)) {
      ops.push(edit.roomOp);
    }
    return ops.filter((op): op is number => {
      const event = op === undefined ? undefined : room.at(op);
      return event !== undefined && isErased(event.message);
    });
  }
}
