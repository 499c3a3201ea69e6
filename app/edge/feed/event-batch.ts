import type { Room } from "../../../net/ids.ts";
import type { RoomEvent } from "../chat.ts";

/** So few that a batch stays under 1 MiB in any format, even as JSON with every byte escaped. */
export const BATCH_MAX_EVENTS = 64;

/** Part of a frame: text for JSON, bytes for the binary protocol. */
export type Piece = string | Uint8Array;

export interface EventFormat {
  events(room: Room, events: readonly RoomEvent[]): Piece;
}

export interface EncodedBatch {
  readonly format: EventFormat;
  /** Events are labelled as their subscriber named the room, which may be by its UUID. */
  readonly roomName: string;
  readonly piece: Piece;
  readonly sizeBytes: number;
}

/** Consecutive events of one room, encoded once for all the subscribers that share a format. */
export class EventBatch {
  readonly events: readonly RoomEvent[];
  readonly firstOp: number;
  readonly lastOp: number;
  readonly #encodings: EncodedBatch[] = [];

  constructor(events: readonly RoomEvent[]) {
    this.events = events;
    this.firstOp = events[0]?.roomOp ?? 0;
    this.lastOp = this.firstOp + events.length - 1;
  }

  /** The part of this batch that is past `roomOp`. */
  after(roomOp: number): EventBatch {
    return roomOp < this.firstOp
      ? this
      : new EventBatch(this.events.slice(roomOp + 1 - this.firstOp));
  }

  encoded(format: EventFormat, room: Room): EncodedBatch {
    for (const known of this.#encodings) {
      if (known.format === format && known.roomName === room.name) return known;
    }
    const piece = format.events(room, this.events);
    const encoding = { format, roomName: room.name, piece, sizeBytes: Buffer.byteLength(piece) };
    this.#encodings.push(encoding);
    return encoding;
  }
}
