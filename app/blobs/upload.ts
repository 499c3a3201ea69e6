import { randomBytes } from "node:crypto";
import { ChatError } from "../../net/errors.ts";
import type { Author, Room } from "../../net/ids.ts";
import type { BlobRef } from "../../net/rich-body.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { CHUNK_BYTES } from "../rooms/blob-notes.ts";
import {
  chunkDraft,
  collectUploadOrder,
  finishUploadOrder,
  uploadRoom,
} from "../rooms/blob-writes.ts";
import type { Window } from "./window.ts";

export type GroupOf = (room: Room) => Pick<RoomGroup, "write" | "read">;

/** One stream of bytes on its way into the log. It holds one chunk beyond those in the window. */
export class Upload {
  sizeBytes = 0;

  readonly #groupOf: GroupOf;
  readonly #window: Window;
  readonly #room: Room;
  readonly #author: Author;
  readonly #hidden: Room;
  readonly #hasher = new Bun.CryptoHasher("sha256");
  #chunk = new Uint8Array(CHUNK_BYTES);
  #filledBytes = 0;
  #sentCount = 0;
  #failure: ChatError | undefined;

  constructor(groupOf: GroupOf, window: Window, room: Room, author: Author) {
    this.#groupOf = groupOf;
    this.#window = window;
    this.#room = room;
    this.#author = author;
    this.#hidden = uploadRoom(room, randomBytes(16));
  }

  /** Resolves once `bytes` are copied, which waits for the window. */
  async append(bytes: Uint8Array): Promise<void> {
    this.sizeBytes += bytes.length;
    for (let at = 0; at < bytes.length; ) {
      const part = bytes.subarray(at, at + CHUNK_BYTES - this.#filledBytes);
      this.#chunk.set(part, this.#filledBytes);
      this.#filledBytes += part.length;
      at += part.length;
      if (this.#filledBytes === CHUNK_BYTES) await this.#sendChunk();
    }
  }

  /** Writes commit in order, and the primary refuses to finish an upload that lacks a chunk. */
  async finish(): Promise<BlobRef> {
    if (this.#filledBytes > 0) await this.#sendChunk();
    const { sizeBytes } = this;
    const blobId = this.#hasher.digest();
    const finish = { roomId: this.#room.id, blobId, sizeBytes, authorId: this.#author.id };
    const outcome = await new Promise((resolve) =>
      this.#groupOf(this.#room).write(finishUploadOrder(this.#hidden, finish), resolve),
    );
    if (outcome instanceof ChatError) throw this.#failure ?? outcome;
    return { id: blobId.toHex(), size: sizeBytes };
  }

  /** Drops what was sent. If this is lost too, a sweep finds the upload later. */
  giveUp(): void {
    if (this.#sentCount === 0) return;
    this.#groupOf(this.#room).write(collectUploadOrder(this.#hidden.id, true), () => {});
  }

  async #sendChunk(): Promise<void> {
    await this.#window.take();
    if (this.#failure) {
      this.#window.give();
      throw this.#failure;
    }
    const body = this.#chunk.subarray(0, this.#filledBytes);
    this.#chunk = new Uint8Array(CHUNK_BYTES);
    this.#filledBytes = 0;
    this.#hasher.update(body);
    const draft = chunkDraft(this.#hidden, this.#author, ++this.#sentCount, body);
    this.#groupOf(this.#room).write(draft, (outcome) => {
      if (outcome instanceof ChatError) this.#failure ??= outcome;
      this.#window.give();
    });
  }
}
