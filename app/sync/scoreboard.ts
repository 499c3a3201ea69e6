// What anti-entropy has found since the node started, for status and metrics.
import type { Domain } from "./domain.ts";
import type { Exchange } from "./exchange.ts";
import type { DomainName } from "./protocol.ts";

const FORKS_MAX = 100;

/** How this node stands with one peer, in one domain of one group. Times are of the wall clock. */
export interface Standing {
  readonly peer: number;
  readonly domain: DomainName;
  readonly group: number;
  /** When their roots were last equal. */
  agreedAtMs: number | undefined;
  /** When an exchange last ran to its end, and how many ids only one side had then. */
  comparedAtMs: number | undefined;
  differences: number;
  /** Records, or for Messages rooms, that exchanges have brought up to date on this node. */
  mended: number;
  /** Why the last exchange failed, if it did. */
  failure: string | undefined;
}

/** Two copies of a room that disagree, from `roomOp` on. */
export interface Fork {
  readonly group: number;
  readonly peer: number;
  /** Its name, or else its id. */
  readonly room: string;
  readonly roomOp: number;
}

export class Scoreboard {
  readonly totals = {
    exchanges: 0,
    failures: 0,
    /** Records and events that were received and dropped: expired, unsound or not believed. */
    rejected: 0,
    forks: 0,
    sentBytes: 0,
  };

  readonly #host: { nowUs(): number; onFork(fork: Fork): void };
  readonly #standings = new Map<string, Standing>();
  /** `isSeen` says that it has been met since the last comparison with its peer ended. */
  readonly #forks = new Map<string, { readonly fork: Fork; isSeen: boolean }>();

  constructor(host: { nowUs(): number; onFork(fork: Fork): void }) {
    this.#host = host;
  }

  get standings(): readonly Readonly<Standing>[] {
    return [...this.#standings.values()];
  }

  /** The first 100 that still stand: each goes when a comparison no longer meets it. */
  get forks(): readonly Fork[] {
    return [...this.#forks.values()].map(({ fork }) => fork);
  }

  standingOf(peer: number, { name: domain, group }: Pick<Domain, "name" | "group">): Standing {
    return this.#standings.getOrInsertComputed(`${peer} ${domain} ${group}`, () => {
      const never = { agreedAtMs: undefined, comparedAtMs: undefined, failure: undefined };
      return { peer, domain, group, differences: 0, mended: 0, ...never };
    });
  }

  onEnd({ peer, domain, counts, isAgreed }: Exchange, failure: string | undefined): void {
    const standing = this.standingOf(peer, domain);
    this.totals.exchanges++;
    this.totals.rejected += counts.rejected;
    standing.mended += counts.mended;
    standing.failure = failure;
    if (failure !== undefined) {
      this.totals.failures++;
      return;
    }
    standing.comparedAtMs = Math.floor(this.#host.nowUs() / 1000);
    standing.differences = counts.differences;
    if (isAgreed) standing.agreedAtMs = standing.comparedAtMs;
    if (domain.name !== "Messages") return;
    for (const [key, alert] of this.#forks) {
      const { group, peer: other } = alert.fork;
      // A mirror that has left a replica may never compare with it again.
      if (group !== domain.group || (other !== peer && domain.peers().includes(other))) continue;
      if (isAgreed || !alert.isSeen) this.#forks.delete(key);
      alert.isSeen = false;
    }
  }

  /** The room differs from the peer's. Gives whether that is news, and so worth tracing. */
  onForkSeen(peer: number, room: string): boolean {
    const alert = this.#forks.get(`${peer} ${room}`);
    if (alert) alert.isSeen = true;
    return !alert && this.#forks.size < FORKS_MAX;
  }

  onFork(fork: Fork): void {
    this.#forks.set(`${fork.peer} ${fork.room}`, { fork, isSeen: true });
    this.totals.forks++;
    this.#host.onFork(fork);
  }
}
