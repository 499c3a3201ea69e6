// A node's links to its peers: at most one per peer, each delivering in order and with no gap.
//
// Both ends dial, so a node that restarts is back at once. The higher-numbered end offers one
// connection at a time, and the lower-numbered end takes it, so two dials never cancel each other.
// Bringing a link up closes every other connection to that peer, so no older one can follow it.
import { present } from "../assert.ts";
import { equalBytes } from "../bytes.ts";
import type { Packet } from "../frame.ts";
import { type Verifier, verifierFor } from "../signing.ts";
import { HANDSHAKE_ENTROPY_BYTES, Handshake } from "./handshake.ts";
import { Link, type LinkOwner, TICK_MS } from "./link.ts";
import type { MeshOptions, PeerAddress } from "./mesh-options.ts";
import { Redialer } from "./redialer.ts";
import { type RefusalReason, RefusalThrottle } from "./refusals.ts";
import { dial, type Listener, listen, type PeerSocket } from "./socket.ts";

/** Accepted connections that have not proved who they are. One more evicts the oldest. */
export const MAX_STRANGERS = 128;
const DEFAULT_MAX_QUEUED_BYTES = 16 * 1024 * 1024;
const FLUSH_TIMEOUT_MS = 2000;

interface Peer extends PeerAddress {
  verifier: Verifier;
  redialer: Redialer;
  live?: Link;
  /** This node's own dial, while its handshake lasts. */
  dialling?: Link;
}

export class Mesh {
  /** Totals since the start, for metrics. */
  readonly counters = {
    framesSent: 0,
    bytesSent: 0,
    framesReceived: 0,
    bytesReceived: 0,
    framesDropped: 0,
    unknownCommands: 0,
    linksOpened: 0,
    refusals: {} as Partial<Record<RefusalReason, number>>,
  };

  readonly #options: MeshOptions;
  readonly #owner: LinkOwner;
  readonly #peers = new Map<number, Peer>();
  readonly #links = new Set<Link>();
  readonly #strangers = new Set<Link>();
  readonly #throttle = new RefusalThrottle();
  #listener: Listener | undefined;
  #ticker: Timer | undefined;
  #closing: Promise<void> | undefined;

