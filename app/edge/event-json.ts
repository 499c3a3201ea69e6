// An event as JSON text. Written by hand because every delivery passes through here.
import { readBigU64 } from "../../net/bytes.ts";
import { formatUuid, type Room } from "../../net/ids.ts";
import {
  authorAt,
  bodyOf,
  Flag,
  flagsOf,
  hasParent,
  kindOf,
  MESSAGE_MAX_BYTES,
  MessageHead,
  messageEnd,
  prevHashAt,
  timestampUsOf,
} from "../../net/message.ts";
import { decodeContent } from "../../net/rich-body.ts";
import type { RoomEvent } from "./chat.ts";
import { formatTimestamp } from "./timestamps.ts";

const { at } = MessageHead;
/** Texts are decoded from here: a view of a small array makes the engine move it off its heap. */
const copy = Buffer.alloc(MESSAGE_MAX_BYTES);

/** Fields that an event has only when they are asked for. */
export type Extra = "key" | "stored";

/** The events as JSON objects with commas between, ready to stand in an array. */
export function eventsJson(
  room: Room,
  events: readonly RoomEvent[],
  extras?: readonly Extra[],
): string {
  const start = `{"type":"event","room":${JSON.stringify(room.name)}`;
  return events.map((event) => start + fieldsJson(event, extras)).join(",");
}

function fieldsJson({ roomOp, message }: RoomEvent, extras: readonly Extra[] | undefined): string {
  copy.set(message);
  const flags = flagsOf(message);
  const author = copy.toString("utf8", authorAt(message) + 1, messageEnd(message));
  const parent = hasParent(message) ? `"${formatUuid(message, at.parentId)}"` : "null";
  const key = extras?.includes("key") ? `,"key":"${readBigU64(message, at.sequence)}"` : "";
  const stored = extras?.includes("stored") ? `,"stored":"${message.toBase64()}"` : "";
  return (
    `,"op":${roomOp},"id":"${formatUuid(message, at.id)}","kind":"${kindOf(flags)}"` +
    `,"author":${JSON.stringify(author)},${contentJson(message, flags)}` +
    `,"parent_id":${parent},"timestamp":"${formatTimestamp(timestampUsOf(message))}"${key}${stored}}`
  );
}

/** `message` must be in `copy`. */
function contentJson(message: Uint8Array, flags: number): string {
  if (flags & Flag.erased) return '"body":"","erased":true';
  if (flags & Flag.rich) return JSON.stringify(contentFields(bodyOf(message), flags)).slice(1, -1);
  return `"body":${JSON.stringify(copy.toString("utf8", MessageHead.sizeBytes, prevHashAt(message)))}`;
}

/** An event's `body`, with `attachments` and `long_text` if it has them. */
export function contentFields(body: Uint8Array, flags: number): object {
  const { text, attachments, longText } = decodeContent(body, flags);
  return {
    body: text,
    attachments: attachments.length > 0 ? attachments : undefined,
    long_text: longText,
  };
}
