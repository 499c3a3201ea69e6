// The transport frame: header ‖ body, followed between nodes by an Ed25519 signature of both.
import { NO_BYTES, readU16, readU32, writeU32 } from "./bytes.ts";
import { crc32c } from "./crc32c.ts";
import { DecodeError } from "./errors.ts";
import { bigU64, layout, raw, reserved, u8, u16, u32, u64 } from "./layout.ts";

export const Command = {
  prepare: 0x01,
  prepareOk: 0x02,
  commit: 0x03,
  startViewChange: 0x04,
  doViewChange: 0x05,
  startView: 0x06,
  request: 0x07,
  reply: 0x08,
  recovery: 0x09,
  recoveryResponse: 0x0a,
  requestEntries: 0x0b,
  entries: 0x0c,
  requestReadIndex: 0x0d,
  readIndex: 0x0e,
  bundle: 0x0f,
  ping: 0x10,
  pong: 0x11,
  requestSnapshot: 0x12,
  snapshotChunk: 0x13,
  query: 0x14,
  queryResult: 0x15,
  envelope: 0x16,
  sync: 0x17,
  linkHello: 0x18,
  linkProof: 0x19,
  linkAccept: 0x1a,
  sendMessage: 0x20,
  messageAck: 0x21,
  messageEvent: 0x22,
  subscribeRoom: 0x23,
  snapshotRequest: 0x24,
  historyChunk: 0x25,
  error: 0x26,
  drainStart: 0x30,
  drainStatus: 0x31,
} as const;

export const FRAME_MAGIC = 0x54494752;
/** The newest version of the wire format. A node also speaks the one before it. */
export const FRAME_VERSION = 1;
export const CLUSTER_ID_BYTES = 16;
export const SIGNATURE_BYTES = 64;

export const FrameHeader = layout("a frame header", {
  magic: u32,
  version: u16,
  command: u8,
  flags: reserved(1),
  checksum: u32,
  sizeBytes: u32,
  nonce: bigU64,
  timestampUs: u64,
  clusterId: raw(CLUSTER_ID_BYTES),
  view: u32,
  padding: reserved(4),
  op: u64,
  commit: u64,
  sender: u8,
  morePadding: reserved(7),
  group: u32,
  rest: reserved(44),
});

export const FRAME_HEADER_BYTES = FrameHeader.sizeBytes;
export const FRAME_MAX_BYTES = 1024 * 1024;
/** The largest body of a signed frame. */
export const FRAME_BODY_MAX_BYTES = FRAME_MAX_BYTES - FRAME_HEADER_BYTES - SIGNATURE_BYTES;

/** What a caller sends. The link fills in the rest of the header. */
export interface Packet {
  command: number;
  group: number;
  view: number;
  op: number;
  commit: number;
  body: Uint8Array;
}

/** A packet as it travels. Once decoded, its byte fields are views into the received bytes. */
export interface Frame extends Packet {
  sender: number;
  nonce: bigint;
  timestampUs: number;
  clusterId: Uint8Array;
}

export type FrameErrorReason =
  | "malformed"
  | "magic"
  | "version"
  | "size"
  | "checksum"
  | "signature"
  | "cluster"
  | "sender"
  | "nonce"
  | "timestamp";

/** A refused frame. `reason` is for counters and audit entries, `message` for people. */
export class FrameError extends DecodeError {
  override readonly name = "FrameError";

  constructor(
    readonly reason: FrameErrorReason,
    message: string,
  ) {
    super(message);
  }
}

const { at: field } = FrameHeader;

/** A header and body, signed by `signer`, at the start of `memory` or else in a new buffer. */
export function encodeSignedFrame(
  frame: Frame,
  signer: { sign(bytes: Uint8Array): Uint8Array },
  version = FRAME_VERSION,
  memory?: Uint8Array,
): Uint8Array {
  const bytes = encode(frame, SIGNATURE_BYTES, version, memory);
  bytes.set(signer.sign(signedPart(bytes)), bytes.length - SIGNATURE_BYTES);
  return bytes;
}

/**
 * Decodes bytes that hold exactly one signed frame. The signature is left to
 * `checkSignature`, since the header says whose key to check it with.
 */
export function decodeSignedFrame(bytes: Uint8Array, version = FRAME_VERSION): Frame {
  const sizeBytes = checkedSize(bytes, 0, SIGNATURE_BYTES, version);
  if (sizeBytes !== bytes.length) {
    throw new FrameError("size", `${bytes.length - sizeBytes} bytes follow a frame`);
  }
  return decode(bytes, 0, sizeBytes - SIGNATURE_BYTES);
}

/** Throws unless the frame that `decodeSignedFrame` accepted was signed with `verifier`'s key. */
export function checkSignature(
  bytes: Uint8Array,
  verifier: { verify(bytes: Uint8Array, signature: Uint8Array): boolean },
): void {
  if (!verifier.verify(signedPart(bytes), bytes.subarray(-SIGNATURE_BYTES))) {
    throw new FrameError("signature", "the frame is not signed with its sender's key");
  }
}

/** An unsigned frame, as clients send and receive. Fields that are left out are zero. */
export function encodeClientFrame(frame: Partial<Frame> & { command: number }): Uint8Array {
  return encode({ ...BLANK_FRAME, ...frame }, 0, FRAME_VERSION);
}

/**
 * Writes an unsigned frame's header at `at`, where `target` must still be zero, in front of a body
 * that is already in place. It returns the frame's end. Fan-out uses it to copy each event once.
 */
