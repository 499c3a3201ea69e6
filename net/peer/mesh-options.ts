import type { Frame } from "../frame.ts";
import type { Logger } from "../logger.ts";
import type { Signer } from "../signing.ts";
import type { Refusal } from "./refusals.ts";
import type { PeerTls } from "./socket.ts";

export interface PeerAddress {
  id: number;
  name: string;
  host: string;
  /** The peer port. */
  port: number;
  publicKey: Uint8Array;
}

/** No callback is ever called from inside `send`, or once `close` has begun. */
export interface MeshOptions {
  clusterId: Uint8Array;
  self: { id: number; listenHost: string; port: number; signer: Signer; tls: PeerTls };
  /** An entry for this node itself is ignored. */
  peers: readonly PeerAddress[];
  maxClockSkewMs?: number;
  /** The bound on each link's queue. The default is 16 MiB. */
  maxQueuedBytes?: number;
  logger: Logger;
  /** The frame's bytes are never reused, so the receiver may keep them. */
  onFrame(frame: Frame): void;
  onLinkUp(nodeId: number): void;
  /** Frames that `send` took may have been lost, but only from some point to the end. */
  onLinkDown(nodeId: number): void;
  /** Repeats of one reason from one peer are reported every 30 s, and always counted. */
  onRefusal(refusal: Refusal): void;
  onSkew(nodeId: number, skewMs: number): void;
}
