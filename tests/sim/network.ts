import { type Frame, FrameError, type Packet } from "../../net/frame.ts";
import { Session } from "../../net/peer/session.ts";
import { check, type Environment } from "./environment.ts";
import { CLUSTER_ID, signerOf } from "./keys.ts";

/** A node as the network sees it. */
export interface Endpoint {
  readonly id: number;
  readonly isUp: boolean;
  nowUs(): number;
  /** Runs `callback` inside the node's process, as soon as that is running. */
  enter(callback: () => void): void;
  onFrame(frame: Frame): void;
  onLinkChange(peer: number, isUp: boolean): void;
}

/** One end of a link. A new link replaces it, and nothing sent to the old end is delivered. */
interface End {
  readonly session: Session | undefined;
  other: End | undefined;
  lastArrivalMs: number;
}

/** The chance of each mishap, per packet. */
export interface Weather {
  loss: number;
  duplication: number;
  reordering: number;
  longDelay: number;
  corruption: number;
}

export const CALM: Weather = {
  loss: 0,
  duplication: 0,
  reordering: 0,
  longDelay: 0,
  corruption: 0,
};

/** Decides a packet's fate in a scenario. It may keep `deliver` and call it late, or twice. */
export type Interceptor = (from: number, to: number, packet: Packet, deliver: () => void) => void;

export class Network {
  weather = CALM;
  interceptor: Interceptor | undefined;

  readonly #env: Environment;
  readonly #nodes: readonly Endpoint[];
  readonly #ends = new Map<number, End>();
  readonly #blocked = new Set<number>();

  constructor(env: Environment, nodes: readonly Endpoint[]) {
    this.#env = env;
    this.#nodes = nodes;
  }

  isLinked(from: number, to: number): boolean {
    return this.#ends.has(keyOf(from, to));
  }

  /** Drops whatever `from` sends to `to`. The link stays up, as it does until TCP notices. */
  block(from: number, to: number): void {
    this.#blocked.add(keyOf(from, to));
  }

  heal(): void {
    this.#blocked.clear();
    this.redial();
  }

  /** Closes the link between two nodes at both ends. They dial again by themselves. */
  reset(a: number, b: number): void {
    this.#close(a, b);
    this.#close(b, a);
    this.redial();
  }

  /** A process has died. Its peers notice after `noticeMs`. */
  drop(node: number, noticeMs: number): void {
    for (const { id: peer } of this.#nodes) {
      this.#ends.delete(keyOf(node, peer));
      const end = this.#ends.get(keyOf(peer, node));
      if (!end) continue;
      this.#env.clock.after(noticeMs, () => {
        if (this.#ends.get(keyOf(peer, node)) === end) this.#close(peer, node);
      });
    }
  }

  /** Soon links every pair that can talk and has no whole link. */
  redial(): void {
    const { clock, random } = this.#env;
    for (const a of this.#nodes) {
      for (const b of this.#nodes) {
        if (a.id < b.id) clock.after(random.between(1, 40), () => this.#connect(a, b));
      }
    }
  }

  send(from: number, to: number, packet: Packet): void {
    const end = this.#ends.get(keyOf(from, to));
    const far = end?.other;
    if (!end || !far || this.#blocked.has(keyOf(from, to))) return;
    const { random, note } = this.#env;
    const { loss, duplication, corruption } = this.weather;

    const sealed = end.session?.seal(packet);
    const deliver = (): void => this.#carry(from, to, far, sealed ?? packet, false);
    if (this.interceptor) this.interceptor(from, to, packet, deliver);
    else if (random.chance(loss)) note("fault: packet lost");
    else if (sealed && random.chance(corruption)) {
      note("fault: frame corrupted");
      const at = random.between(0, sealed.length - 1);
      sealed[at] = (sealed[at] as number) ^ (1 << random.between(0, 7));
      this.#carry(from, to, far, sealed, true);
    } else {
      deliver();
      if (!random.chance(duplication)) return;
      note(sealed ? "fault: frame replayed" : "fault: packet duplicated");
      this.#env.clock.after(random.exponential(100), deliver);
    }
  }

  #carry(from: number, to: number, end: End, load: Packet | Uint8Array, isCorrupt: boolean): void {
    const { clock, random, setup, note } = this.#env;
    let arrivalMs = clock.nowMs + random.exponential(setup.meanDelayMs);
    if (random.chance(this.weather.longDelay)) {
      note("fault: packet delayed");
      arrivalMs += random.exponential(150);
    }
    if (random.chance(this.weather.reordering)) {
      note("fault: packet reordered");
      arrivalMs += random.exponential(10);
    } else end.lastArrivalMs = arrivalMs = Math.max(arrivalMs, end.lastArrivalMs + 1e-6);

    const node = this.#nodeOf(to);
    const arrive = (): void => {
      if (this.#ends.get(keyOf(to, from)) !== end) return;
      const frame =
        load instanceof Uint8Array
          ? this.#open(end, load)
          : { ...load, sender: from, nonce: 0n, timestampUs: 0, clusterId: CLUSTER_ID };
      check(!frame || !isCorrupt, () => "a corrupt frame was accepted");
      if (frame) node.onFrame(frame);
    };
    clock.after(arrivalMs - clock.nowMs, () => node.enter(arrive));
  }

  #open(end: End, bytes: Uint8Array): Frame | undefined {
    try {
      return end.session?.open(bytes)[0];
    } catch (error) {
      if (!(error instanceof FrameError)) throw error;
      const isNamed = error.reason === "nonce" || error.reason === "timestamp";
      this.#env.note(`frame refused: ${isNamed ? error.reason : "corrupt"}`);
      return undefined;
    }
  }

  #connect(a: Endpoint, b: Endpoint): void {
    const [ab, ba] = [keyOf(a.id, b.id), keyOf(b.id, a.id)];
    const isBlocked = this.#blocked.has(ab) || this.#blocked.has(ba);
    if (!a.isUp || !b.isUp || isBlocked || (this.#ends.has(ab) && this.#ends.has(ba))) return;
    this.#close(a.id, b.id);
    this.#close(b.id, a.id);

    const floor = BigInt(this.#env.random.u32()) << 24n;
    const [near, far] = [this.#newEnd(a, b, floor), this.#newEnd(b, a, floor)];
    [near.other, far.other] = [far, near];
    this.#ends.set(ab, near).set(ba, far);
    a.enter(() => a.onLinkChange(b.id, true));
    b.enter(() => b.onLinkChange(a.id, true));
  }

  #newEnd(self: Endpoint, peer: Endpoint, floor: bigint): End {
    const session = this.#env.setup.isFramed
      ? new Session({
          clusterId: CLUSTER_ID,
          selfId: self.id,
          peerId: peer.id,
          signer: signerOf(self.id),
          verifier: signerOf(peer.id),
          sendFloor: floor,
          receiveFloor: floor,
          nowUs: () => self.nowUs(),
        })
      : undefined;
    return { session, other: undefined, lastArrivalMs: 0 };
  }

  #close(at: number, peer: number): void {
    const node = this.#nodeOf(at);
    if (this.#ends.delete(keyOf(at, peer))) node.enter(() => node.onLinkChange(peer, false));
  }

  #nodeOf(id: number): Endpoint {
    return this.#nodes[id - 1] as Endpoint;
  }
}

function keyOf(from: number, to: number): number {
  return from * 256 + to;
}
