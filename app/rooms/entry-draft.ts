// The entry that the primary is filling. Each item is staged as it is written, so the next decision
// sees it.
import { concatBytes, copyRange, NO_BYTES, writeU64 } from "../../net/bytes.ts";
import { u64 } from "../../net/layout.ts";
import { encodeMessage, HASH_BYTES, type Message, prevHashAt } from "../../net/message.ts";
import { encodeItem, ItemHeader, ItemType, payloadAt } from "./items.ts";
import type { LiveRoom } from "./live-rooms.ts";
import type { RoomStore } from "./room-store.ts";

export interface EntryDraft {
  readonly store: RoomStore;
  readonly bytes: Uint8Array;
  /** Where the next item goes. */
  end: number;
  readonly timestampUs: number;
  readonly isMirror: boolean;
  /** A request has asked for this entry to end in a checkpoint. */
  isCheckpoint: boolean;
  /** Stages the item that has just been written at `at`. */
  stage(at: number): void;
  /** The log op after which the file that holds this event starts. */
  fileStartOf(room: LiveRoom, roomOp: number): number;
}

/** Copies an item into the entry, and gives where. */
export function copyItem(entry: EntryDraft, source: Uint8Array, at: number, end: number): number {
  const itemAt = entry.end;
  entry.bytes.set(source.subarray(at, end), itemAt);
  entry.end += end - at;
  return itemAt;
}

export function addItem(entry: EntryDraft, item: Uint8Array): void {
  entry.stage(copyItem(entry, item, 0, item.length));
}

/** Stages the event item at `itemAt` as the room's next, and gives its op. */
export function chainEvent(entry: EntryDraft, room: LiveRoom, itemAt: number): number {
  const { bytes } = entry;
  const roomOp = room.stagedHead + 1;
  writeU64(bytes, itemAt + ItemHeader.at.value, roomOp);
  copyRange(bytes, prevHashAt(bytes, payloadAt(itemAt)), room.bytes, 0, HASH_BYTES);
  entry.stage(itemAt);
  return roomOp;
}

/** Adds an event of the primary's own, which has no author, to a hidden room. */
export function addOwnEvent(
  entry: EntryDraft,
  roomId: Uint8Array,
  fields: Pick<Message, "id" | "parentId" | "sequence" | "flags" | "body">,
  nameOf?: () => Uint8Array,
): void {
  const room = entry.store.open(roomId, 0);
  const message = encodeMessage({
    ...fields,
    roomId,
    authorId: 0n,
    author: "",
    timestampUs: entry.timestampUs,
    prevHash: room.stagedHash,
  });
  const value = room.stagedHead + 1;
  const name = !room.isNamed && nameOf ? nameOf() : NO_BYTES;
  const sizes = { nameBytes: name.length, payloadBytes: message.length };
  const header = { type: ItemType.event, ...sizes, value };
  addItem(entry, ItemHeader.encode(header, concatBytes([message, name])));
}

export function addErasure(entry: EntryDraft, room: LiveRoom, roomOp: number): void {
  addItem(entry, encodeItem(ItemType.erase, room.id, roomOp, fileStart(entry, room, roomOp)));
}

/** Lets all that the room has so far expire. A purge then rewrites only the files that hold it. */
export function addClearance(entry: EntryDraft, room: LiveRoom): void {
  const detail = fileStart(entry, room, room.first);
  addItem(entry, encodeItem(ItemType.trim, room.id, room.stagedHead + 1, detail));
}

function fileStart(entry: EntryDraft, room: LiveRoom, roomOp: number): Uint8Array {
  const detail = new Uint8Array(u64.sizeBytes);
  u64.write(detail, 0, entry.fileStartOf(room, roomOp));
  return detail;
}
