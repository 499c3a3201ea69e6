// The fields of a send, checked and put in stored form, the same for every protocol.
import { isUtf8 } from "node:buffer";
import { randomBytes } from "node:crypto";
import { isZero, readBigU64 } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { decimalKey, parseUuid } from "../../net/ids.ts";
import { BODY_MAX_BYTES, KIND_FLAGS } from "../../net/message.ts";
import { type Content, encodeContent } from "../../net/rich-body.ts";

const TOP_BIT = 1n << 63n;

/** The stored form of an idempotency key. The top bit keeps hashes apart from counted keys. */
export function sequenceOf(key: string): bigint {
  if (key === "") throw new ChatError("invalid", "key is empty");
  if (!key.isWellFormed()) throw new ChatError("invalid", "key is not valid Unicode");
  return decimalKey(key) ?? Bun.hash.xxHash64(key) | TOP_BIT;
}

/** A key for a send that came without one, so that the node's own retries still land once. */
export function randomSequence(): bigint {
  return readBigU64(randomBytes(8), 0) | TOP_BIT;
}

/** Throws unless `body` is Unicode text within the size limit. */
export function checkBody(body: string | Uint8Array): void {
  const isText = typeof body === "string";
  if (isText ? !body.isWellFormed() : !isUtf8(body)) {
    throw new ChatError("invalid", `body ${isText ? "holds a lone surrogate" : "is not UTF-8"}`);
  }
  const sizeBytes = Buffer.byteLength(body);
  if (sizeBytes > BODY_MAX_BYTES) {
    throw new ChatError("too_large", `body is ${sizeBytes} bytes; the limit is ${BODY_MAX_BYTES}`);
  }
}

/** The body to store, and the flag to add to its kind's. The references are a client's, unchecked. */
export function storedContent(
  text: string,
  attachments: unknown,
  longText: unknown,
): { body: string | Uint8Array; flags: number } {
  if (attachments == null && longText == null) return { body: text, flags: 0 };
  if (!text.isWellFormed()) throw new ChatError("invalid", "body holds a lone surrogate");
  // `encodeContent` checks them.
  const references = { attachments: attachments ?? [], longText: longText ?? undefined };
  return encodeContent({ text, ...references } as Content);
}

/** The flags of the kind with this name. */
export function flagsOfKind(kind: string): number {
  if (Object.hasOwn(KIND_FLAGS, kind)) return KIND_FLAGS[kind as keyof typeof KIND_FLAGS];
  throw new ChatError("invalid", `kind ${quoted(kind)} is unknown`);
}

/** The stored form of the message id in `field`. */
export function checkedId(text: string, field: string): Uint8Array {
  const id = parseUuid(text);
  if (!id) throw new ChatError("invalid", `${field} is not a UUID`);
  if (isZero(id)) throw new ChatError("invalid", `${field} is the nil UUID, which no message has`);
  return id;
}

/** A client's text as it may stand in an error message: escaped, and short. */
export function quoted(text: string): string {
  return JSON.stringify(text.length > 128 ? `${text.slice(0, 128)}…` : text);
}
