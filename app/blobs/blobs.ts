import { toUtf8 } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import type { Author, Room } from "../../net/ids.ts";
import {
  type Attachment,
  type BlobRef,
  encodeContent,
  inlineRoomBytes,
  isBlobId,
} from "../../net/rich-body.ts";
import type { Freshness } from "../group/room-group.ts";
import { BLOB_READ_MAX_BYTES, type BlobPart, blobQuery } from "../rooms/blob-queries.ts";
import { type GroupOf, Upload } from "./upload.ts";
import { Window } from "./window.ts";

export const DEFAULT_BLOB_MAX_BYTES = 25 * 1024 * 1024;
export const UPLOADS_MAX = 256;
/** So that one user's slow uploads do not shut out everyone else's. */
export const UPLOADS_PER_USER_MAX = 64;
/** For all of a node's uploads together: about one batch, which is all that a send waits behind. */
export const WINDOW_CHUNKS = 112;

export interface BlobOptions {
  readonly groupOf: GroupOf;
  readonly maxBytes: number;
}

export interface OpenBlob {
  readonly sizeBytes: number;
  /** From `start` up to but not including `end`. It fails if the blob is deleted meanwhile. */
  stream(start?: number, end?: number): ReadableStream<Uint8Array>;
}

/** A node's way to the blobs of all rooms. Whoever calls has checked who may use the room. */
export class Blobs {
  readonly #options: BlobOptions;
  readonly #window = new Window(WINDOW_CHUNKS);
  /** Those under way, each with its user. */
  readonly #uploads = new Map<Upload, string>();

  constructor(options: BlobOptions) {
    this.#options = options;
  }

  /**
   * Resolves once a majority has all of it on disk. `author` then has an hour to attach it. Rejects
   * with a `ChatError`, or with what `source` throws. A known `sizeBytes` is refused before reading.
   */
  async upload(
    room: Room,
    author: Author,
    source: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
    sizeBytes = 0,
  ): Promise<BlobRef> {
    this.#checkSize(sizeBytes);
    this.#checkVacancy(author);
    const upload = new Upload(this.#options.groupOf, this.#window, room, author);
    this.#uploads.set(upload, author.name);
    try {
      for await (const bytes of source) {
        this.#checkSize(upload.sizeBytes + bytes.length);
        await upload.append(bytes);
      }
      return await upload.finish();
    } catch (error) {
      upload.giveUp();
      throw error;
    } finally {
      this.#uploads.delete(upload);
    }
  }

  /**
   * The body of a message or an edit, and the flag to add to its kind's. Text that does not fit is
   * uploaded first. The same arguments give the same bytes, so a retry is a repeat.
   */
  async compose(
    room: Room,
    author: Author,
    text: string,
    attachments: readonly Attachment[] = [],
  ): Promise<{ body: Uint8Array; flags: number }> {
    if (!text.isWellFormed()) throw new ChatError("invalid", "body holds a lone surrogate");
    if (Buffer.byteLength(text) <= inlineRoomBytes({ attachments })) {
      return encodeContent({ text, attachments });
    }
    const bytes = toUtf8(text);
    // Encoding first means that nothing is uploaded for a body that can't be made.
    const longText = { id: Bun.SHA256.hash(bytes, "hex"), size: bytes.length };
    const encoded = encodeContent({ text, attachments, longText });
    await this.upload(room, author, [bytes], bytes.length);
    return encoded;
  }

  /** Rejects with `not_found` unless a message of the room refers to the blob. */
  async open(room: Room, id: string, freshness: Freshness = "fresh"): Promise<OpenBlob> {
    if (!isBlobId(id)) throw new ChatError("invalid", "a blob's id is a SHA-256 in lower-case hex");
    const read = (offset: number, length: number): Promise<BlobPart> =>
      this.#read(room, { blobId: id, offset, length }, freshness);
    const { sizeBytes } = await read(0, 0);

    function stream(start = 0, end = sizeBytes): ReadableStream<Uint8Array> {
      if (![start, end].every(Number.isInteger) || start < 0 || start > end || end > sizeBytes) {
        throw new ChatError("invalid", `the range is not within the blob's ${sizeBytes} bytes`);
      }
      let offset = start;
      async function pull(controller: ReadableStreamDefaultController<Uint8Array>): Promise<void> {
        if (offset < end) {
          const { bytes } = await read(offset, Math.min(end - offset, BLOB_READ_MAX_BYTES));
          offset += bytes.length;
          controller.enqueue(bytes);
        }
        if (offset === end) controller.close();
      }
      return new ReadableStream({ pull }, { highWaterMark: 0 });
    }
    return { sizeBytes, stream };
  }

  #read(
    room: Room,
    range: { blobId: string; offset: number; length: number },
    freshness: Freshness,
  ): Promise<BlobPart> {
    return new Promise((resolve, reject) => {
      const group = this.#options.groupOf(room);
      group.read(blobQuery, { roomId: room.id, ...range }, freshness, (outcome) => {
        if (outcome instanceof ChatError) reject(outcome);
        else if (!outcome) reject(new ChatError("not_found", "no message here has this blob"));
        // A stale read answers at once, and a download made of those would hold the event loop.
        else setImmediate(resolve, outcome);
      });
    });
  }

  #checkVacancy({ name }: Author): void {
    if (this.#uploads.size >= UPLOADS_MAX) {
      throw new ChatError("unavailable", `the node has ${UPLOADS_MAX} uploads under way`, 1000);
    }
    const own = [...this.#uploads.values()].filter((user) => user === name);
    if (own.length >= UPLOADS_PER_USER_MAX) {
      throw new ChatError("unavailable", `the user has ${own.length} uploads under way`, 1000);
    }
  }

  #checkSize(sizeBytes: number): void {
    const { maxBytes } = this.#options;
    if (sizeBytes > maxBytes) {
      throw new ChatError("too_large", `the blob is over the limit of ${maxBytes} bytes`);
    }
  }
}
