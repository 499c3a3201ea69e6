// A decision may add notes and erasures to its entry. A request pays for the most that it could add
// by carrying that many zeros, so an entry is never larger than the requests and chores behind it.
import { concatBytes, readU8, writeU8, writeU16 } from "../../net/bytes.ts";
import { DecodeError } from "../../net/errors.ts";
import { isHiddenRoom } from "../../net/ids.ts";
import { bigU64, u64 } from "../../net/layout.ts";
import {
  Flag,
  flagsOf,
  hasParent,
  ID_BYTES,
  kindOf,
  MESSAGE_MIN_BYTES,
} from "../../net/message.ts";
import { ATTACHMENTS_MAX } from "../../net/rich-body.ts";
import { Manifest, Seal } from "./blob-notes.ts";
import { Grant, ItemHeader, ItemType, isEventType, itemEnd, itemType, payloadAt } from "./items.ts";
import { CLAIMS_MAX, EDITS_MAX, EMOJI_MAX, EMOJI_MAX_BYTES } from "./limits.ts";
import { Erasure, Reaction, Revision, TallyLine, Thread } from "./message-notes.ts";
import { NOTES_NAME_BYTES, NoteHeader } from "./notes.ts";

const OWN_EVENT_BYTES = ItemHeader.sizeBytes + MESSAGE_MIN_BYTES;
const NOTE_BYTES = OWN_EVENT_BYTES + NoteHeader.sizeBytes + NOTES_NAME_BYTES;
/** Also the size of a trim that names its file. */
const ERASURE_BYTES = ItemHeader.sizeBytes + ID_BYTES + u64.sizeBytes;
const THREAD_BYTES = NOTE_BYTES + Thread.sizeBytes;
const REVISION_BYTES = NOTE_BYTES + Revision.sizeBytes;
const MANIFEST_BYTES = NOTE_BYTES + Manifest.sizeBytes + CLAIMS_MAX * bigU64.sizeBytes;
const REACTION_BYTES =
  2 * NOTE_BYTES + Reaction.sizeBytes + EMOJI_MAX * (TallyLine.sizeBytes + EMOJI_MAX_BYTES);
const UPLOAD_ORDER_BYTES = MANIFEST_BYTES + OWN_EVENT_BYTES + Seal.sizeBytes + ERASURE_BYTES;
const ERASE_ORDER_BYTES = NOTE_BYTES + Erasure.sizeBytes;

const KIND_BYTES = {
  message: THREAD_BYTES,
  edit: REVISION_BYTES,
  delete: (1 + EDITS_MAX) * ERASURE_BYTES + REVISION_BYTES + THREAD_BYTES,
  react: REACTION_BYTES,
  unreact: REACTION_BYTES,
} as const;

/** The most that an event adds to its entry beyond itself. `roomId` may go on past the id. */
export function eventGrowthBytes(
  roomId: Uint8Array,
  flags: number,
  hasTarget: boolean,
  isErased: boolean,
): number {
  if (isHiddenRoom(roomId)) return 0;
  return (
    (hasTarget ? KIND_BYTES[kindOf(flags)] : 0) +
    (flags & Flag.rich ? (ATTACHMENTS_MAX + 1) * MANIFEST_BYTES : 0) +
    (isErased ? ERASURE_BYTES : 0)
  );
}

/** Writes an item of `sizeBytes` in all, or nothing for 0, into zeros. Gives its end. */
export function writePadding(target: Uint8Array, at: number, sizeBytes: number): number {
  if (sizeBytes === 0) return at;
  writeU8(target, at + ItemHeader.at.type, ItemType.padding);
  writeU16(target, at + ItemHeader.at.payloadBytes, sizeBytes - ItemHeader.sizeBytes);
  return at + sizeBytes;
}

/** An order, with its padding. */
export function padOrder(item: Uint8Array): Uint8Array {
  const sizeBytes = growthBytesAt(item, 0);
  const padded = concatBytes([item, new Uint8Array(sizeBytes)]);
  writePadding(padded, item.length, sizeBytes);
  return padded;
}

/** Throws a `DecodeError` unless each of these well-formed items has the padding that it needs. */
export function checkPadding(request: Uint8Array): void {
  for (let at = 0; at < request.length; ) {
    const neededBytes = growthBytesAt(request, at);
    at = itemEnd(request, at);
    if (neededBytes === 0) continue;
    const isPadded = at < request.length && itemType(request, at) === ItemType.padding;
    if (!isPadded || itemEnd(request, at) - at < neededBytes) {
      throw new DecodeError("an item lacks its padding");
    }
  }
}

function growthBytesAt(request: Uint8Array, itemAt: number): number {
  const type = itemType(request, itemAt);
  if (type === ItemType.finishUpload || type === ItemType.collectUpload) return UPLOAD_ORDER_BYTES;
  if (type === ItemType.erase) return ERASE_ORDER_BYTES;
  if (!isEventType(type)) return 0;
  const at = payloadAt(itemAt);
  const flags = flagsOf(request, at);
  const hasTarget = hasParent(request, at);
  const isErased = (readU8(request, itemAt + ItemHeader.at.value) & Grant.erased) !== 0;
  if (flags === 0 && !hasTarget && !isErased) return 0;
  return eventGrowthBytes(request.subarray(at), flags, hasTarget, isErased);
}
