import { equalBytes, toUtf8 } from "../bytes.ts";
import {
  FRAME_BODY_MAX_BYTES,
  FRAME_HEADER_BYTES,
  FRAME_MAX_BYTES,
  type Frame,
  FrameError,
  type Packet,
  SIGNATURE_BYTES,
} from "../frame.ts";
import { bundle, partBytes } from "./bundle.ts";
import type { Handshake } from "./handshake.ts";
import type { RefusalReason } from "./refusals.ts";
import { type LocalNode, Session } from "./session.ts";
import type { PeerSocket, SocketEvents } from "./socket.ts";

// Time is counted in ticks. A stalled process misses its ticks, so it blames no peer for the stall.
export const TICK_MS = 500;
const HANDSHAKE_TICKS = 5;
const SILENCE_TICKS = 6;
const STEADY_TICKS = 2;

const FLUSH_PING = toUtf8("flush");
/** Every frame is built here, since a socket copies what it is given and new memory is slow. */
const outgoing = new Uint8Array(FRAME_MAX_BYTES);
const outgoingBody = outgoing.subarray(FRAME_HEADER_BYTES);

/** Totals over a node's links, for metrics. A bundle is one frame. */
export interface LinkCounters {
  framesSent: number;
  bytesSent: number;
  framesReceived: number;
  bytesReceived: number;
  /** Packets that no link took. */
  framesDropped: number;
  unknownCommands: number;
}

/** What a link needs from the mesh, and reports to it. */
export interface LinkOwner {
  readonly local: LocalNode;
  readonly maxQueuedBytes: number;
  readonly counters: LinkCounters;
  mayProve(link: Link): boolean;
  onUp(link: Link, peerId: number): void;
  onFrame(frame: Frame): void;
  onSkew(peerId: number, skewMs: number): void;
  onRefusal(link: Link, reason: RefusalReason, detail: string): void;
  /** Called once, after which the link reports nothing. */
  onClosed(link: Link, cause: string): void;
}

/** One connection to a peer, from its handshake until it closes. */
export class Link implements SocketEvents {
  readonly #socket: PeerSocket;
  readonly #handshake: Handshake;
  readonly #owner: LinkOwner;
  #session: Session | undefined;
  /** What the running callback has sent so far, and its size as a bundle. */
  #unsealed: Packet[] = [];
  #unsealedBytes = 0;
  #isOpen = false;
  #isClosed = false;
  #ageTicks = 0;
  #silentTicks = 0;
  #onFlushed: (() => void) | undefined;

  constructor(socket: PeerSocket, handshake: Handshake, owner: LinkOwner) {
    this.#socket = socket;
    this.#handshake = handshake;
    this.#owner = owner;
  }

  get peerId(): number | undefined {
    return this.#handshake.peerId;
  }

  get address(): string {
    return this.#socket.address;
  }

  get queuedBytes(): number {
    return this.#socket.queuedBytes() + this.#unsealedBytes;
  }

  get isAwaitingAccept(): boolean {
    return this.#handshake.hasProved && !this.#session;
  }

  /** Whether it lasted long enough to show that dialling the peer again is worthwhile. */
  get wasSteady(): boolean {
    return this.#session !== undefined && this.#ageTicks >= STEADY_TICKS;
  }

