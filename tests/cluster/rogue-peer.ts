// A peer that dials a node and then does whatever a test tells it to, right or wrong.
import { present } from "../../net/assert.ts";
import { NO_BYTES } from "../../net/bytes.ts";
import { Command, encodeSignedFrame, type Frame } from "../../net/frame.ts";
import { certificateName } from "../../net/peer/certificates.ts";
import { HANDSHAKE_ENTROPY_BYTES, Handshake } from "../../net/peer/handshake.ts";
import { type LinkTerms, Session } from "../../net/peer/session.ts";
import { formatAddress, LINK_PATH, type PeerTls, tlsOptions } from "../../net/peer/socket.ts";
import { type Signer, verifierFor } from "../../net/signing.ts";

export interface RogueOptions {
  clusterId: Uint8Array;
  /** Who the rogue claims to be. Stop that node first, or the two will replace each other's link. */
  self: { id: number; signer: Signer; tls: PeerTls };
  target: { id: number; host: string; port: number; publicKey: Uint8Array };
  clockOffsetMs?: number;
}

export class RoguePeer {
  readonly socket: WebSocket;
  /** Whether TLS and the WebSocket upgrade succeeded. */
  readonly opened: Promise<boolean>;
  readonly closed: Promise<void>;
  /** The frames that the node sent once the link was up. */
  readonly received: Frame[] = [];
  /** Everything sent so far, the handshake included, for replaying. */
  readonly sent: Uint8Array[] = [];
  readonly #options: RogueOptions;
  #nonce = 0n;

  constructor(options: RogueOptions) {
    const { self, target } = options;
    this.#options = options;
    this.socket = new WebSocket(`wss://${formatAddress(target.host, target.port)}${LINK_PATH}`, {
      tls: { ...tlsOptions(self.tls), serverName: certificateName(target.id) },
    });
    this.socket.binaryType = "arraybuffer";
    this.closed = new Promise((resolve) => this.socket.addEventListener("close", () => resolve()));
    this.opened = new Promise((resolve) => {
      this.socket.addEventListener("open", () => resolve(true));
      void this.closed.then(() => resolve(false));
    });
  }

  /** Runs the handshake with the keys it was given. False if the node closed the connection. */
  async link(): Promise<boolean> {
    if (!(await this.opened)) return false;
    const { clusterId, self, target } = this.#options;
    const local = { clusterId, selfId: self.id, signer: self.signer, nowUs: () => this.#nowUs() };
    const handshake = new Handshake({
      ...local,
      dialled: target.id,
      entropy: crypto.getRandomValues(new Uint8Array(HANDSHAKE_ENTROPY_BYTES)),
      verifierOf: () => verifierFor(target.publicKey),
    });
    const settled = Promise.withResolvers<LinkTerms>();
    let session: Session | undefined;
    this.socket.onmessage = ({ data }) => {
      if (session) {
        this.received.push(present(session.open(new Uint8Array(data))));
        return;
      }
      const { replies, terms } = handshake.receive(new Uint8Array(data));
      for (const reply of replies) this.send(reply);
      if (!terms) return;
      session = new Session({ ...local, ...terms });
      this.#nonce = terms.sendFloor;
      settled.resolve(terms);
    };
    for (const hello of handshake.start()) this.send(hello);
    return (await Promise.race([settled.promise, this.closed])) !== undefined;
  }

  /** The link's next frame, a sound `ping` unless `changes` or `signer` spoil it. */
  forge(changes: Partial<Frame> = {}, signer = this.#options.self.signer): Uint8Array {
    const { clusterId, self } = this.#options;
    const packet = { command: Command.ping, group: 0, view: 0, op: 0, commit: 0, body: NO_BYTES };
    const header = { clusterId, sender: self.id, nonce: ++this.#nonce, timestampUs: this.#nowUs() };
    return encodeSignedFrame({ ...packet, ...header, ...changes }, signer);
  }

  send(bytes: Uint8Array): void {
    this.sent.push(bytes);
    this.socket.send(bytes);
  }

  close(): void {
    this.socket.terminate();
  }

  #nowUs(): number {
    return (Date.now() + (this.#options.clockOffsetMs ?? 0)) * 1000;
  }
}
