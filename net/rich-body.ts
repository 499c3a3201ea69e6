// The body of a message or an edit that refers to blobs, marked by `Flag.rich`: one line of JSON,
// a line feed, and then the text as it is. It runs in browsers too.
import { fromUtf8, toUtf8 } from "./bytes.ts";
import { ChatError } from "./errors.ts";
import { BODY_MAX_BYTES, Flag } from "./message.ts";

export const ATTACHMENTS_MAX = 10;
export const FILE_NAME_MAX_BYTES = 255;

const BLOB_ID = /^[0-9a-f]{64}$/;
const MEDIA_TYPE = /^[\w!#$&^.+-]{1,127}\/[\w!#$&^.+-]{1,127}(?:;[ -~]{0,127})?$/;

export interface BlobRef {
  /** The SHA-256 of the content, in lower-case hex. */
  readonly id: string;
  /** In bytes. */
  readonly size: number;
}

export interface Attachment extends BlobRef {
  readonly name: string;
  /** A media type, as its sender stated it. */
  readonly type: string;
}

export interface Content {
  /** With `longText`, only its beginning. */
  readonly text: string;
  readonly attachments: readonly Attachment[];
  /** The whole text, in UTF-8. */
  readonly longText?: BlobRef | undefined;
}

export function isBlobId(text: unknown): text is string {
  return typeof text === "string" && BLOB_ID.test(text);
}

/** How many bytes of text fit beside these references. Throws a `ChatError` for bad ones. */
export function inlineRoomBytes(references: Omit<Content, "text">): number {
  return BODY_MAX_BYTES - toUtf8(headerOf(references)).length;
}

/** The body, and the flag to add to its kind's. A long text's beginning is cut to fit. */
export function encodeContent(content: Content): { body: Uint8Array; flags: number } {
  const header = headerOf(content);
  const whole = header + content.text;
  const body = new Uint8Array(BODY_MAX_BYTES);
  const { read, written } = new TextEncoder().encodeInto(whole, body);
  if (read < header.length) {
    throw new ChatError(
      "too_large",
      `the attachments' names and types do not fit a body of ${BODY_MAX_BYTES} bytes`,
    );
  }
  if (read < whole.length && !content.longText) {
    throw new ChatError("too_large", `body is over the limit of ${BODY_MAX_BYTES} bytes`);
  }
  return { body: body.subarray(0, written), flags: header === "" ? 0 : Flag.rich };
}

/** What a message or an edit says. An erased one says nothing. Throws an `invalid` `ChatError`. */
export function decodeContent(body: Uint8Array, flags: number): Content {
  if (flags & Flag.erased) return { text: "", attachments: [] };
  const whole = fromUtf8(body);
  if (!(flags & Flag.rich)) return { text: whole, attachments: [] };

  const lineEnd = whole.indexOf("\n");
  if (lineEnd === -1) throw invalid("a rich body has no line feed after its header");
  const { attachments = [], long_text } = fieldsOf(parse(whole.slice(0, lineEnd)), "a header");
  return { text: whole.slice(lineEnd + 1), ...checkedReferences(attachments, long_text) };
}

function headerOf(given: Omit<Content, "text">): string {
  const { attachments, longText } = checkedReferences(given.attachments, given.longText);
  if (attachments.length === 0 && !longText) return "";
  return `${JSON.stringify({ attachments, long_text: longText })}\n`;
}

function checkedReferences(attachments: unknown, longText: unknown): Omit<Content, "text"> {
  if (!Array.isArray(attachments) || attachments.length > ATTACHMENTS_MAX) {
    throw invalid(`attachments must be a list of at most ${ATTACHMENTS_MAX}`);
  }
  return {
    attachments: attachments.map(checkedAttachment),
    longText: longText === undefined ? undefined : checkedRef(longText, "long_text"),
  };
}

function checkedRef(value: unknown, what: string): BlobRef {
  const { id, size } = fieldsOf(value, what);
  if (!isBlobId(id)) throw invalid(`the id of ${what} must be a SHA-256 in lower-case hex`);
  if (typeof size !== "number" || !Number.isSafeInteger(size) || size < 0) {
    throw invalid(`the size of ${what} must be a count of bytes`);
  }
  return { id, size };
}

function checkedAttachment(value: unknown): Attachment {
  const { id, size } = checkedRef(value, "an attachment");
  const { name, type } = fieldsOf(value, "an attachment");
  const isName = typeof name === "string" && /^[^\p{Cc}\p{Cs}]+$/u.test(name);
  if (!isName || toUtf8(name).length > FILE_NAME_MAX_BYTES) {
    throw invalid(
      `an attachment's name must be 1 to ${FILE_NAME_MAX_BYTES} bytes with no control characters`,
    );
  }
  if (typeof type !== "string" || !MEDIA_TYPE.test(type)) {
    throw invalid("an attachment's type must be a media type, such as image/png");
  }
  return { id, name, type, size };
}

function parse(json: string): unknown {
  try {
    return JSON.parse(json);
  } catch {
    throw invalid("the header of a rich body is not JSON");
  }
}

function fieldsOf(value: unknown, what: string): Record<string, unknown> {
  if (typeof value === "object" && value !== null && !Array.isArray(value)) return { ...value };
  throw invalid(`${what} must be an object`);
}

function invalid(cause: string): ChatError {
  return new ChatError("invalid", cause);
}
