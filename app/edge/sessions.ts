// The clients that stay: WebSockets and event streams. Each must hear when its rights change.
import { ChatError } from "../../net/errors.ts";
import type { Directory } from "../directory/directory.ts";
import type { MemberChange } from "../directory/members.ts";
import type { Connection, ConnectionDetails } from "../live/connections.ts";
import type { Live } from "../live/live.ts";
import type { Caller } from "./auth/access.ts";
import { type Authority, UNTRUSTED } from "./auth/authority.ts";

export const CloseCode = {
  goingAway: 1001,
  tryElsewhere: 1013,
  tokenExpired: 4001,
  tokenRevoked: 4003,
  disconnected: 4004,
  unresponsive: 4008,
} as const;

export const PING_INTERVAL_MS = 25_000;
export const DRAINING = "this node is draining; use another";
const TICK_MS = 1000;

export abstract class Session implements Connection {
  caller: Caller;
  readonly address: string | undefined;
  readonly #sinceMs = Date.now();

  constructor(caller: Caller, address: string | undefined) {
    this.caller = caller;
    this.address = address;
  }

  get user(): string {
    return this.caller.user.name;
  }

  describe(): ConnectionDetails {
    return { address: this.address ?? "", since: new Date(this.#sinceMs).toISOString() };
  }

  disconnect(reason: string): void {
    this.close(CloseCode.disconnected, reason);
  }

  /** No event may be handed to the client after this. */
  abstract close(code: number, reason: string): void;
  /** The user's own role in a room has changed. */
  abstract onRoleChange(change: MemberChange): void;
  /** Called about once a second, in place of a timer for each session. */
  abstract onTick(nowMs: number): void;
}

export interface SessionsOptions {
  readonly directory: Directory;
  readonly live: Live;
  readonly authority: Authority;
  readonly limit: number;
}

export class Sessions {
  readonly #options: SessionsOptions;
  /** With what to call when each has ended. */
  readonly #sessions = new Map<Session, () => void>();
  readonly #unlisten: (() => void)[];
  #ticker: Timer | undefined;
  #isDraining = false;

  constructor(options: SessionsOptions) {
    this.#options = options;
    const { directory, authority } = options;
    // The directory runs these before it confirms a change to the node that made it.
    this.#unlisten = [
      directory.members.onChange((change) => {
        for (const session of this.#of(change.user)) session.onRoleChange(change);
      }),
      directory.revocations.onChange((revocation) => {
        const suspects =
          "user" in revocation
            ? this.#of(revocation.user)
            : this.#sessions.keys().filter(({ caller }) => caller.tokenId === revocation.tokenId);
        for (const session of suspects) {
          if (!authority.isRevoked(session.caller)) continue;
          session.close(CloseCode.tokenRevoked, "the token has been revoked");
        }
      }),
      directory.onTrustChange((isTrusted) => {
        for (const session of isTrusted ? [] : this.#sessions.keys()) {
          if (!session.caller.isAdmin) session.close(CloseCode.tryElsewhere, UNTRUSTED);
        }
      }),
    ];
  }

  get size(): number {
    return this.#sessions.size;
  }

  get isDraining(): boolean {
    return this.#isDraining;
  }

  /** Throws `unavailable` if the node takes no more sessions. */
  requireVacancy(): void {
    const { limit } = this.#options;
    if (this.#isDraining) throw new ChatError("unavailable", DRAINING);
    if (this.#sessions.size >= limit) {
      throw new ChatError("unavailable", `this node is at its limit of ${limit} connections`);
    }
  }

  add(session: Session): void {
    const { live } = this.#options;
    const [unlist, disappear] = [live.connections.add(session), live.appear(session.user)];
    this.#sessions.set(session, () => {
      unlist();
      disappear();
    });
    this.#ticker ??= setInterval(() => this.#tick(Date.now()), TICK_MS);
  }

  remove(session: Session): void {
    this.#sessions.get(session)?.();
    this.#sessions.delete(session);
    if (this.#sessions.size > 0) return;
    clearInterval(this.#ticker);
    this.#ticker = undefined;
  }

  /** Closes each session once its sends in flight are answered, and admits none until `resume`. */
  drain(): void {
    this.#isDraining = true;
    for (const session of this.#sessions.keys()) session.close(CloseCode.goingAway, DRAINING);
  }

  resume(): void {
    this.#isDraining = false;
  }

  close(): void {
    for (const unlisten of this.#unlisten) unlisten();
  }

  #of(user: string): Session[] {
    const connections = this.#options.live.connections.here(user);
    return connections.filter((connection) => connection instanceof Session);
  }

  #tick(nowMs: number): void {
    for (const session of this.#sessions.keys()) {
      if (nowMs < session.caller.expiresAtMs) session.onTick(nowMs);
      else session.close(CloseCode.tokenExpired, "the token has expired");
    }
  }
}
