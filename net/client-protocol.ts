// The bodies of the binary client protocol. `encode…` functions return a whole frame, ready to
// send; `decode…` functions take the body of a frame from `decodeClientFrames`.
import { fromUtf8, readBigU64, readU8, readU32, toUtf8, writeU32 } from "./bytes.ts";
import { crc32c } from "./crc32c.ts";
import { ChatError, DecodeError } from "./errors.ts";
import { Command, encodeClientFrame, FRAME_HEADER_BYTES, sealClientFrame } from "./frame.ts";
import { bigU64, type Layout, layout, raw, reserved, u8, u32, u64 } from "./layout.ts";
import {
  authorAt,
  BODY_MAX_BYTES,
  checkedMessageEnd,
  HASH_BYTES,
  ID_BYTES,
  MESSAGE_MIN_BYTES,
  MessageHead,
  messageEnd,
  NAME_MAX_BYTES,
  prevHashAt,
} from "./message.ts";

export const HISTORY_CHUNK_MAX_MESSAGES = 100;

const PaddedMessage = layout("a padded message", {
  head: MessageHead,
  body: raw(BODY_MAX_BYTES),
  prevHash: raw(HASH_BYTES),
  checksum: u32,
  padding: reserved(4),
  authorBytes: u8,
  author: raw(NAME_MAX_BYTES),
  rest: reserved(63),
});

const SendMessageBody = layout("send_message", {
  roomId: raw(ID_BYTES),
  authorId: bigU64,
  padding: reserved(8),
  parentId: raw(ID_BYTES),
  clientSeq: bigU64,
  bodyBytes: u32,
  flags: u32,
  body: raw(BODY_MAX_BYTES),
});

const MessageAckBody = layout("message_ack", {
  id: raw(ID_BYTES),
  op: u64,
  timestampUs: u64,
  clientSeq: bigU64,
});

const SubscribeRoomBody = layout("subscribe_room", {
  roomId: raw(ID_BYTES),
  sinceOp: u64,
  flags: bigU64,
});

const SnapshotRequestBody = layout("snapshot_request", {
  roomId: raw(ID_BYTES),
  untilOp: u64,
  fromOp: u64,
});

const HistoryChunkHead = layout("snapshot_chunk", {
  roomId: raw(ID_BYTES),
  startOp: u64,
  count: u32,
  hasMore: u32,
});

const ErrorHead = layout("error", { clientSeq: bigU64, code: u32, textBytes: u32 });

const FROM_START = 1n;
const { at: padded } = PaddedMessage;

export const PADDED_MESSAGE_BYTES = PaddedMessage.sizeBytes;
export const EVENT_FRAME_BYTES = FRAME_HEADER_BYTES + PADDED_MESSAGE_BYTES;

export interface SendMessage {
  roomId: Uint8Array;
  /** 0, or the token's own. */
  authorId: bigint;
  parentId: Uint8Array;
  clientSeq: bigint;
  flags: number;
  body: Uint8Array;
}

export interface MessageAck {
  id: Uint8Array;
  op: number;
  timestampUs: number;
  clientSeq: bigint;
}

export interface SubscribeRoom {
  roomId: Uint8Array;
  /** 0 means from now, unless `fromStart` is set. */
  sinceOp: number;
  fromStart: boolean;
}

export interface SnapshotRequest {
  roomId: Uint8Array;
  /** 0 means the head. */
  untilOp: number;
  fromOp: number;
}

export interface HistoryChunk {
  roomId: Uint8Array;
  startOp: number;
  hasMore: boolean;
  /** In compact form. */
  messages: readonly Uint8Array[];
}

export interface ErrorReply {
  clientSeq: bigint;
  /** The HTTP status. */
  code: number;
  text: string;
}

/** Pads one well-formed compact message into `target`, which must still be zero at `at`. */
export function padMessage(compact: Uint8Array, target: Uint8Array, at = 0): void {
  const prevHash = prevHashAt(compact);
  const author = authorAt(compact);
  target.set(compact.subarray(0, prevHash), at);
  target.set(compact.subarray(prevHash, author), at + padded.prevHash);
  target.set(compact.subarray(author, messageEnd(compact)), at + padded.authorBytes);
  writeU32(target, at + padded.checksum, crc32c(compact));
}

/** The compact form of a padded message, such as a `message_event` body, checksum verified. */
export function unpadMessage(bytes: Uint8Array): Uint8Array {
  checkSize("a padded message", bytes, PADDED_MESSAGE_BYTES);
  const bodyBytes = readU32(bytes, MessageHead.at.bodyBytes);
  const authorBytes = readU8(bytes, padded.authorBytes);
  if (bodyBytes > BODY_MAX_BYTES || authorBytes > NAME_MAX_BYTES) {
    throw new DecodeError("a message's body or author is longer than its field");
  }
  const compact = new Uint8Array(MESSAGE_MIN_BYTES + bodyBytes + authorBytes);
  compact.set(bytes.subarray(0, padded.body + bodyBytes));
  compact.set(bytes.subarray(padded.prevHash, padded.checksum), prevHashAt(compact));
  compact.set(bytes.subarray(padded.authorBytes, padded.author + authorBytes), authorAt(compact));
  if (crc32c(compact) !== readU32(bytes, padded.checksum)) {
    throw new DecodeError("a message's checksum does not match its bytes");
  }
  checkedMessageEnd(compact);
  return compact;
}

/** One `message_event` frame for each compact message, end to end, at ops from `firstOp` on. */
export function encodeMessageEvents(firstOp: number, messages: readonly Uint8Array[]): Uint8Array {
  const bytes = new Uint8Array(messages.length * EVENT_FRAME_BYTES);
  for (const [index, compact] of messages.entries()) {
    const at = index * EVENT_FRAME_BYTES;
    padMessage(compact, bytes, at + FRAME_HEADER_BYTES);
    sealClientFrame(bytes, at, Command.messageEvent, firstOp + index, PADDED_MESSAGE_BYTES);
  }
  return bytes;
}

