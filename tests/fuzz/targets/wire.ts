// Frames, the link handshake, Messages and the binary client protocol.
import { binaryCodec } from "../../../app/edge/ws/binary-codec.ts";
import { concatBytes, readU32, writeU32 } from "../../../net/bytes.ts";
import * as client from "../../../net/client-protocol.ts";
import { crc32c } from "../../../net/crc32c.ts";
import { ChatError, DecodeError } from "../../../net/errors.ts";
import * as frames from "../../../net/frame.ts";
import { decodeMessage } from "../../../net/message.ts";
import { bundle } from "../../../net/peer/bundle.ts";
import { HANDSHAKE_ENTROPY_BYTES, Handshake } from "../../../net/peer/handshake.ts";
import { Session } from "../../../net/peer/session.ts";
import { GOLDEN_COMPACT, GOLDEN_MESSAGE } from "../../golden.ts";
import { CLUSTER_ID, signerOf } from "../../sim/keys.ts";
import type { Target } from "../target.ts";

const { FRAME_HEADER_BYTES, FrameError, FrameHeader, SIGNATURE_BYTES } = frames;
const { roomId, id, parentId, body } = GOLDEN_MESSAGE;
const local = (selfId) => ({
  clusterId: CLUSTER_ID,
  selfId,
  signer: signerOf(selfId),
  nowUs: () => 0,
});

function repairFrame(frame: Uint8Array, trailerBytes = 0): void {
  if (frame.length < FRAME_HEADER_BYTES + trailerBytes) return;
  const { checksum, sizeBytes } = FrameHeader.at;
  writeU32(frame, sizeBytes, frame.length);
  writeU32(frame, checksum, crc32c(frame.subarray(sizeBytes, frame.length - trailerBytes)));
}

function repairSignedFrame(frame: Uint8Array): void {
  repairFrame(frame, SIGNATURE_BYTES);
  const end = frame.length - SIGNATURE_BYTES;
  if (end > 0) frame.set(signerOf(2).sign(frame.subarray(0, end)), end);
}

/** Each frame keeps the size that it claims, if that is possible. */
function repairClientFrames(bytes: Uint8Array): void {
  for (let at = 0; at < bytes.length; ) {
    const claimed = readU32(bytes, at + FrameHeader.at.sizeBytes);
    const frame = bytes.subarray(at, claimed >= FRAME_HEADER_BYTES ? at + claimed : undefined);
    repairFrame(frame);
    at += frame.length;
  }
}

function repairPadded(bytes: Uint8Array): void {
  const parts = [
    bytes.subarray(0, 88 + readU32(bytes, 80)),
    bytes.subarray(2136, 2168),
    bytes.subarray(2176, 2177 + (bytes[2176] ?? 0)),
  ];
  writeU32(bytes, 2168, crc32c(concatBytes(parts)));
}

function session(selfId: number, peerId: number): Session {
  const terms = { peerId, verifier: signerOf(peerId), sendFloor: 5n, receiveFloor: 5n };
  return new Session({ ...local(selfId), ...terms });
}

function handshake(selfId: number, dialled?: number): Handshake {
  const entropy = new Uint8Array(HANDSHAKE_ENTROPY_BYTES).fill(selfId);
  const verifierOf = (node) => (node < 3 ? signerOf(node) : undefined);
  return new Handshake({ ...local(selfId), dialled, entropy, verifierOf });
}

/** Node 2 dials node 1, and sends these. */
function diallerFrames(): Uint8Array[] {
  const [dialler, listener] = [handshake(2, 1), handshake(1)];
  const [hello] = dialler.start();
  return [hello, ...dialler.receive(listener.receive(hello).replies[0]).replies];
}

/** Throws the error of the first command that is malformed. */
export function decodeCommands(commands): void {
  const errors = [...commands].flatMap(({ type, error }) => (type === "malformed" ? [error] : []));
  if (errors.length > 0) throw errors.find((error) => !(error instanceof ChatError)) ?? errors[0];
}

const [HELLO, PROOF] = diallerFrames();
const SEND = client.encodeSendMessage({
  ...{ roomId, parentId, body },
  ...{ authorId: 0n, clientSeq: 1n, flags: 0 },
});
const SUBSCRIBE = client.encodeSubscribeRoom({ roomId, sinceOp: 3, fromStart: true });
const HISTORY = client.encodeSnapshotRequest({ roomId, fromOp: 1, untilOp: 9 });

function clientBody(name: string, frame: Uint8Array, decode, repair?): Target {
  const samples = () => [frame.subarray(FRAME_HEADER_BYTES)];
  return { name, samples, decode, repair, errors: [DecodeError, ChatError] };
}

export const TARGETS: Target[] = [
  {
    name: "a signed frame on a link",
    samples: () => [session(2, 1).seal({ command: 1, group: 1, view: 2, op: 3, commit: 2, body })],
    repair: repairSignedFrame,
    decode: (bytes) => session(1, 2).open(bytes),
    errors: [FrameError],
  },
  {
    name: "a bundle on a link",
    samples() {
      const parts = [1, 2].map((command) => ({
        command,
        group: 1,
        view: 2,
        op: 3,
        commit: 2,
        body,
      }));
      return [session(2, 1).seal(bundle(parts, new Uint8Array(1000)))];
    },
    repair: repairSignedFrame,
    decode: (bytes) => session(1, 2).open(bytes),
    errors: [FrameError],
  },
  {
    name: "link_hello",
    samples: () => [HELLO],
    repair: repairSignedFrame,
    decode: (bytes) => handshake(1).receive(bytes),
    errors: [FrameError],
  },
  {
    name: "link_proof",
    samples: () => [PROOF],
    repair: repairSignedFrame,
    decode(bytes) {
      const listener = handshake(1);
      listener.receive(HELLO);
      listener.receive(bytes);
    },
    errors: [FrameError],
  },
  {
    name: "a client's frames at the edge",
    samples: () => [SEND, concatBytes([SUBSCRIBE, HISTORY, SEND])],
    repair: repairClientFrames,
    decode: (bytes) => decodeCommands(binaryCodec.decode(bytes)),
    errors: [ChatError],
  },
  {
    name: "a compact message",
    samples: () => [GOLDEN_COMPACT],
    decode: decodeMessage,
    errors: [DecodeError],
  },
  clientBody("send_message", SEND, client.decodeSendMessage),
  clientBody("subscribe_room", SUBSCRIBE, client.decodeSubscribeRoom),
  clientBody("snapshot_request", HISTORY, client.decodeSnapshotRequest),
  clientBody(
    "message_ack",
    client.encodeMessageAck({ id, op: 1, timestampUs: 2, clientSeq: 3n }),
    client.decodeMessageAck,
  ),
  clientBody(
    "message_event",
    client.encodeMessageEvents(1, [GOLDEN_COMPACT]),
    (bytes) => decodeMessage(client.unpadMessage(bytes)),
    repairPadded,
  ),
  clientBody(
    "snapshot_chunk",
    client.encodeHistoryChunk({ roomId, startOp: 1, hasMore: true, messages: [GOLDEN_COMPACT] }),
    client.decodeHistoryChunk,
    (bytes) => repairPadded(bytes.subarray(32)),
  ),
  clientBody(
    "error",
    client.encodeErrorReply({ clientSeq: 1n, code: 400, text: "no" }),
    client.decodeErrorReply,
  ),
];