export function sealClientFrame(
  target: Uint8Array,
  at: number,
  command: number,
  op: number,
  bodyBytes: number,
): number {
  const sizeBytes = FRAME_HEADER_BYTES + bodyBytes;
  u32.write(target, at + field.magic, FRAME_MAGIC);
  u16.write(target, at + field.version, FRAME_VERSION);
  u8.write(target, at + field.command, command);
  u32.write(target, at + field.sizeBytes, sizeBytes);
  u64.write(target, at + field.op, op);
  writeU32(target, at + field.checksum, checksumOf(target, at, at + sizeBytes));
  return at + sizeBytes;
}

/** The unsigned frames of one WebSocket message. Those before a bad one are yielded first. */
export function* decodeClientFrames(bytes: Uint8Array): Generator<Frame, void> {
  let at = 0;
  do {
    const end = at + checkedSize(bytes, at, 0, FRAME_VERSION);
    yield decode(bytes, at, end);
    at = end;
  } while (at < bytes.length);
}

const BLANK_FRAME: Frame = {
  command: 0,
  group: 0,
  view: 0,
  op: 0,
  commit: 0,
  body: NO_BYTES,
  sender: 0,
  nonce: 0n,
  timestampUs: 0,
  clusterId: NO_BYTES,
};

function encode(
  frame: Frame,
  trailerBytes: number,
  version: number,
  memory?: Uint8Array,
): Uint8Array {
  const bodyEnd = FRAME_HEADER_BYTES + frame.body.length;
  const sizeBytes = bodyEnd + trailerBytes;
  if (sizeBytes > FRAME_MAX_BYTES) throw oversized(sizeBytes);
  const bytes =
    memory?.subarray(0, sizeBytes).fill(0, 0, FRAME_HEADER_BYTES) ?? new Uint8Array(sizeBytes);
  // Field by field, here and in `decode`: the layout's general loop shows in a node's profile.
  writeU32(bytes, field.magic, FRAME_MAGIC);
  u16.write(bytes, field.version, version);
  u8.write(bytes, field.command, frame.command);
  writeU32(bytes, field.sizeBytes, sizeBytes);
  bigU64.write(bytes, field.nonce, frame.nonce);
  u64.write(bytes, field.timestampUs, frame.timestampUs);
  bytes.set(frame.clusterId, field.clusterId);
  writeU32(bytes, field.view, frame.view);
  u64.write(bytes, field.op, frame.op);
  u64.write(bytes, field.commit, frame.commit);
  u8.write(bytes, field.sender, frame.sender);
  writeU32(bytes, field.group, frame.group);
  bytes.set(frame.body, FRAME_HEADER_BYTES);
  writeU32(bytes, field.checksum, checksumOf(bytes, 0, bodyEnd));
  return bytes;
}

/** The size of the frame at `at`, once it is known to be ours and to lie within `bytes`. */
function checkedSize(bytes: Uint8Array, at: number, trailerBytes: number, version: number): number {
  const leftBytes = bytes.length - at;
  const minBytes = FRAME_HEADER_BYTES + trailerBytes;
  if (leftBytes < minBytes) {
    throw new FrameError("size", `a frame needs at least ${minBytes} bytes, got ${leftBytes}`);
  }
  if (readU32(bytes, at + field.magic) !== FRAME_MAGIC) {
    throw new FrameError("magic", "the frame does not start with TigerChat's magic number");
  }
  const found = readU16(bytes, at + field.version);
  if (found !== version) {
    throw new FrameError("version", `the frame is of version ${found}, not ${version}`);
  }
  const sizeBytes = readU32(bytes, at + field.sizeBytes);
  if (sizeBytes > FRAME_MAX_BYTES) throw oversized(sizeBytes);
  if (sizeBytes < minBytes || sizeBytes > leftBytes) {
    throw new FrameError("size", `the frame claims ${sizeBytes} bytes, and ${leftBytes} arrived`);
  }
  return sizeBytes;
}

function decode(bytes: Uint8Array, at: number, bodyEnd: number): Frame {
  if (readU32(bytes, at + field.checksum) !== checksumOf(bytes, at, bodyEnd)) {
    throw new FrameError("checksum", "the frame's checksum does not match its bytes");
  }
  try {
    const clusterIdAt = at + field.clusterId;
    return {
      command: u8.read(bytes, at + field.command),
      group: readU32(bytes, at + field.group),
      view: readU32(bytes, at + field.view),
      op: u64.read(bytes, at + field.op),
      commit: u64.read(bytes, at + field.commit),
      body: bytes.subarray(at + FRAME_HEADER_BYTES, bodyEnd),
      sender: u8.read(bytes, at + field.sender),
      nonce: bigU64.read(bytes, at + field.nonce),
      timestampUs: u64.read(bytes, at + field.timestampUs),
      clusterId: bytes.subarray(clusterIdAt, clusterIdAt + CLUSTER_ID_BYTES),
    };
  } catch (error) {
    if (!(error instanceof DecodeError)) throw error;
    throw new FrameError("malformed", `in the frame's header, ${error.message}`);
  }
}

function checksumOf(bytes: Uint8Array, at: number, bodyEnd: number): number {
  return crc32c(bytes.subarray(at + field.sizeBytes, bodyEnd));
}

function signedPart(bytes: Uint8Array): Uint8Array {
  return bytes.subarray(0, -SIGNATURE_BYTES);
}

function oversized(sizeBytes: number): FrameError {
  const message = `a frame of ${sizeBytes} bytes is over the limit of ${FRAME_MAX_BYTES}`;
  return new FrameError("size", message);
}
