// The compact form of a Message: what logs, snapshots and peer links carry, and what is hashed.
// Accessors take a buffer and an offset, so that a batch is walked without an object per message.
import { fromUtf8, isZero, readU8, readU32, readU64, toUtf8 } from "./bytes.ts";
import { DecodeError } from "./errors.ts";
import { bigU64, layout, raw, reserved, u32, u64 } from "./layout.ts";

export const ID_BYTES = 16;
export const HASH_BYTES = 32;
export const BODY_MAX_BYTES = 2048;
export const NAME_MAX_BYTES = 128;

export const Flag = {
  delete: 1 << 0,
  edit: 1 << 1,
  reaction: 1 << 2,
  /** The body is gone, and the message's original hash stands in its place. */
  erased: 1 << 3,
  /** On a message or an edit: the body starts with a header that refers to blobs. */
  rich: 1 << 4,
  /** In hidden rooms only: a part of a blob's upload. */
  upload: 1 << 30,
} as const;

export type Kind = "message" | "edit" | "delete" | "react" | "unreact";

export const KIND_FLAGS: Readonly<Record<Kind, number>> = {
  message: 0,
  edit: Flag.edit,
  delete: Flag.delete,
  react: Flag.reaction,
  unreact: Flag.reaction | Flag.delete,
};

/** Bytes 0..88, which the compact and the padded form share. */
export const MessageHead = layout("a message", {
  roomId: raw(ID_BYTES),
  id: raw(ID_BYTES),
  authorId: bigU64,
  padding: reserved(8),
  parentId: raw(ID_BYTES),
  timestampUs: u64,
  sequence: bigU64,
  bodyBytes: u32,
  flags: u32,
});

export interface Message {
  roomId: Uint8Array;
  id: Uint8Array;
  authorId: bigint;
  /** Zeros for none. */
  parentId: Uint8Array;
  timestampUs: number;
  /** The idempotency key. */
  sequence: bigint;
  flags: number;
  body: Uint8Array;
  prevHash: Uint8Array;
  author: string;
}

const { at: head, sizeBytes: HEAD_BYTES } = MessageHead;

export const MESSAGE_MIN_BYTES = HEAD_BYTES + HASH_BYTES + 1;
export const MESSAGE_MAX_BYTES = MESSAGE_MIN_BYTES + BODY_MAX_BYTES + NAME_MAX_BYTES;

export function prevHashAt(bytes: Uint8Array, at = 0): number {
  return at + HEAD_BYTES + readU32(bytes, at + head.bodyBytes);
}

/** The offset of the author's length byte, which the author's text follows. */
export function authorAt(bytes: Uint8Array, at = 0): number {
  return prevHashAt(bytes, at) + HASH_BYTES;
}

/** The end of a message that is known to be well formed. */
export function messageEnd(bytes: Uint8Array, at = 0): number {
  const author = authorAt(bytes, at);
  return author + 1 + readU8(bytes, author);
}

/** The end of the message at `at`, or a `DecodeError` if a field is out of bounds. */
export function checkedMessageEnd(bytes: Uint8Array, at = 0): number {
  if (bytes.length - at < MESSAGE_MIN_BYTES) throw new DecodeError("a message is cut short");
  const bodyBytes = readU32(bytes, at + head.bodyBytes);
  if (bodyBytes > BODY_MAX_BYTES) {
    throw new DecodeError(`a body of ${bodyBytes} bytes is over the limit of ${BODY_MAX_BYTES}`);
  }
  if (isErased(bytes, at) && bodyBytes !== HASH_BYTES) {
    throw new DecodeError("an erased message does not hold its hash");
  }
  if (timestampUsOf(bytes, at) > Number.MAX_SAFE_INTEGER) {
    throw new DecodeError("a message's timestamp is beyond 2^53");
  }
  const author = authorAt(bytes, at);
  if (author >= bytes.length || messageEnd(bytes, at) > bytes.length) {
    throw new DecodeError("a message is cut short");
  }
  if (readU8(bytes, author) > NAME_MAX_BYTES) {
    throw new DecodeError(`an author is over the limit of ${NAME_MAX_BYTES} bytes`);
  }
  return messageEnd(bytes, at);
}

export function flagsOf(bytes: Uint8Array, at = 0): number {
  return readU32(bytes, at + head.flags);
}

export function isErased(bytes: Uint8Array, at = 0): boolean {
  return (flagsOf(bytes, at) & Flag.erased) !== 0;
}

export function timestampUsOf(bytes: Uint8Array, at = 0): number {
  return readU64(bytes, at + head.timestampUs);
}

export function hasParent(bytes: Uint8Array, at = 0): boolean {
  return !isZero(bytes, at + head.parentId, at + head.parentId + ID_BYTES);
}

export function parentIdOf(bytes: Uint8Array, at = 0): Uint8Array {
  return bytes.subarray(at + head.parentId, at + head.parentId + ID_BYTES);
}

export function bodyOf(bytes: Uint8Array, at = 0): Uint8Array {
  return bytes.subarray(at + HEAD_BYTES, prevHashAt(bytes, at));
}

export function authorOf(bytes: Uint8Array, at = 0): string {
  return fromUtf8(bytes.subarray(authorAt(bytes, at) + 1, messageEnd(bytes, at)));
}

export function kindOf(flags: number): Kind {
  if (flags & Flag.reaction) return flags & Flag.delete ? "unreact" : "react";
  if (flags & Flag.delete) return "delete";
  return flags & Flag.edit ? "edit" : "message";
}

/** Whether a client may send these flags: one kind's, with `rich` on a message or an edit. */
export function isSendable(flags: number): boolean {
  const kind = kindOf(flags);
  const isText = kind === "message" || kind === "edit";
  return flags === KIND_FLAGS[kind] || (isText && flags === (KIND_FLAGS[kind] | Flag.rich));
}

export function encodeMessage(message: Message): Uint8Array {
  const author = toUtf8(message.author);
  const bytes = new Uint8Array(MESSAGE_MIN_BYTES + message.body.length + author.length);
  MessageHead.write(bytes, 0, { ...message, bodyBytes: message.body.length });
  bytes.set(message.body, HEAD_BYTES);
  bytes.set(message.prevHash, prevHashAt(bytes));
  bytes[authorAt(bytes)] = author.length;
  bytes.set(author, authorAt(bytes) + 1);
  return bytes;
}

/** Decodes one whole compact message. Its byte fields are views into `bytes`. */
export function decodeMessage(bytes: Uint8Array): Message {
  if (checkedMessageEnd(bytes) !== bytes.length) throw new DecodeError("bytes follow a message");
  const { bodyBytes: _, ...fields } = MessageHead.decode(bytes);
  const prevHash = bytes.subarray(prevHashAt(bytes), authorAt(bytes));
  return { ...fields, body: bodyOf(bytes), prevHash, author: authorOf(bytes) };
}
