// One line of an import file, checked by the same rules as the nodes apply.
import { ChatError } from "../../../net/errors.ts";
import { checkedName, formatUuid } from "../../../net/ids.ts";
import { KIND_FLAGS, type Kind, kindOf } from "../../../net/message.ts";
import { type Attachment, type BlobRef, decodeContent, isBlobId } from "../../../net/rich-body.ts";
import {
  checkBody,
  checkedId,
  flagsOfKind,
  quoted,
  sequenceOf,
  storedContent,
} from "../../edge/send-fields.ts";
import { formatTimestamp, parseTimestamp } from "../../edge/timestamps.ts";

const FIELDS = [
  "room",
  "author",
  "body",
  "timestamp",
  "key",
  "reply_to",
  "id",
  "parent_id",
  "parent_expired",
  "erased",
  "kind",
  "attachments",
  "long_text",
];

/** Epoch numbers below this are seconds. As milliseconds they would be before March 1973. */
const EPOCH_SECONDS_END = 1e11;
/** Nine digits at least: `2024` and `20240131` are more likely dates than times in 1970. */
const EPOCH_TEXT = /^\d{9,}(?:\.\d+)?$/;

/** What export writes and import reads. */
export interface HistoryLine {
  readonly room: string;
  readonly author: string;
  readonly body: string;
  /** Once parsed: RFC 3339 in UTC, with microseconds. */
  readonly timestamp?: string | undefined;
  readonly key?: string | undefined;
  /** The key of an earlier line in the room. */
  readonly reply_to?: string | undefined;
  readonly id?: string | undefined;
  readonly parent_id?: string | undefined;
  /** `parent_id` names an event that is no longer retained. */
  readonly parent_expired?: boolean | undefined;
  readonly erased?: boolean | undefined;
  /** Absent for a message. */
  readonly kind?: Kind | undefined;
  readonly attachments?: readonly Attachment[] | undefined;
  readonly long_text?: BlobRef | undefined;
}

/** A part of a blob, as it is written. Its lines come before the first that refers to it. */
export interface BlobPart {
  readonly room: string;
  readonly blob: string;
  readonly offset: number;
  /** In base64. */
  readonly data: string;
}

export type BlobLine = Omit<BlobPart, "data"> & { readonly bytes: Uint8Array };

/** Every blob that a line or an event refers to. */
export function blobsOf(line: Pick<HistoryLine, "attachments" | "long_text">): BlobRef[] {
  return [...(line.attachments ?? []), ...(line.long_text ? [line.long_text] : [])];
}

export function badLine(cause: string): ChatError {
  return new ChatError("invalid", cause);
}

function textOf(value: unknown, field: string): string {
  if (typeof value === "string") return value;
  throw badLine(`${field} ${value == null ? "is missing" : "must be a string"}`);
}

/** Other systems number their rooms, users and messages. */
function labelOf(value: unknown, field: string): string {
  if (typeof value !== "number") return textOf(value, field);
  if (Number.isSafeInteger(value)) return String(value);
  throw badLine(`${field} is a number that JSON may have rounded; put it in quotes`);
}

function keyOf(value: unknown, field: string): string {
  const key = labelOf(value, field);
  sequenceOf(key);
  return key;
}

function idOf(value: unknown, field: string): string {
  return formatUuid(checkedId(textOf(value, field), field));
}

function flagOf(value: unknown, field: string): boolean {
  if (typeof value === "boolean") return value;
  throw badLine(`${field} must be true or false`);
}

function timestampOf(value: unknown): string {
  if (typeof value === "number" || (typeof value === "string" && EPOCH_TEXT.test(value))) {
    const epoch = Number(value);
    const timestampUs = Math.round(epoch * (epoch < EPOCH_SECONDS_END ? 1e6 : 1e3));
    if (timestampUs > 0 && Number.isSafeInteger(timestampUs)) return formatTimestamp(timestampUs);
    throw badLine(`timestamp ${value} is not epoch seconds or milliseconds from 1970 to 2255`);
  }
  const given = textOf(value, "timestamp").trim();
  if (/^[\d-]{10}[T ][\d:.]+$/i.test(given)) {
    throw badLine(`timestamp ${quoted(given)} has no time zone; add Z if it is UTC`);
  }
  // Nanoseconds are cut to what is stored, and offsets such as +0100 and +01 are completed.
  const standard = given
    .replace(/(\.\d{6})\d+/, "$1")
    .replace(/(:\d\d(?:\.\d+)?) ?([+-]\d\d):?(\d\d)?$/, (_, time, hours, minutes = "00") => {
      return `${time}${hours}:${minutes}`;
    });
  try {
    return formatTimestamp(parseTimestamp(standard));
  } catch (error) {
    throw error instanceof ChatError ? badLine(`${error.message}, not ${quoted(given)}`) : error;
  }
}

