// An event as JSON text. Written by hand because every delivery passes through here.
import { fromUtf8, readBigU64 } from "../../net/bytes.ts";
import { formatUuid, type Room } from "../../net/ids.ts";
import {
  authorOf,
  bodyOf,
  flagsOf,
  hasParent,
  isErased,
  kindOf,
  MessageHead,
  timestampUsOf,
} from "../../net/message.ts";
import type { RoomEvent } from "./chat.ts";
import { formatTimestamp } from "./timestamps.ts";

const { at } = MessageHead;

/** The events as JSON objects with commas between, ready to stand in an array. */
export function eventsJson(room: Room, events: readonly RoomEvent[], withKey = false): string {
  const start = `{"type":"event","room":${JSON.stringify(room.name)}`;
  return events.map((event) => start + fieldsJson(event, withKey)).join(",");
}

function fieldsJson({ roomOp, message }: RoomEvent, withKey: boolean): string {
  const body = isErased(message) ? '"","erased":true' : JSON.stringify(fromUtf8(bodyOf(message)));
  const parent = hasParent(message) ? `"${formatUuid(message, at.parentId)}"` : "null";
  const key = withKey ? `,"key":"${readBigU64(message, at.sequence)}"` : "";
  return (
    `,"op":${roomOp},"id":"${formatUuid(message, at.id)}","kind":"${kindOf(flagsOf(message))}"` +
    `,"author":${JSON.stringify(authorOf(message))},"body":${body}` +
    `,"parent_id":${parent},"timestamp":"${formatTimestamp(timestampUsOf(message))}"${key}}`
  );
}
