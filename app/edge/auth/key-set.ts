// An issuer's JSON Web Key Set. jose's own fetcher is not used: it asks again for every token while
// the issuer is down, and forgets keys that are still good.
import { createLocalJWKSet, errors, type JWTVerifyGetKey } from "jose";
import { ChatError } from "../../../net/errors.ts";
import type { Logger } from "../../../net/logger.ts";

/** However many unknown keys clients name, the issuer is asked no more often than this. */
const FETCH_GAP_MS = 1000;
const FETCH_TIMEOUT_MS = 5000;
const DOCUMENT_MAX_BYTES = 1024 * 1024;

export interface KeySetOptions {
  readonly url: string;
  readonly maxAgeMs: number;
  readonly logger: Pick<Logger, "warn"> | undefined;
  /** Tokens that were verified before may be signed by a key that is now withdrawn. */
  onChange(): void;
}

export class KeySet {
  readonly #options: KeySetOptions;
  #keys: JWTVerifyGetKey | undefined;
  #document: string | undefined;
  #failure: string | undefined;
  #askedAtMs = Number.NEGATIVE_INFINITY;
  #fetching: Promise<void> | undefined;

  constructor(options: KeySetOptions) {
    this.#options = options;
  }

  /** Fetches in the background if the keys are old. They stay in use until new ones have come. */
  refreshIfOld(): void {
    const isOld = performance.now() - this.#askedAtMs >= this.#options.maxAgeMs;
    if (isOld && this.#keys) void this.#refresh();
  }

  /** A key that is not known may be one that the issuer has just added. */
  readonly keyFor: JWTVerifyGetKey = async (header, token) => {
    try {
      if (this.#keys) return await this.#keys(header, token);
    } catch (error) {
      if (!(error instanceof errors.JWKSNoMatchingKey)) throw error;
    }
    await this.#refresh();
    if (this.#keys && !this.#failure) return await this.#keys(header, token);
    const message = `the token's key can't be fetched from [auth] jwks_url: ${this.#failure}`;
    throw new ChatError("unavailable", message, FETCH_GAP_MS);
  };

  #refresh(): Promise<void> {
    this.#fetching ??= this.#fetch().finally(() => {
      this.#fetching = undefined;
    });
    return this.#fetching;
  }

  async #fetch(): Promise<void> {
    await Bun.sleep(Math.max(0, this.#askedAtMs + FETCH_GAP_MS - performance.now()));
    this.#askedAtMs = performance.now();
    try {
      const document = await download(this.#options.url);
      if (document !== this.#document) {
        this.#keys = parseKeys(document);
        this.#document = document;
        this.#options.onChange();
      }
      this.#failure = undefined;
    } catch (error) {
      // The code rather than the message, which may quote a URL with a secret in it.
      const { code, name } = error as NodeJS.ErrnoException;
      const cause =
        error instanceof ChatError
          ? error.message
          : `the request failed (${typeof code === "string" ? code : name})`;
      if (cause !== this.#failure) this.#options.logger?.warn("cannot fetch the JWKS", { cause });
      this.#failure = cause;
    }
  }
}

async function download(url: string): Promise<string> {
  const response = await fetch(url, {
    headers: { Accept: "application/jwk-set+json, application/json" },
    redirect: "manual",
    signal: AbortSignal.timeout(FETCH_TIMEOUT_MS),
  });
  const parts: Uint8Array[] = [];
  let sizeBytes = 0;
  for await (const part of response.body ?? []) {
    sizeBytes += part.length;
    if (sizeBytes > DOCUMENT_MAX_BYTES) throw unusable(`is over ${DOCUMENT_MAX_BYTES} bytes`);
    parts.push(part);
  }
  if (response.status !== 200) throw unusable(`has the status ${response.status}`);
  return Buffer.concat(parts).toString();
}

function parseKeys(document: string): JWTVerifyGetKey {
  try {
    return createLocalJWKSet(JSON.parse(document));
  } catch {
    throw unusable("is not a JSON Web Key Set");
  }
}

function unusable(fault: string): ChatError {
  return new ChatError("unavailable", `the answer ${fault}`);
}
