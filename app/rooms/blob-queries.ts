import { z } from "zod";
import { concatBytes } from "../../net/bytes.ts";
import { bodyOf } from "../../net/message.ts";
import { isBlobId } from "../../net/rich-body.ts";
import { CHUNK_BYTES, findBlob } from "./blob-notes.ts";
import { Notes } from "./notes.ts";
import { defineQuery, idSchema } from "./queries.ts";
import { RoomView } from "./room-view.ts";

export const BLOB_READ_MAX_BYTES = 256 * 1024;

export interface BlobPart {
  /** Of the whole blob. */
  readonly sizeBytes: number;
  /** What the blob has of the range that was asked for. */
  readonly bytes: Uint8Array;
}

/** Part of a blob, or null unless a message of the room refers to it. */
export const blobQuery = defineQuery({
  name: "blob",
  args: z.object({
    roomId: idSchema,
    blobId: z.string().refine(isBlobId),
    offset: z.int().min(0),
    length: z.int().min(0).max(BLOB_READ_MAX_BYTES),
  }),
  run({ store, ledger }, { roomId, blobId, offset, length }): BlobPart | null {
    const room = RoomView.committed(store, roomId);
    const blob = findBlob(new Notes(room), Uint8Array.fromHex(blobId), ledger.timestampUs);
    if (blob?.use !== "used") return null;

    const { sizeBytes, uploadId } = blob;
    const end = Math.min(offset + length, sizeBytes);
    const skipped = Math.floor(offset / CHUNK_BYTES);
    const count = end > offset ? Math.ceil(end / CHUNK_BYTES) - skipped : 0;
    const chunks = room.other(uploadId).range(skipped + 1, count);
    const bytes = concatBytes(chunks.map(({ message }) => bodyOf(message)));
    const start = skipped * CHUNK_BYTES;
    return { sizeBytes, bytes: bytes.subarray(offset - start, end - start) };
  },
});
