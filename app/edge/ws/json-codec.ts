import { formatUuid } from "../../../net/ids.ts";
import { eventsJson } from "../event-json.ts";
import { formatTimestamp } from "../timestamps.ts";
import type { Codec, Ref } from "./codec.ts";
import { jsonCommands } from "./json-commands.ts";

const { rawJSON } = JSON as JSON & { rawJSON(text: string): unknown };

function echoed(ref: Ref): unknown {
  return typeof ref === "bigint" ? rawJSON(String(ref)) : ref;
}

/** `tigerchat.json.v1`. A piece is one or more items, without the array's brackets. */
export const jsonCodec: Codec<string> = {
  name: "json",
  decode: jsonCommands,

  ack: (ref, room, { id, roomOp, timestampUs, isRepeat, isNoChange }) =>
    JSON.stringify({
      type: "ack",
      ref: echoed(ref),
      room: room.name,
      id: formatUuid(id),
      op: roomOp,
      timestamp: formatTimestamp(timestampUs),
      repeat: isRepeat || undefined,
      unchanged: isNoChange,
    }),

  error: (ref, { code, message, retryAfterMs }, more) =>
    JSON.stringify({
      type: "error",
      ref: echoed(ref),
      code,
      message,
      retry_after_ms: retryAfterMs,
      ...more,
    }),

  ok: (ref) => JSON.stringify({ type: "ok", ref: echoed(ref) }),

  opened: (ref, room, { head, first }, more) =>
    JSON.stringify({ type: "subscribed", ref: echoed(ref), room: room.name, head, first, ...more }),

  backlog: (room, events) => eventsJson(room, events),
  events: (room, events) => eventsJson(room, events),
  join: (pieces) => `[${pieces.join(",")}]`,
};