export function encodeSendMessage(send: SendMessage): Uint8Array {
  checkBodySize(send.body.length);
  const body = SendMessageBody.encode({ ...send, bodyBytes: send.body.length });
  return encodeClientFrame({ command: Command.sendMessage, body });
}

/** Throws a `too_large` `ChatError` if `body_len` is over the limit. */
export function decodeSendMessage(bytes: Uint8Array): SendMessage {
  const { bodyBytes, body, ...fields } = decodeExactly("send_message", SendMessageBody, bytes);
  checkBodySize(bodyBytes);
  return { ...fields, body: body.subarray(0, bodyBytes) };
}

/** The `client_seq` of a `send_message` body that may be bad (0 if it has none), for its error. */
export function clientSeqOf(bytes: Uint8Array): bigint {
  const at = SendMessageBody.at.clientSeq;
  return bytes.length < at + bigU64.sizeBytes ? 0n : readBigU64(bytes, at);
}

export function encodeMessageAck(ack: MessageAck): Uint8Array {
  const bytes = new Uint8Array(FRAME_HEADER_BYTES + MessageAckBody.sizeBytes);
  MessageAckBody.write(bytes, FRAME_HEADER_BYTES, ack);
  sealClientFrame(bytes, 0, Command.messageAck, ack.op, MessageAckBody.sizeBytes);
  return bytes;
}

export function decodeMessageAck(bytes: Uint8Array): MessageAck {
  return decodeExactly("message_ack", MessageAckBody, bytes);
}

export function encodeSubscribeRoom({ roomId, sinceOp, fromStart }: SubscribeRoom): Uint8Array {
  const body = SubscribeRoomBody.encode({ roomId, sinceOp, flags: fromStart ? FROM_START : 0n });
  return encodeClientFrame({ command: Command.subscribeRoom, body });
}

export function decodeSubscribeRoom(bytes: Uint8Array): SubscribeRoom {
  const { roomId, sinceOp, flags } = decodeExactly("subscribe_room", SubscribeRoomBody, bytes);
  return { roomId, sinceOp, fromStart: (flags & FROM_START) !== 0n };
}

export function encodeSnapshotRequest(request: SnapshotRequest): Uint8Array {
  const body = SnapshotRequestBody.encode(request);
  return encodeClientFrame({ command: Command.snapshotRequest, body });
}

export function decodeSnapshotRequest(bytes: Uint8Array): SnapshotRequest {
  return decodeExactly("snapshot_request", SnapshotRequestBody, bytes);
}

export function encodeHistoryChunk(chunk: HistoryChunk): Uint8Array {
  const { roomId, startOp, messages } = chunk;
  const count = messages.length;
  const bodyBytes = historyChunkBytes(count);
  const bytes = new Uint8Array(FRAME_HEADER_BYTES + bodyBytes);
  const hasMore = Number(chunk.hasMore);
  HistoryChunkHead.write(bytes, FRAME_HEADER_BYTES, { roomId, startOp, count, hasMore });
  for (const [index, compact] of messages.entries()) {
    padMessage(compact, bytes, FRAME_HEADER_BYTES + historyChunkBytes(index));
  }
  sealClientFrame(bytes, 0, Command.historyChunk, startOp, bodyBytes);
  return bytes;
}

export function decodeHistoryChunk(bytes: Uint8Array): HistoryChunk {
  const { roomId, startOp, count, hasMore } = HistoryChunkHead.decode(bytes);
  checkSize(`a snapshot_chunk of ${count} messages`, bytes, historyChunkBytes(count));
  const messages = Array.from({ length: count }, (_, index) =>
    unpadMessage(bytes.subarray(historyChunkBytes(index), historyChunkBytes(index + 1))),
  );
  return { roomId, startOp, hasMore: hasMore !== 0, messages };
}

export function encodeErrorReply({ clientSeq, code, text }: ErrorReply): Uint8Array {
  const utf8 = toUtf8(text);
  const body = ErrorHead.encode({ clientSeq, code, textBytes: utf8.length }, utf8);
  return encodeClientFrame({ command: Command.error, body });
}

export function decodeErrorReply(bytes: Uint8Array): ErrorReply {
  const { clientSeq, code, textBytes } = ErrorHead.decode(bytes);
  checkSize("this error", bytes, ErrorHead.sizeBytes + textBytes);
  return { clientSeq, code, text: fromUtf8(bytes.subarray(ErrorHead.sizeBytes)) };
}

function historyChunkBytes(count: number): number {
  if (count > HISTORY_CHUNK_MAX_MESSAGES) {
    throw new DecodeError(`a snapshot_chunk holds at most ${HISTORY_CHUNK_MAX_MESSAGES} messages`);
  }
  return HistoryChunkHead.sizeBytes + count * PADDED_MESSAGE_BYTES;
}

function decodeExactly<T>(name: string, body: Layout<T>, bytes: Uint8Array): T {
  checkSize(name, bytes, body.sizeBytes);
  return body.read(bytes, 0);
}

function checkSize(name: string, bytes: Uint8Array, sizeBytes: number): void {
  if (bytes.length === sizeBytes) return;
  throw new DecodeError(`${name} must be ${sizeBytes} bytes, got ${bytes.length}`);
}

function checkBodySize(sizeBytes: number): void {
  if (sizeBytes <= BODY_MAX_BYTES) return;
  throw new ChatError(
    "too_large",
    `the body is ${sizeBytes} bytes; the limit is ${BODY_MAX_BYTES}`,
  );
}
