// A session is a signed cookie, so any node can begin or check one, even with no majority.
import { createHmac, randomBytes, timingSafeEqual } from "node:crypto";
import { ChatError } from "../../net/errors.ts";
import { HLC_MAX_AHEAD_MS } from "../../net/hlc.ts";
import type { Directory } from "../directory/directory.ts";
import { defineCounter } from "../directory/kind.ts";
import { promised } from "../edge/promised.ts";
import { type Account, type Accounts, foldedName } from "./accounts.ts";
import { isPassword } from "./passwords.ts";
import { SignInThrottle } from "./sign-in-throttle.ts";

const UNSTORED_ENDS_MAX = 1000;

/** By session id: when it would have expired. It is kept longer, for a node whose clock is behind. */
const ENDED_SESSION = defineCounter("admin_session_ended", {
  isAnnounced: true,
  expiresAtMs: (sessionExpiryMs) => sessionExpiryMs + HLC_MAX_AHEAD_MS,
});

export interface Session {
  readonly id: string;
  readonly name: string;
  readonly expiresAtMs: number;
  /** What each of its forms must carry. */
  readonly csrfToken: string;
}

export interface SessionsOptions {
  readonly directory: Directory;
  readonly accounts: Accounts;
  /** A secret that all nodes share. */
  readonly secret: Uint8Array;
  readonly lifetimeMs: number;
}

/** Compares in a time that does not depend on where they differ. */
export function isSameSecret(a: string, b: string): boolean {
  return timingSafeEqual(Bun.SHA256.hash(a), Bun.SHA256.hash(b));
}

export class Sessions {
  readonly #options: SessionsOptions;
  readonly #throttle = new SignInThrottle();
  /** Sign-outs that the directory does not have yet. They hold on this node meanwhile. */
  readonly #unstoredEnds = new Set<string>();

  constructor(options: SessionsOptions) {
    this.#options = options;
  }

  /** The admin whose password this is. Rejects with `unauthorized` or `rate_limited`. */
  async authenticate(nameText: string, password: string, address: string): Promise<Account> {
    const name = foldedName(nameText).slice(0, 128).toWellFormed();
    const forgive = this.#throttle.attempt(name, address, performance.now());
    const account = this.#options.accounts.get(name);
    if (!(await isPassword(password, account?.passwordHash)) || !account) {
      throw new ChatError("unauthorized", "the name or the password is wrong");
    }
    forgive();
    return account;
  }

  /** The cookie of a new session. */
  begin(account: Account): string {
    const expiresAtMs = Math.round(Date.now() + this.#options.lifetimeMs);
    const name = Buffer.from(account.name).toString("base64url");
    const claims = `${randomBytes(16).toString("base64url")}.${name}.${expiresAtMs}`;
    return `${claims}.${this.#sign(claims, account)}`;
  }

  /** The session that a cookie stands for, unless it is forged or has ended. */
  find(cookie: string): Session | undefined {
    const { accounts, directory } = this.#options;
    const [id = "", name = "", expiry = "", signature = ""] = cookie.split(".");
    const account = accounts.get(Buffer.from(name, "base64url").toString());
    if (!account || !isSameSecret(signature, this.#sign(`${id}.${name}.${expiry}`, account))) {
      return undefined;
    }
    const expiresAtMs = Number(expiry);
    const isEnded = this.#unstoredEnds.has(id) || directory.records.state(ENDED_SESSION, [id, ""]);
    if (isEnded || expiresAtMs <= Date.now()) return undefined;
    return { id, name: account.name, expiresAtMs, csrfToken: this.#sign(`csrf ${id}`, account) };
  }

  /** Ends it here at once, and on every node when this resolves, which may wait for a majority. */
  async end({ id, expiresAtMs }: Session): Promise<void> {
    if (this.#unstoredEnds.size >= UNSTORED_ENDS_MAX) return;
    const { records } = this.#options.directory;
    this.#unstoredEnds.add(id);
    while (Date.now() < expiresAtMs) {
      try {
        await promised((done) => records.merge(ENDED_SESSION, [id, ""], expiresAtMs, done));
        break;
      } catch (error) {
        if (!(error instanceof ChatError)) throw error;
        await new Promise((resume) => setTimeout(resume, 1000).unref());
      }
    }
    this.#unstoredEnds.delete(id);
  }

  /** The password's salted hash is signed too, so a new password voids every earlier cookie. */
  #sign(text: string, { passwordHash }: Account): string {
    const statement = `tigerchat admin session\n${passwordHash}\n${text}`;
    return createHmac("sha256", this.#options.secret).update(statement).digest("base64url");
  }
}