function objectOf(text: string): Record<string, unknown> {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error;
    const cause = error.message.replace(/^JSON Parse error: /, "").slice(0, 80);
    throw badLine(`it is not JSON (${cause}); each line must be one whole object`);
  }
  if (typeof value === "object" && value !== null && !Array.isArray(value)) return { ...value };
  throw badLine("it is not a JSON object; each line must be one whole object");
}

function blobLineOf({ room, blob, offset, data }: Record<string, unknown>): BlobLine {
  if (!isBlobId(blob)) throw badLine("blob must be a SHA-256 in lower-case hex");
  if (typeof offset !== "number" || !Number.isSafeInteger(offset) || offset < 0) {
    throw badLine("offset must be a count of bytes");
  }
  const place = { room: checkedName(labelOf(room, "room"), "room"), blob, offset };
  try {
    return { ...place, bytes: Uint8Array.fromBase64(textOf(data, "data")) };
  } catch (error) {
    throw error instanceof SyntaxError ? badLine("data is not base64") : error;
  }
}

/** Other systems have kinds of their own, and their lines are messages. */
function kindIn({ kind }: Record<string, unknown>, onIgnored: (field: string) => void): Kind {
  if (typeof kind === "string" && Object.hasOwn(KIND_FLAGS, kind)) return kindOf(flagsOfKind(kind));
  if (kind != null) onIgnored("kind");
  return "message";
}

/** The text and the references, as the cluster will store them. Others' attachments name no blob. */
function contentOf(
  fields: Record<string, unknown>,
  kind: Kind,
  onIgnored: (field: string) => void,
): Pick<HistoryLine, "body" | "attachments" | "long_text"> {
  const written = textOf(kind === "delete" ? (fields.body ?? "") : fields.body, "body");
  const isOurs =
    Array.isArray(fields.attachments) && fields.attachments.some((file) => isBlobId(file?.id));
  if (!isOurs && !Bun.deepEquals(fields.attachments ?? [], [])) onIgnored("attachments");
  const { body, flags } = storedContent(
    written,
    isOurs ? fields.attachments : undefined,
    fields.long_text,
  );
  checkBody(body);
  if (kind === "delete" && written !== "") throw badLine("body must be empty on a delete");
  if (typeof body === "string" || flags === 0) return { body: written };
  if (kind !== "message" && kind !== "edit") throw badLine(`kind "${kind}" cannot refer to blobs`);
  const { text, attachments, longText } = decodeContent(body, flags);
  return { body: text, attachments, long_text: longText };
}

/** Throws a `ChatError` that names the cause. Fields of other systems go to `onIgnored`. */
export function parseHistoryLine(
  text: string,
  onIgnored: (field: string) => void,
): HistoryLine | BlobLine {
  const fields = objectOf(text);
  if ("blob" in fields && !("author" in fields)) return blobLineOf(fields);
  for (const field of Object.keys(fields)) {
    if (FIELDS.includes(field)) continue;
    // Ignoring `replyTo` or `Timestamp` would quietly lose what the line meant to keep.
    const letters = field.toLowerCase().replace(/[^a-z]/g, "");
    const meant = FIELDS.find((known) => known.replace("_", "") === letters);
    if (meant && !(meant in fields))
      throw badLine(`field ${quoted(field)} must be spelt "${meant}"`);
    onIgnored(field);
  }

  // Tables write a missing value as null or as empty text.
  const optional = <T>(field: string, read: (value: unknown, field: string) => T): T | undefined =>
    fields[field] == null || fields[field] === "" ? undefined : read(fields[field], field);
  const room = checkedName(labelOf(fields.room, "room"), "room");
  const author = checkedName(labelOf(fields.author, "author"), "author");
  const kind = kindIn(fields, onIgnored);
  const content = contentOf(fields, kind, onIgnored);
  const erased = optional("erased", flagOf);
  if (erased && (content.body !== "" || content.attachments)) {
    throw badLine("body must be empty, with no attachments, on a line that is erased");
  }
  const [replyTo, parentId] = [optional("reply_to", keyOf), optional("parent_id", idOf)];
  if (kind !== "message" && replyTo === undefined && parentId === undefined) {
    throw badLine(`kind "${kind}" needs its target in reply_to or parent_id`);
  }
  return {
    room,
    author,
    kind: kind === "message" ? undefined : kind,
    ...content,
    timestamp: optional("timestamp", timestampOf),
    key: optional("key", keyOf),
    reply_to: replyTo,
    id: optional("id", idOf),
    parent_id: parentId,
    parent_expired: optional("parent_expired", flagOf),
    erased,
  };
}
