import { formatUuid } from "../../../net/ids.ts";
import { eventsJson } from "../event-json.ts";
import { formatTimestamp } from "../timestamps.ts";
import type { Codec } from "./codec.ts";
import { jsonCommands } from "./json-commands.ts";

/** `tigerchat.json.v1`. A piece is one or more items, without the array's brackets. */
export const jsonCodec: Codec<string> = {
  decode: jsonCommands,

  ack: (ref, room, { id, roomOp, timestampUs, isRepeat }) =>
    JSON.stringify({
      type: "ack",
      ref,
      room: room.name,
      id: formatUuid(id),
      op: roomOp,
      timestamp: formatTimestamp(timestampUs),
      repeat: isRepeat || undefined,
    }),

  error: (ref, { code, message, retryAfterMs }) =>
    JSON.stringify({ type: "error", ref, code, message, retry_after_ms: retryAfterMs }),

  ok: (ref) => JSON.stringify({ type: "ok", ref }),

  opened: (ref, room, { head, first }) =>
    JSON.stringify({ type: "subscribed", ref, room: room.name, head, first }),

  backlog: (room, events) => eventsJson(room, events),
  events: (room, events) => eventsJson(room, events),
  join: (pieces) => `[${pieces.join(",")}]`,
};
