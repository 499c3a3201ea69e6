// The primary's decision on each item of a request. What it accepts is copied into the entry.
import { copyRange, equalBytes, equalRanges, writeU8, writeU64 } from "../../net/bytes.ts";
import {
  bodyOf,
  Flag,
  flagsOf,
  HASH_BYTES,
  hasParent,
  ID_BYTES,
  isErased,
  MessageHead,
  prevHashAt,
  timestampUsOf,
} from "../../net/message.ts";
import {
  ItemHeader,
  ItemType,
  itemEnd,
  itemType,
  itemValue,
  payloadAt,
  payloadEnd,
} from "./items.ts";
import type { LiveRoom } from "./live-rooms.ts";
import type { RoomStore } from "./room-store.ts";
import { Outcome, Verdict } from "./writes.ts";

const { at: field } = MessageHead;

export interface EntryDraft {
  readonly store: RoomStore;
  readonly bytes: Uint8Array;
  /** Where the next item goes. */
  end: number;
  readonly timestampUs: number;
  /** A request has asked for this entry to end in a checkpoint. */
  isCheckpoint: boolean;
  /** Stages the item that has just been written at `at`. */
  stage(at: number): void;
  /** The log op after which the file that holds this event starts. */
  fileStartOf(room: LiveRoom, roomOp: number): number;
}

/** Decides every item of `request`, and gives their outcomes. */
export function decideRequest(entry: EntryDraft, request: Uint8Array): Uint8Array {
  let count = 0;
  for (let at = 0; at < request.length; at = itemEnd(request, at)) count++;
  const outcomes = new Uint8Array(count * Outcome.sizeBytes);

  let outcomeAt = 0;
  for (let at = 0; at < request.length; at = itemEnd(request, at)) {
    const type = itemType(request, at);
    const verdict =
      type === ItemType.event || type === ItemType.eventWithId
        ? decideEvent(entry, request, at, outcomes, outcomeAt)
        : decideOrder(entry, request, at);
    writeU8(outcomes, outcomeAt + Outcome.at.verdict, verdict);
    outcomeAt += Outcome.sizeBytes;
  }
  return outcomes;
}

/** Copies an item into the entry, and gives where. */
export function copyItem(entry: EntryDraft, source: Uint8Array, at: number, end: number): number {
  const itemAt = entry.end;
  entry.bytes.set(source.subarray(at, end), itemAt);
  entry.end += end - at;
  return itemAt;
}

function decideEvent(
  entry: EntryDraft,
  request: Uint8Array,
  itemAt: number,
  outcomes: Uint8Array,
  outcomeAt: number,
): number {
  const { store, bytes } = entry;
  const at = payloadAt(itemAt);
  const room = store.open(request, at);

  const earlier = store.findByKey(room, request, at);
  if (earlier) {
    if (!isSameContent(earlier.message, request, at)) return Verdict.keyConflict;
    writeU64(outcomes, outcomeAt + Outcome.at.roomOp, earlier.roomOp);
    writeU64(outcomes, outcomeAt + Outcome.at.timestampUs, timestampUsOf(earlier.message));
    copyRange(outcomes, outcomeAt + Outcome.at.id, earlier.message, field.id, ID_BYTES);
    return Verdict.repeat;
  }
  const isIdChosen = itemType(request, itemAt) === ItemType.eventWithId;
  if (isIdChosen && store.findById(room, request, at + field.id)) return Verdict.idTaken;
  if (hasParent(request, at) && !store.findById(room, request, at + field.parentId)) {
    return Verdict.noParent;
  }

  // The name goes into the log only until the room has it.
  const isNamed = room.name.length > 0;
  const end = isNamed ? payloadEnd(request, itemAt) : itemEnd(request, itemAt);
  const copyAt = copyItem(entry, request, itemAt, end);
  const messageAt = payloadAt(copyAt);
  const roomOp = room.stagedHead + 1;
  const timestampUs = timestampUsOf(request, at) || entry.timestampUs;
  writeU8(bytes, copyAt + ItemHeader.at.type, ItemType.event);
  if (isNamed) writeU8(bytes, copyAt + ItemHeader.at.nameBytes, 0);
  writeU64(bytes, copyAt + ItemHeader.at.value, roomOp);
  writeU64(bytes, messageAt + field.timestampUs, timestampUs);
  copyRange(bytes, prevHashAt(bytes, messageAt), room.stagedHash, 0, HASH_BYTES);
  entry.stage(copyAt);

  writeU64(outcomes, outcomeAt + Outcome.at.roomOp, roomOp);
  writeU64(outcomes, outcomeAt + Outcome.at.timestampUs, timestampUs);
  return Verdict.stored;
}

function decideOrder(entry: EntryDraft, request: Uint8Array, itemAt: number): number {
  const end = itemEnd(request, itemAt);
  const type = itemType(request, itemAt);
  if (type !== ItemType.erase) {
    if (type === ItemType.checkpoint) entry.isCheckpoint = true;
    else entry.stage(copyItem(entry, request, itemAt, end));
    return Verdict.stored;
  }

  const room = entry.store.open(request, payloadAt(itemAt));
  const roomOp = itemValue(request, itemAt);
  if (roomOp < room.first || roomOp > room.stagedHead) return Verdict.noEvent;
  const fileStart = entry.fileStartOf(room, roomOp);
  const copyAt = copyItem(entry, request, itemAt, end);
  writeU64(entry.bytes, payloadAt(copyAt) + ID_BYTES, fileStart);
  entry.stage(copyAt);
  return Verdict.stored;
}

/** An erased body can't be compared, and is taken to be the same. */
function isSameContent(earlier: Uint8Array, bytes: Uint8Array, at: number): boolean {
  return (
    (flagsOf(earlier) & ~Flag.erased) === (flagsOf(bytes, at) & ~Flag.erased) &&
    equalRanges(earlier, field.parentId, bytes, at + field.parentId, ID_BYTES) &&
    (isErased(earlier) || equalBytes(bodyOf(earlier), bodyOf(bytes, at)))
  );
}
