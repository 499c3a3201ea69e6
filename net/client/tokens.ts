import { failureOf, TigerChatError } from "./error.ts";

const RENEW_AT_SHARE = 0.75;
const RENEW_MIN_MS = 1000;
/** For a token that seems to have expired already: this machine's clock may be wrong. */
const UNKNOWN_LIFE_MS = 30_000;

/** The one token that the socket and HTTP share. */
export class Tokens {
  readonly #getToken: () => string | Promise<string>;
  #token: Promise<string> | undefined;
  #renewAtMs = 0;

  constructor(getToken: () => string | Promise<string>) {
    this.#getToken = getToken;
  }

  get #isDue(): boolean {
    return Date.now() >= this.#renewAtMs;
  }

  /** The application is asked only when the last token is near its end, or was discarded. */
  get(): Promise<string> {
    if (!this.#token || this.#isDue) {
      // A call that never returns is given up at this time.
      this.#renewAtMs = Date.now() + UNKNOWN_LIFE_MS;
      this.#token = this.#fetch();
    }
    return this.#token;
  }

  discard(): void {
    this.#renewAtMs = 0;
  }

  async #fetch(): Promise<string> {
    try {
      const token = String(await this.#getToken()).trim();
      this.#renewAtMs = Date.now() + Math.max(RENEW_MIN_MS, lifeMsOf(token) * RENEW_AT_SHARE);
      return token;
    } catch (error) {
      this.#renewAtMs = Date.now() + RENEW_MIN_MS;
      throw failureOf(error, "getToken failed");
    }
  }
}

function lifeMsOf(token: string): number {
  try {
    const [, claims = ""] = /^[\w-]+\.([\w-]+)\.[\w-]+$/.exec(token) ?? [];
    const { exp, iat = 0 } = JSON.parse(atob(claims.replaceAll("-", "+").replaceAll("_", "/")));
    const leftMs = exp * 1000 - Date.now();
    return Math.min(leftMs > 0 ? leftMs : UNKNOWN_LIFE_MS, (exp - iat) * 1000) || 0;
  } catch {
    throw new TigerChatError("unauthorized", "getToken did not give a JWT");
  }
}