  constructor(options: MeshOptions) {
    const { clusterId, self, maxClockSkewMs } = options;
    const nowUs = (): number => Date.now() * 1000;
    this.#options = options;
    this.#owner = {
      local: { clusterId, selfId: self.id, signer: self.signer, maxClockSkewMs, nowUs },
      maxQueuedBytes: options.maxQueuedBytes ?? DEFAULT_MAX_QUEUED_BYTES,
      counters: this.counters,
      mayProve: (link) => !this.#rivalsOf(link).some((rival) => rival.isAwaitingAccept),
      onUp: (link, peerId) => this.#onUp(link, present(this.#peers.get(peerId))),
      onFrame: (frame) => {
        if (!this.#closing) options.onFrame(frame);
      },
      onSkew: (peerId, skewMs) => {
        if (!this.#closing) options.onSkew(peerId, skewMs);
      },
      onRefusal: (link, reason, detail) => this.#onRefusal(link, reason, detail),
      onClosed: (link, cause) => this.#onClosed(link, cause),
    };
    this.setPeers(options.peers);
  }

  /**
   * Replaces the peers. One that has gone, or has another key or address, loses its link and its
   * handshakes before this returns, so nothing that its old key signed is delivered afterwards.
   */
  setPeers(addresses: readonly PeerAddress[]): void {
    if (this.#closing) return;
    for (const peer of [...this.#peers.values()]) {
      if (!addresses.some((address) => isSamePeer(address, peer))) this.#removePeer(peer);
    }
    for (const address of addresses) {
      if (address.id !== this.#options.self.id && !this.#peers.has(address.id))
        this.#addPeer(address);
    }
  }

  /** Listens and starts dialling, or throws an `OperatorError`. */
  start(): void {
    const { listenHost: host, port, tls } = this.#options.self;
    const { maxQueuedBytes } = this.#owner;
    this.#listener = listen({ host, port, tls, maxQueuedBytes }, (socket) => this.#accept(socket));
    this.#ticker = setInterval(() => {
      for (const link of this.#links) link.tick();
    }, TICK_MS);
    for (const peer of this.#peers.values()) peer.redialer.schedule();
  }

  /**
   * False if the packet was dropped: the link is down, its queue is full, or the body is over
   * `FRAME_BODY_MAX_BYTES`. Otherwise it arrives, in order, unless the link goes down first.
   * The body must stay as it is until the running callback ends.
   */
  send(nodeId: number, packet: Packet): boolean {
    const isTaken = this.#liveLink(nodeId)?.send(packet) ?? false;
    if (!isTaken) this.counters.framesDropped++;
    return isTaken;
  }

  isUp(nodeId: number): boolean {
    return this.#liveLink(nodeId) !== undefined;
  }

  queuedBytes(nodeId: number): number {
    return this.#liveLink(nodeId)?.queuedBytes ?? 0;
  }

  /** Gives peers up to two seconds to read what was sent, then closes every link and the port. */
  close(): Promise<void> {
    this.#closing ??= Promise.resolve().then(() => this.#shutDown());
    return this.#closing;
  }

  async #shutDown(): Promise<void> {
    clearInterval(this.#ticker);
    const peers = [...this.#peers.values()];
    for (const peer of peers) peer.redialer.cancel();
    const closeLinks = (): void => {
      for (const link of this.#links) link.close("this node is stopping");
    };
    const deadline = setTimeout(closeLinks, FLUSH_TIMEOUT_MS);
    await Promise.all(peers.map((peer) => peer.live?.flush()));
    clearTimeout(deadline);
    closeLinks();
    await this.#listener?.stop(true);
  }

  #addPeer(address: PeerAddress): void {
    const { id: nodeId, name, host, port } = address;
    const { self, logger } = this.#options;
    const redialer = new Redialer({
      host,
      connect: (ip) =>
        dial({ nodeId, ip, port, tls: self.tls }, (socket) => {
          peer.dialling = this.#addLink(socket, nodeId);
          return peer.dialling;
        }),
      onUnresolved: (cause) => logger.debug("cannot reach a peer", { peer: name, cause }),
    });
    const peer: Peer = { ...address, verifier: verifierFor(address.publicKey), redialer };
    this.#peers.set(nodeId, peer);
    if (this.#listener) redialer.schedule();
  }

  #removePeer({ id, redialer }: Peer): void {
    for (const link of [...this.#links])
      if (link.peerId === id) link.close("it has left the roster");
    redialer.cancel();
    this.#peers.delete(id);
  }

  #accept(socket: PeerSocket): Link {
    if (this.#strangers.size >= MAX_STRANGERS) {
      const [oldest] = this.#strangers;
      oldest?.refuse("crowded", `over ${MAX_STRANGERS} connections are in their handshake`);
    }
    const link = this.#addLink(socket);
    this.#strangers.add(link);
    return link;
  }

  #addLink(socket: PeerSocket, dialled?: number): Link {
    const handshake = new Handshake({
      ...this.#owner.local,
      dialled,
      entropy: crypto.getRandomValues(new Uint8Array(HANDSHAKE_ENTROPY_BYTES)),
      verifierOf: (nodeId) => this.#peers.get(nodeId)?.verifier,
    });
    const link = new Link(socket, handshake, this.#owner);
    this.#links.add(link);
    return link;
  }

  #onUp(link: Link, peer: Peer): void {
    if (this.#closing) return;
    // A peer that proves itself anew has lost the old link, even if this end has not noticed.
    for (const rival of this.#rivalsOf(link)) rival.close("it was replaced");
    // The owner may have answered that loss by closing the mesh.
    if (this.#closing) return;

    this.#strangers.delete(link);
    peer.live = link;
    peer.dialling = undefined;
    peer.redialer.cancel();
    this.counters.linksOpened++;
    this.#options.logger.info("peer link is up", { peer: peer.name, address: link.address });
    this.#options.onLinkUp(peer.id);
  }

  #onClosed(link: Link, cause: string): void {
    this.#links.delete(link);
    this.#strangers.delete(link);
    const peer = this.#peerOf(link);
    if (!peer || (link !== peer.live && link !== peer.dialling)) return;
    const wasLive = link === peer.live;
    peer.live = undefined;
    peer.dialling = undefined;
    if (this.#closing) return;

    if (link.wasSteady) peer.redialer.reset();
    peer.redialer.schedule();
    const fields = { peer: peer.name, cause };
    if (wasLive) {
      this.#options.logger.warn("peer link is down", fields);
      this.#options.onLinkDown(peer.id);
    } else {
      this.#options.logger.debug("cannot reach a peer", fields);
    }
  }

  #onRefusal(link: Link, reason: RefusalReason, detail: string): void {
    this.counters.refusals[reason] = (this.counters.refusals[reason] ?? 0) + 1;
    const { peerId: peer, address } = link;
    const refusal = this.#throttle.admit({ reason, peer, address, detail }, performance.now());
    if (!refusal || this.#closing) return;
    this.#options.logger.warn("refused a peer", { ...refusal, peer: this.#peerOf(link)?.name });
    this.#options.onRefusal(refusal);
  }

  #liveLink(nodeId: number): Link | undefined {
    return this.#closing ? undefined : this.#peers.get(nodeId)?.live;
  }

  #peerOf(link: Link): Peer | undefined {
    return link.peerId === undefined ? undefined : this.#peers.get(link.peerId);
  }

  #rivalsOf(link: Link): Link[] {
    return [...this.#links].filter((other) => other !== link && other.peerId === link.peerId);
  }
}

function isSamePeer(a: PeerAddress, b: PeerAddress): boolean {
  const isSamePlace = a.id === b.id && a.host === b.host && a.port === b.port;
  return isSamePlace && equalBytes(a.publicKey, b.publicKey);
}
