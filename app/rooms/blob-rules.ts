// The primary's decisions on uploads and attachments. A sweep only proposes: whether an upload goes
// is decided here too, on staged state, so it can't race with an upload or an attachment.
import { equalBytes, NO_BYTES, readU64 } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { isHiddenRoom, NO_ID, vshardOf } from "../../net/ids.ts";
import { bodyOf, flagsOf, type Message, MessageHead } from "../../net/message.ts";
import { type BlobRef, decodeContent } from "../../net/rich-body.ts";
import {
  CHUNK_BYTES,
  fateOf,
  findBlob,
  putBlob,
  Seal,
  type StoredBlob,
  stageOf,
  UploadFlags,
} from "./blob-notes.ts";
import { addClearance, addOwnEvent, type EntryDraft } from "./entry-draft.ts";
import type { Finish } from "./items.ts";
import { CLAIMS_MAX } from "./limits.ts";
import type { LiveRoom } from "./live-rooms.ts";
import { Notes } from "./notes.ts";
import { RoomView } from "./room-view.ts";
import { type Ruling, Verdict } from "./verdicts.ts";

/** A chunk's key is its number, from 1. Chunks follow one another, and all but the last are full. */
export function ruleOnChunk(entry: EntryDraft, room: LiveRoom, message: Uint8Array): Ruling {
  const number = readU64(message, MessageHead.at.sequence);
  const isNext =
    flagsOf(message) === UploadFlags.chunk &&
    openSizeBytes(RoomView.staged(entry.store, room.id)) === (number - 1) * CHUNK_BYTES;
  return { verdict: isNext ? Verdict.stored : Verdict.brokenUpload };
}

/** How much an upload holds, or undefined if it takes no more chunks. */
function openSizeBytes(upload: RoomView): number | undefined {
  if (upload.head === 0) return 0;
  const newest = upload.at(upload.head)?.message;
  if (!newest || flagsOf(newest) !== UploadFlags.chunk) return undefined;
  return (upload.head - 1) * CHUNK_BYTES + bodyOf(newest).length;
}

/** Makes the upload a blob of the room, or drops it if the room has that content already. */
export function finishUpload(entry: EntryDraft, room: LiveRoom, finish: Finish): number {
  const { roomId, blobId, sizeBytes, authorId } = finish;
  if (!isHiddenRoom(room.id) || vshardOf(roomId) !== room.vshard) return Verdict.brokenUpload;
  const upload = RoomView.staged(entry.store, room.id);
  const notes = new Notes(upload.other(roomId));
  const known = findBlob(notes, blobId, entry.timestampUs);
  if (!known) {
    if (openSizeBytes(upload) !== sizeBytes) return Verdict.brokenUpload;
    addMark(entry, room, UploadFlags.seal, Seal.encode(finish));
  } else if (!equalBytes(known.uploadId, room.id) && stageOf(upload) === UploadFlags.chunk) {
    dropUpload(entry, room);
  }

  const others = known?.claims.filter((claim) => claim !== authorId) ?? [];
  putBlob(entry, notes, blobId, {
    ...(known ?? { uploadId: room.id, sizeBytes, link: undefined }),
    claims: [...others, authorId].slice(-CLAIMS_MAX),
    claimedAtUs: entry.timestampUs,
  });
  return Verdict.stored;
}

export function collectUpload(entry: EntryDraft, room: LiveRoom, isGivenUp: boolean): void {
  if (!isHiddenRoom(room.id)) return;
  const upload = RoomView.staged(entry.store, room.id);
  const fate = fateOf(upload, entry.timestampUs);
  if (fate.action === "relink") putBlob(entry, fate.notes, fate.blobId, fate.blob);
  else if (fate.action === "drop" || (isGivenUp && stageOf(upload) === UploadFlags.chunk)) {
    dropUpload(entry, room);
  }
}

/** A trim takes effect only on commit, so until then an end mark tells later decisions. */
function dropUpload(entry: EntryDraft, room: LiveRoom): void {
  addMark(entry, room, UploadFlags.end, NO_BYTES);
  addClearance(entry, room);
}

function addMark(entry: EntryDraft, room: LiveRoom, flags: number, body: Uint8Array): void {
  addOwnEvent(entry, room.id, { id: NO_ID, parentId: NO_ID, sequence: 0n, flags, body });
}

/**
 * Anyone may attach a blob that the room can read. Any other takes a claim, so knowing the id of
 * something deleted is not enough to bring it back.
 */
export function ruleOnAttachments(
  entry: EntryDraft,
  notes: Notes,
  event: Message,
  isModerator: boolean,
): Ruling {
  const references = referencesOf(event);
  if (!references) return { verdict: Verdict.badRichBody };
  const attached = new Map<string, StoredBlob>();
  for (const { id, size } of references) {
    const blob = findBlob(notes, Uint8Array.fromHex(id), entry.timestampUs);
    if (!blob) return { verdict: Verdict.noBlob };
    const isUsed = blob.use === "used";
    const own = blob.claims.find((claim) => claim === event.authorId);
    const spent = own ?? (isModerator && !isUsed ? blob.claims[0] : undefined);
    if (!isUsed && spent === undefined) return { verdict: Verdict.noBlob };
    if (size !== blob.sizeBytes) return { verdict: Verdict.wrongBlobSize };
    attached.set(id, { ...blob, claims: blob.claims.filter((claim) => claim !== spent) });
  }
  return {
    verdict: Verdict.stored,
    follow() {
      for (const [id, blob] of attached) {
        putBlob(entry, notes, Uint8Array.fromHex(id), blob, notes.room.head);
      }
    },
  };
}

function referencesOf({ body, flags }: Message): BlobRef[] | undefined {
  try {
    const { attachments, longText } = decodeContent(body, flags);
    return longText ? [...attachments, longText] : [...attachments];
  } catch (error) {
    if (error instanceof ChatError) return undefined;
    throw error;
  }
}
