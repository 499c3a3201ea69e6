// One established link's frames. Pure: the simulator runs this very code.
import { equalBytes } from "../bytes.ts";
import { DecodeError } from "../errors.ts";
import {
  Command,
  checkSignature,
  decodeSignedFrame,
  encodeSignedFrame,
  FRAME_VERSION,
  type Frame,
  FrameError,
  type Packet,
} from "../frame.ts";
import { formatUuid } from "../ids.ts";
import type { Signer, Verifier } from "../signing.ts";
import { unbundle } from "./bundle.ts";

export const DEFAULT_MAX_CLOCK_SKEW_MS = 10 * 60 * 1000;
const SKEW_ALERT_MS = 1000;
const SKEW_REPEAT_MS = 60 * 1000;

/**
 * How far a nonce may jump. Floors are random, so with no such limit half of the frames recorded
 * on another link would pass for rising on this one.
 */
const NONCE_WINDOW = 1n << 32n;

/** Commands from `linkHello` up to `drainStart` belong to the handshake and to clients. */
const PEER_COMMANDS: ReadonlySet<number> = new Set(
  Object.values(Command).filter(
    (code) => code !== Command.bundle && (code < Command.linkHello || code >= Command.drainStart),
  ),
);

/** What all of a node's links have in common. */
export interface LocalNode {
  clusterId: Uint8Array;
  selfId: number;
  signer: Signer;
  /** The wall clock, in whole microseconds. */
  nowUs(): number;
  /** Frames whose timestamp is further off are refused. The default is ten minutes. */
  maxClockSkewMs?: number;
}

/** What a handshake settles. */
export interface LinkTerms {
  peerId: number;
  verifier: Verifier;
  /** Picked by the peer: the first frame sent is one above it. */
  sendFloor: bigint;
  /** Picked by this node: frames received must be above it. */
  receiveFloor: bigint;
  version?: number;
}

export interface SessionOptions extends LocalNode, LinkTerms {
  /** The peer's clock is ahead (positive) or behind by over a second. At most once a minute. */
  onSkew?(skewMs: number): void;
  /** A sound packet has been ignored for its command. */
  onUnknown?(): void;
}

export class Session {
  readonly #options: SessionOptions;
  readonly #version: number;
  #sentNonce: bigint;
  #receivedNonce: bigint;
  #behindSinceMs: number | undefined;
  #alertedAtMs = Number.NEGATIVE_INFINITY;

  constructor(options: SessionOptions) {
    this.#options = options;
    this.#version = options.version ?? FRAME_VERSION;
    this.#sentNonce = options.sendFloor;
    this.#receivedNonce = options.receiveFloor;
  }

  /** The signed frame for `packet`. Frames must be sent in the order that they were sealed. */
  seal(packet: Packet, memory?: Uint8Array): Uint8Array {
    return sealFrame(this.#options, packet, ++this.#sentNonce, this.#version, memory);
  }

  /**
   * The frame in `bytes`, or each of a bundle's, as views into them. Unknown commands are left out.
   * A refused frame throws a `FrameError` and changes nothing.
   */
  open(bytes: Uint8Array): Frame[] {
    const { clusterId, peerId, verifier } = this.#options;
    const frame = decodeSignedFrame(bytes, this.#version);
    checkCluster(frame, clusterId);
    checkSender(frame, peerId);
    checkSignature(bytes, verifier);
    const step = frame.nonce - this.#receivedNonce;
    if (step <= 0n || step > NONCE_WINDOW) {
      throw new FrameError("nonce", "the frame is a replay, from this link or another");
    }
    const skewMs = checkedSkewMs(frame, this.#options);
    const frames = frame.command === Command.bundle ? partsOf(frame) : [frame];
    this.#watchSkew(skewMs, frame.timestampUs);
    this.#receivedNonce = frame.nonce;

    return frames.filter(({ command }) => {
      const isKnown = PEER_COMMANDS.has(command);
      if (!isKnown) this.#options.onUnknown?.();
      return isKnown;
    });
  }

  #watchSkew(skewMs: number, timestampUs: number): void {
    const nowMs = timestampUs / 1000 - skewMs;
    if (skewMs >= -SKEW_ALERT_MS) {
      this.#behindSinceMs = undefined;
      if (skewMs <= SKEW_ALERT_MS) return;
    } else {
      // A frame also looks old when it has waited out a stall. Only a slow clock keeps that up.
      this.#behindSinceMs ??= nowMs;
      if (nowMs - this.#behindSinceMs < SKEW_ALERT_MS) return;
    }
    if (Math.abs(nowMs - this.#alertedAtMs) < SKEW_REPEAT_MS) return;
    this.#alertedAtMs = nowMs;
    this.#options.onSkew?.(Math.round(skewMs));
  }
}

function partsOf({ body: parts, sender, nonce, timestampUs, clusterId }: Frame): Frame[] {
  try {
    return unbundle(parts).map(({ command, group, view, op, commit, body }) => {
      return { command, group, view, op, commit, body, sender, nonce, timestampUs, clusterId };
    });
  } catch (error) {
    if (!(error instanceof DecodeError)) throw error;
    throw new FrameError("malformed", error.message);
  }
}

/** `packet` as a frame from `local`, stamped and signed. */
export function sealFrame(
  local: LocalNode,
  { command, group, view, op, commit, body }: Packet,
  nonce: bigint,
  version: number,
  memory?: Uint8Array,
): Uint8Array {
  const { clusterId, selfId: sender } = local;
  const timestampUs = local.nowUs();
  const frame = { command, group, view, op, commit, body, sender, nonce, timestampUs, clusterId };
  return encodeSignedFrame(frame, local.signer, version, memory);
}

export function checkCluster(frame: Frame, clusterId: Uint8Array): void {
  if (equalBytes(frame.clusterId, clusterId)) return;
  const [theirs, ours] = [formatUuid(frame.clusterId), formatUuid(clusterId)];
  throw new FrameError("cluster", `the frame is from cluster ${theirs}, and this is ${ours}`);
}

export function checkSender(frame: Frame, peerId: number): void {
  if (frame.sender === peerId) return;
  throw new FrameError("sender", `a frame from node ${frame.sender} came on node ${peerId}'s link`);
}

/** How far the frame's timestamp is ahead of the local clock, if that is within the limit. */
export function checkedSkewMs(frame: Frame, local: LocalNode): number {
  const skewMs = (frame.timestampUs - local.nowUs()) / 1000;
  const limitMs = local.maxClockSkewMs ?? DEFAULT_MAX_CLOCK_SKEW_MS;
  if (Math.abs(skewMs) <= limitMs) return skewMs;
  const offset = `${Math.round(Math.abs(skewMs))} ms ${skewMs > 0 ? "ahead" : "behind"}`;
  throw new FrameError("timestamp", `the sender's clock is ${offset}; the limit is ${limitMs} ms`);
}
