// Binds a connection to a node. TLS shows only that the other end belongs to the cluster, because
// `Bun.serve` can't read a client's certificate. Pure, like the session that it leads to.
//
//   dialler         ── link_hello ──▶   listener
//   dialler         ◀─ link_hello ──    listener
//   higher number   ── link_proof ──▶   lower number   (up at the lower number)
//   higher number   ◀─ link_accept ─    lower number   (up at both)
import { concatBytes, equalBytes, readBigU64 } from "../bytes.ts";
import {
  Command,
  checkSignature,
  decodeSignedFrame,
  FRAME_VERSION,
  type Frame,
  FrameError,
} from "../frame.ts";
import { bigU64, layout, raw, reserved, u8, u16, type ValueOf } from "../layout.ts";
import type { Verifier } from "../signing.ts";
import {
  checkCluster,
  checkedSkewMs,
  checkSender,
  type LinkTerms,
  type LocalNode,
  sealFrame,
} from "./session.ts";

const CHALLENGE_BYTES = 32;
export const HANDSHAKE_ENTROPY_BYTES = CHALLENGE_BYTES + bigU64.sizeBytes;

/** Handshake frames keep this version for ever, so that any two releases can tell why they differ. */
const HANDSHAKE_VERSION = 1;
/** Leaves nonces room to rise. */
const FLOOR_MAX = (1n << 63n) - 1n;

const Hello = layout("link_hello", {
  challenge: raw(CHALLENGE_BYTES),
  nonceFloor: bigU64,
  minVersion: u16,
  maxVersion: u16,
  receiver: u8,
  padding: reserved(3),
});

export interface HandshakeOptions extends LocalNode {
  /** The node that was dialled. A listener leaves it out. */
  dialled?: number;
  /** `HANDSHAKE_ENTROPY_BYTES` fresh random bytes. */
  entropy: Uint8Array;
  verifierOf(nodeId: number): Verifier | undefined;
  /** The newest version to offer. */
  maxVersion?: number;
}

/** Frames to send, in order, and the link's terms once the peer has proved itself. */
export interface HandshakeStep {
  replies: Uint8Array[];
  terms?: LinkTerms;
}

export class Handshake {
  readonly #options: HandshakeOptions;
  readonly #ours: Omit<ValueOf<typeof Hello>, "receiver">;
  #peerId: number | undefined;
  #greeting: { terms: LinkTerms; challenges: Uint8Array } | undefined;

  constructor(options: HandshakeOptions) {
    const { entropy, maxVersion = FRAME_VERSION } = options;
    this.#options = options;
    this.#peerId = options.dialled;
    this.#ours = {
      challenge: entropy.subarray(0, CHALLENGE_BYTES),
      nonceFloor: readBigU64(entropy, CHALLENGE_BYTES) & FLOOR_MAX,
      minVersion: Math.max(1, maxVersion - 1),
      maxVersion,
    };
  }

  /** The node that was dialled, or the one that the other end claims to be. */
  get peerId(): number | undefined {
    return this.#peerId;
  }

  /** Whether this node has sent its proof, after which the peer may bring the link up. */
  get hasProved(): boolean {
    return this.#greeting !== undefined && this.#options.selfId > this.#greeting.terms.peerId;
  }

  /** The frames to send when the connection opens. */
  start(): Uint8Array[] {
    const { dialled } = this.#options;
    return dialled === undefined ? [] : [this.#hello(dialled)];
  }

  /** Takes the peer's next frame. After a `FrameError` the connection must be closed. */
  receive(bytes: Uint8Array): HandshakeStep {
    const frame = decodeSignedFrame(bytes, HANDSHAKE_VERSION);
    checkCluster(frame, this.#options.clusterId);
    const verifier = this.#options.verifierOf(frame.sender);
    if (!verifier) throw new FrameError("sender", `node ${frame.sender} is not a peer`);
    this.#peerId ??= frame.sender;
    checkSender(frame, this.#peerId);
    checkSignature(bytes, verifier);
    checkedSkewMs(frame, this.#options);
    if (!this.#greeting) return this.#onHello(frame, verifier);

    const { terms, challenges } = this.#greeting;
    checkCommand(frame, this.hasProved ? Command.linkAccept : Command.linkProof);
    if (!equalBytes(frame.body, challenges)) {
      throw new FrameError("nonce", "the proof is a replay: it answers another link's challenge");
    }
    return { replies: this.hasProved ? [] : [this.#seal(Command.linkAccept, challenges)], terms };
  }

  #onHello(frame: Frame, verifier: Verifier): HandshakeStep {
    checkCommand(frame, Command.linkHello);
    if (frame.body.length < Hello.sizeBytes) {
      throw new FrameError("malformed", "the link_hello is cut short");
    }
    const [ours, theirs] = [this.#ours, Hello.decode(frame.body)];
    if (theirs.receiver !== this.#options.selfId) {
      throw new FrameError("sender", `the link_hello is meant for node ${theirs.receiver}`);
    }
    if (theirs.nonceFloor > FLOOR_MAX) {
      throw new FrameError("malformed", "the nonce floor is not below 2^63");
    }
    const version = Math.min(ours.maxVersion, theirs.maxVersion);
    if (version < Math.max(ours.minVersion, theirs.minVersion)) {
      const [peer, self] = [theirs, ours].map((side) => `${side.minVersion} to ${side.maxVersion}`);
      throw new FrameError("version", `the peer speaks versions ${peer}, and this node ${self}`);
    }

    // Each challenge was signed with its hello, so signing both vouches for all the terms.
    const isDialler = this.#options.dialled !== undefined;
    const challenges = concatBytes(
      isDialler ? [ours.challenge, theirs.challenge] : [theirs.challenge, ours.challenge],
    );
    const floors = { sendFloor: theirs.nonceFloor, receiveFloor: ours.nonceFloor };
    this.#greeting = { terms: { peerId: frame.sender, verifier, version, ...floors }, challenges };

    const replies = isDialler ? [] : [this.#hello(frame.sender)];
    if (this.hasProved) replies.push(this.#seal(Command.linkProof, challenges));
    return { replies };
  }

  #hello(receiver: number): Uint8Array {
    return this.#seal(Command.linkHello, Hello.encode({ ...this.#ours, receiver }));
  }

  #seal(command: number, body: Uint8Array): Uint8Array {
    const packet = { command, group: 0, view: 0, op: 0, commit: 0, body };
    return sealFrame(this.#options, packet, 0n, HANDSHAKE_VERSION);
  }
}

function checkCommand(frame: Frame, expected: number): void {
  if (frame.command === expected) return;
  const [found, due] = [frame.command, expected].map((code) => `0x${code.toString(16)}`);
  throw new FrameError("malformed", `the handshake needs command ${due}, got ${found}`);
}
