import { concatBytes, isZero } from "../../../net/bytes.ts";
import {
  clientSeqOf,
  decodeSendMessage,
  decodeSnapshotRequest,
  decodeSubscribeRoom,
  encodeErrorReply,
  encodeHistoryChunk,
  encodeMessageAck,
  encodeMessageEvents,
} from "../../../net/client-protocol.ts";
import { ChatError, DecodeError, ERROR_STATUS } from "../../../net/errors.ts";
import { decodeClientFrames, type Frame, Command as Wire } from "../../../net/frame.ts";
import { formatUuid } from "../../../net/ids.ts";
import type { RoomEvent } from "../chat.ts";
import type { Piece } from "../feed/event-batch.ts";
import type { Codec, Command, Ref } from "./codec.ts";

/** `tigerchat.v1`. A piece is one or more whole transport frames. */
export const binaryCodec: Codec<Uint8Array> = {
  name: "binary",
  decode: binaryCommands,

  ack: (ref, _room, { id, roomOp, timestampUs }) =>
    encodeMessageAck({ id, op: roomOp, timestampUs, clientSeq: clientSeqIn(ref) }),

  error: (ref, { code, message }) =>
    encodeErrorReply({ clientSeq: clientSeqIn(ref), code: ERROR_STATUS[code], text: message }),

  ok: () => undefined,

  opened(_ref, room, { head, after, backlogEnd }) {
    if (after < backlogEnd) return undefined;
    const startOp = Math.min(after, head) + 1;
    return encodeHistoryChunk({ roomId: room.id, startOp, hasMore: false, messages: [] });
  },

  backlog: ({ id: roomId }, events, hasMore) =>
    encodeHistoryChunk({ roomId, startOp: firstOp(events), hasMore, messages: messagesOf(events) }),

  events: (_room, events) => encodeMessageEvents(firstOp(events), messagesOf(events)),

  join: (pieces) => (pieces.length === 1 && pieces[0]) || concatBytes(pieces),
};

/** A bad body spoils only its frame; a bad header or checksum spoils the rest of the message. */
function* binaryCommands(message: Piece): Generator<Command, void> {
  try {
    if (typeof message === "string") throw new DecodeError("tigerchat.v1 takes no text frames");
    for (const frame of decodeClientFrames(message)) yield commandOf(frame);
  } catch (error) {
    yield malformed(null, error);
  }
}

function commandOf({ command, body }: Frame): Command {
  try {
    if (command === Wire.sendMessage) return sendOf(body);
    if (command === Wire.subscribeRoom) return subscriptionOf(body);
    if (command === Wire.snapshotRequest) return historyOf(body);
    throw new DecodeError(`0x${command.toString(16)} is not a command that a client may send`);
  } catch (error) {
    return malformed(command === Wire.sendMessage ? clientSeqOf(body) : null, error);
  }
}

function sendOf(bytes: Uint8Array): Command {
  const { roomId, authorId, parentId, clientSeq, flags, body } = decodeSendMessage(bytes);
  return {
    type: "send",
    ref: clientSeq,
    room: formatUuid(roomId),
    sequence: clientSeq,
    // Copies: a view would keep the whole WebSocket message alive until the send is answered.
    body: new Uint8Array(body),
    parentId: isZero(parentId) ? undefined : new Uint8Array(parentId),
    flags,
    authorId: authorId || undefined,
  };
}

function subscriptionOf(bytes: Uint8Array): Command {
  const { roomId, sinceOp, fromStart } = decodeSubscribeRoom(bytes);
  const after = fromStart ? 0 : sinceOp || undefined;
  return { type: "subscribe", ref: null, room: formatUuid(roomId), after };
}

function historyOf(bytes: Uint8Array): Command {
  const { roomId, fromOp, untilOp } = decodeSnapshotRequest(bytes);
  const after = Math.max(0, fromOp - 1);
  const until = untilOp || Number.MAX_SAFE_INTEGER;
  return { type: "history", ref: null, room: formatUuid(roomId), after, until };
}

function malformed(ref: Ref, cause: unknown): Command {
  const error = cause instanceof DecodeError ? new ChatError("invalid", cause.message) : cause;
  return { type: "malformed", ref, error };
}

function clientSeqIn(ref: Ref): bigint {
  return typeof ref === "bigint" ? ref : 0n;
}

function firstOp(events: readonly RoomEvent[]): number {
  return events[0]?.roomOp ?? 0;
}

function messagesOf(events: readonly RoomEvent[]): Uint8Array[] {
  return events.map((event) => event.message);
}