  /**
   * False if there is no room. The packet leaves when the running callback ends, in one frame with
   * the others that it has sent, so the body must not change until then.
   */
  send(packet: Packet): boolean {
    const sizeBytes = FRAME_HEADER_BYTES + packet.body.length + SIGNATURE_BYTES;
    if (!this.#session || packet.body.length > FRAME_BODY_MAX_BYTES) return false;
    if (this.queuedBytes + sizeBytes > this.#owner.maxQueuedBytes) return false;
    if (this.#unsealedBytes + partBytes(packet) > FRAME_BODY_MAX_BYTES) this.#seal();
    this.#unsealedBytes += partBytes(packet);
    if (this.#unsealed.push(packet) === 1) queueMicrotask(this.#seal);
    return true;
  }

  tick(): void {
    this.#ageTicks++;
    if (this.#session) {
      if (++this.#silentTicks > SILENCE_TICKS) this.close("the peer went silent");
      // Queued frames will show that this node lives as well as a ping behind them would.
      else if (this.queuedBytes === 0) this.#socket.ping();
    } else if (this.#ageTicks >= HANDSHAKE_TICKS) {
      if (this.#isOpen) this.refuse("timeout", "the handshake was not finished in time");
      else this.close("the connection timed out");
    }
  }

  /**
   * Resolves once the peer has read all that was sent, or the link has closed. An empty queue
   * would not show that: closing a socket can discard what the kernels still hold.
   */
  flush(): Promise<void> {
    return new Promise((resolve) => {
      this.#onFlushed = resolve;
      this.#seal();
      this.#socket.ping(FLUSH_PING);
    });
  }

  refuse(reason: RefusalReason, detail: string): void {
    this.#owner.onRefusal(this, reason, detail);
    this.close(detail);
  }

  close(cause: string): void {
    if (this.#isClosed) return;
    // It may hold the reason, such as the roster that dismisses the peer.
    this.#seal();
    this.#isClosed = true;
    this.#socket.terminate();
    this.#onFlushed?.();
    this.#owner.onClosed(this, cause);
  }

  onOpen(): void {
    if (this.#isClosed) return;
    this.#isOpen = true;
    for (const bytes of this.#handshake.start()) this.#socket.send(bytes);
  }

  onMessage(data: Uint8Array | string): void {
    // A socket may still hand over what it had read. Frames of a replaced link must never surface.
    if (this.#isClosed) return;
    this.#silentTicks = 0;
    if (typeof data === "string") this.refuse("malformed", "a link carries no text messages");
    else if (this.#session) this.#receive(this.#session, data);
    else this.#shakeHands(data);
  }

  onPing(): void {
    this.#silentTicks = 0;
  }

  onPong(payload: Uint8Array): void {
    this.#silentTicks = 0;
    if (equalBytes(payload, FLUSH_PING)) this.#onFlushed?.();
  }

  onClose(cause: string, refusal?: RefusalReason): void {
    if (refusal && !this.#isClosed) this.refuse(refusal, cause);
    else this.close(cause);
  }

  readonly #seal = (): void => {
    const packets = this.#unsealed;
    const [first] = packets;
    if (!first || !this.#session || this.#isClosed) return;
    this.#unsealed = [];
    this.#unsealedBytes = 0;
    const packet = packets.length === 1 ? first : bundle(packets, outgoingBody);
    const bytes = this.#session.seal(packet, outgoing);
    const { counters } = this.#owner;
    if (this.#socket.send(bytes)) {
      counters.framesSent++;
      counters.bytesSent += bytes.length;
    } else counters.framesDropped += packets.length;
  };

  #shakeHands(bytes: Uint8Array): void {
    const step = attempt(() => this.#handshake.receive(bytes));
    if (step instanceof FrameError) {
      this.refuse(step.reason, step.message);
      return;
    }

    const { replies, terms } = step;
    if (!terms && this.isAwaitingAccept && !this.#owner.mayProve(this)) {
      this.close("another connection to the peer is further along");
      return;
    }
    for (const reply of replies) this.#socket.send(reply);
    if (!terms || this.#isClosed) return;

    const onSkew = (skewMs: number): void => this.#owner.onSkew(terms.peerId, skewMs);
    const onUnknown = (): void => void this.#owner.counters.unknownCommands++;
    this.#session = new Session({ ...this.#owner.local, ...terms, onSkew, onUnknown });
    this.#owner.onUp(this, terms.peerId);
  }

  #receive(session: Session, bytes: Uint8Array): void {
    const opened = attempt(() => session.open(bytes));
    if (opened instanceof FrameError) {
      // Dropping a replay loses nothing. Any other refusal may have cost a real frame, and a link
      // that stays up must have no gaps.
      if (opened.reason === "nonce") this.#owner.onRefusal(this, opened.reason, opened.message);
      else this.refuse(opened.reason, opened.message);
      return;
    }
    this.#owner.counters.framesReceived++;
    this.#owner.counters.bytesReceived += bytes.length;
    for (const frame of opened) if (!this.#isClosed) this.#owner.onFrame(frame);
  }
}

function attempt<T>(decode: () => T): T | FrameError {
  try {
    return decode();
  } catch (error) {
    if (error instanceof FrameError) return error;
    throw error;
  }
}
