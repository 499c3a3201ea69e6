import { ChatError } from "../../net/errors.ts";
import { HLC_MAX_AHEAD_MS } from "../../net/hlc.ts";
import { defineCounter } from "./kind.ts";
import type { Done } from "./log.ts";
import type { Records } from "./records.ts";

/** By `jti`: when the token expires. It is kept longer, for a node whose clock is behind. */
const REVOKED_TOKEN = defineCounter("revoked_token", {
  isAnnounced: true,
  isHot: true,
  expiresAtMs: (tokenExpiryMs) => tokenExpiryMs + HLC_MAX_AHEAD_MS,
});

/** By user: tokens issued before this time are void. */
const REVOKED_USER = defineCounter("revoked_user", { isAnnounced: true, isHot: true });

export interface TokenFacts {
  readonly user: string;
  /** The `jti` claim. */
  readonly id?: string | undefined;
  /** From the `iat` claim. A token without one can't show that it is newer than a revocation. */
  readonly issuedAtMs?: number | undefined;
}

export type Revocation = { readonly tokenId: string } | { readonly user: string };

/** A revocation can't be undone. It is done when every reachable node has run its listeners. */
export class Revocations {
  readonly #records: Records;
  readonly #nowMs: () => number;

  constructor(records: Records, nowMs: () => number) {
    this.#records = records;
    this.#nowMs = nowMs;
  }

  /** Cheap enough for every send. */
  isRevoked({ user, id, issuedAtMs = 0 }: TokenFacts): boolean {
    if (issuedAtMs < (this.#records.state(REVOKED_USER, [user, ""]) ?? 0)) return true;
    return id !== undefined && this.#records.state(REVOKED_TOKEN, [id, ""]) !== undefined;
  }

  /** `expiresAtMs` must be no earlier than the token's own expiry. */
  revokeToken(id: string, expiresAtMs: number, done: Done): void {
    this.#records.merge(REVOKED_TOKEN, [id, ""], Math.ceil(expiresAtMs), done);
  }

  /** Revokes the user's tokens that were issued before `beforeMs`. */
  revokeUser(user: string, beforeMs: number, done: Done): void {
    if (beforeMs > this.#nowMs() + HLC_MAX_AHEAD_MS) {
      done(new ChatError("invalid", "tokens can't be revoked up to a time in the future"));
    } else this.#records.merge(REVOKED_USER, [user, ""], Math.ceil(beforeMs), done);
  }

  onChange(listener: (revocation: Revocation) => void): () => void {
    const stops = [
      this.#records.onChange(REVOKED_USER, ([user]) => listener({ user })),
      this.#records.onChange(REVOKED_TOKEN, ([tokenId], state) => {
        if (state !== undefined) listener({ tokenId });
      }),
    ];
    return () => {
      for (const stop of stops) stop();
    };
  }
}
