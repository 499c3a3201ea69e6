// What is known of a blob. Its bytes are the chunks of one upload, which is a hidden room of its own,
// and a manifest among its room's notes says which. Nothing counts references: each manifest names
// one event that refers to the blob and links to the one before, and the blob is in use while any
// of those events is retained and not erased. So a delete or an expiry needs no work here.
import { equalBytes } from "../../net/bytes.ts";
import { bigU64, decodeAll, encodeAll, layout, raw, u64 } from "../../net/layout.ts";
import {
  BODY_MAX_BYTES,
  bodyOf,
  Flag,
  flagsOf,
  HASH_BYTES,
  ID_BYTES,
  isErased,
  timestampUsOf,
} from "../../net/message.ts";
import type { EntryDraft } from "./entry-draft.ts";
import { REFERRERS_PER_LOOK, UPLOAD_GRACE_US } from "./limits.ts";
import { NoteKind } from "./message-notes.ts";
import { type Note, Notes, noteKey } from "./notes.ts";
import type { RoomView } from "./room-view.ts";

export const CHUNK_BYTES = BODY_MAX_BYTES;

/** An upload is its chunks, then a seal once it is finished, then an end when it is dropped. */
export const UploadFlags = {
  chunk: Flag.upload,
  seal: Flag.upload | Flag.edit,
  end: Flag.upload | Flag.delete,
} as const;

/** The body of a seal. */
export const Seal = layout("a seal", { roomId: raw(ID_BYTES), blobId: raw(HASH_BYTES) });

/** Followed by the claims, oldest first. */
export const Manifest = layout("a manifest", {
  uploadId: raw(ID_BYTES),
  sizeBytes: u64,
  /** The room op of an event that refers to the blob, or 0. */
  referrerOp: u64,
  claimedAtUs: u64,
});

export interface StoredBlob {
  readonly uploadId: Uint8Array;
  readonly sizeBytes: number;
  /** The author ids of those who have uploaded it lately, and have not attached it yet. */
  readonly claims: readonly bigint[];
  readonly claimedAtUs: number;
  /** `unknown` if there are more deleted referrers than one look walks past. */
  readonly use: "used" | "unused" | "unknown";
  /** The newest manifest whose referrer is not known to be gone. */
  readonly link: Note | undefined;
}

/** The flags of the upload's newest event, or undefined if it has none. */
export function stageOf(upload: RoomView): number | undefined {
  if (upload.first > 1) return UploadFlags.end;
  const newest = upload.at(upload.head);
  return newest && flagsOf(newest.message);
}

/** The blob, used or not, unless its chunks have been dropped. */
export function findBlob(notes: Notes, blobId: Uint8Array, nowUs: number): StoredBlob | undefined {
  const newest = notes.get(noteKey(NoteKind.blob, blobId));
  if (!newest) return undefined;
  const { uploadId, sizeBytes, claimedAtUs } = Manifest.decode(newest.value);
  if (stageOf(notes.room.other(uploadId)) !== UploadFlags.seal) return undefined;
  const isClaimed = nowUs - claimedAtUs < UPLOAD_GRACE_US;
  const claims = isClaimed ? decodeAll(bigU64, newest.value.subarray(Manifest.sizeBytes)) : [];
  return { uploadId, sizeBytes, claims, claimedAtUs, ...traceUse(notes, newest) };
}

function traceUse(notes: Notes, newest: Note): Pick<StoredBlob, "use" | "link"> {
  let link: Note | undefined = newest;
  for (let count = 0; link && link.roomOp >= notes.room.first; count++) {
    if (count === REFERRERS_PER_LOOK) return { use: "unknown", link };
    const referrer = notes.room.at(Manifest.decode(link.value).referrerOp);
    if (referrer && !isErased(referrer.message)) return { use: "used", link };
    link = notes.at(link.previous);
  }
  return { use: "unused", link: undefined };
}

/** Writes a new manifest, whose link skips the referrers that are known to be gone. */
export function putBlob(
  entry: EntryDraft,
  notes: Notes,
  blobId: Uint8Array,
  blob: Omit<StoredBlob, "use">,
  referrerOp = 0,
): void {
  const value = Manifest.encode({ ...blob, referrerOp }, encodeAll(bigU64, blob.claims));
  notes.put(entry, { key: noteKey(NoteKind.blob, blobId), value, previous: blob.link });
}

export type Fate =
  | { readonly action: "keep" | "drop" }
  | { readonly action: "relink"; notes: Notes; blobId: Uint8Array; blob: StoredBlob };

/** What a sweep should do with a hidden room. One that is no upload is kept. */
export function fateOf(upload: RoomView, nowUs: number): Fate {
  const newest = upload.at(upload.head)?.message;
  if (newest && flagsOf(newest) === UploadFlags.chunk) {
    return { action: nowUs - timestampUsOf(newest) < UPLOAD_GRACE_US ? "keep" : "drop" };
  }
  if (!newest || flagsOf(newest) !== UploadFlags.seal) return { action: "keep" };

  const { roomId, blobId } = Seal.decode(bodyOf(newest));
  const notes = new Notes(upload.other(roomId));
  const blob = findBlob(notes, blobId, nowUs);
  if (!blob || !equalBytes(blob.uploadId, upload.id)) return { action: "drop" };
  if (blob.use === "unknown") return { action: "relink", notes, blobId, blob };
  return { action: blob.use === "used" || blob.claims.length > 0 ? "keep" : "drop" };
}
