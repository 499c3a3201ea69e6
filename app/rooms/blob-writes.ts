// The writes that make up an upload.
import { concatBytes, toUtf8, writeU32 } from "../../net/bytes.ts";
import { type Author, hiddenRoom, type Room } from "../../net/ids.ts";
import { UploadFlags } from "./blob-notes.ts";
import { encodeItem, Finish, ItemType } from "./items.ts";
import { padOrder } from "./padding.ts";
import type { Draft, Order } from "./writes.ts";

const LABEL = toUtf8("upload/");

/** The hidden room for one upload to `room`. `nonce` must never be used again. */
export function uploadRoom(room: Room, nonce: Uint8Array): Room {
  return hiddenRoom(concatBytes([LABEL, nonce]), room.vshard);
}

/** Chunks are numbered from 1, and all but the last hold `CHUNK_BYTES`. */
export function chunkDraft(upload: Room, author: Author, number: number, body: Uint8Array): Draft {
  const id = new Uint8Array(upload.id);
  writeU32(id, 0, number);
  const flags = UploadFlags.chunk;
  return { room: upload, author, id, sequence: BigInt(number), parentId: undefined, flags, body };
}

export function finishUploadOrder(upload: Room, finish: Finish): Order {
  const item = encodeItem(ItemType.finishUpload, upload.id, 0, Finish.encode(finish));
  return { item: padOrder(item) };
}

/** Drops the upload if nothing needs it. One that `isGivenUp` unfinished goes without waiting. */
export function collectUploadOrder(uploadId: Uint8Array, isGivenUp: boolean): Order {
  return { item: padOrder(encodeItem(ItemType.collectUpload, uploadId, Number(isGivenUp))) };
}
