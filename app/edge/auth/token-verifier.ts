import { createPublicKey } from "node:crypto";
import {
  decodeProtectedHeader,
  errors,
  type JWTPayload,
  type JWTVerifyGetKey,
  type JWTVerifyOptions,
  jwtVerify,
} from "jose";
import { toUtf8 } from "../../../net/bytes.ts";
import { ChatError } from "../../../net/errors.ts";
import type { Logger } from "../../../net/logger.ts";
import { BoundedCache } from "../bounded-cache.ts";
import { quoted } from "../send-fields.ts";
import { type AuthSettings, JWKS_REFRESH_SECONDS } from "../settings.ts";
import type { Caller } from "./access.ts";
import { CLOCK_LEEWAY_SECONDS, callerOf } from "./claims.ts";
import { CLUSTER_KEY_ID, clusterSigningKey } from "./issue-token.ts";
import { KeySet } from "./key-set.ts";
import { parsePublicKey, type VerifyingKey } from "./public-key.ts";

const TOKEN_MAX_LENGTH = 16 * 1024;
const CACHED_TOKENS = 2048;
const KEY_SET_ALGORITHMS = ["RS256", "ES256", "EdDSA", "Ed25519"];

/** A key or a way to find it, and what is demanded of the tokens that it signed. */
interface Signer extends Pick<JWTVerifyOptions, "issuer" | "audience"> {
  readonly key: VerifyingKey["key"] | JWTVerifyGetKey;
  readonly algorithms: string[];
}

/** The token in an `Authorization` header, if it holds one. */
export function bearerToken(header: string | null | undefined): string | undefined {
  return /^Bearer +(\S+)$/i.exec(header ?? "")?.[1];
}

/** Checks the cluster's own tokens, and those of the issuer that `[auth]` describes. */
export class TokenVerifier {
  readonly #cluster: Signer;
  readonly #issuers: Signer[] = [];
  readonly #keySet: KeySet | undefined;
  #verified = new BoundedCache<string, Caller>(CACHED_TOKENS);

  /** Throws an `OperatorError` if `public_key` is unusable. */
  constructor(tokenKey: Uint8Array, settings: Partial<AuthSettings>, logger?: Logger) {
    const { hmac_secret, public_key, jwks_url, issuer, audience } = settings;
    this.#cluster = { key: createPublicKey(clusterSigningKey(tokenKey)), algorithms: ["EdDSA"] };
    if (hmac_secret) {
      this.#issuers.push({ key: toUtf8(hmac_secret), algorithms: ["HS256"], issuer, audience });
    }
    if (public_key) this.#issuers.push({ ...parsePublicKey(public_key), issuer, audience });
    if (!jwks_url) return;
    const maxAgeMs = (settings.jwks_refresh_seconds ?? JWKS_REFRESH_SECONDS) * 1000;
    const onChange = (): void => {
      this.#verified = new BoundedCache(CACHED_TOKENS);
    };
    this.#keySet = new KeySet({ url: jwks_url, maxAgeMs, logger, onChange });
    this.#issuers.push({
      key: this.#keySet.keyFor,
      algorithms: KEY_SET_ALGORITHMS,
      issuer,
      audience,
    });
  }

  /** Rejects with `unauthorized`, naming the check that failed but never the token. */
  async verify(token: string): Promise<Caller> {
    this.#keySet?.refreshIfOld();
    // Taken now, so that a verdict from a key that is withdrawn meanwhile is not remembered.
    const verified = this.#verified;
    const cached = verified.get(token);
    if (cached && Date.now() < cached.expiresAtMs) return cached;

    const payload = await payloadOf(token, this.#signersOf(token)).catch((error: unknown) => {
      // jose throws a TypeError for a key of the issuer's that is too weak, or malformed.
      if (error instanceof TypeError) throw refusal("is signed with an unusable key");
      throw error instanceof errors.JOSEError ? refusal(faultOf(error)) : error;
    });
    return verified.set(token, callerOf(token, payload));
  }

  /** Each key is tied to its algorithms, so a token cannot pass a public key off as a secret. */
  #signersOf(token: string): Signer[] {
    const { alg, kid } = headerOf(token);
    if (kid === CLUSTER_KEY_ID && alg === "EdDSA") return [this.#cluster];
    if (typeof alg !== "string") throw refusal('has no "alg" in its header');
    const signers = this.#issuers.filter(({ algorithms }) => algorithms.includes(alg));
    if (signers.length > 0) return signers;
    throw refusal(`uses algorithm ${quoted(alg)}, for which [auth] has no key`);
  }
}

/** The claims, under the first of `signers` whose signature the token bears. */
async function payloadOf(token: string, signers: readonly Signer[]): Promise<JWTPayload> {
  const [signer, ...others] = signers;
  if (!signer) throw new errors.JWSSignatureVerificationFailed();
  const { key, ...demands } = signer;
  try {
    const keyFor = typeof key === "function" ? key : () => key;
    const options = {
      ...demands,
      requiredClaims: ["sub", "exp"],
      clockTolerance: CLOCK_LEEWAY_SECONDS,
    };
    return (await jwtVerify(token, keyFor, options)).payload;
  } catch (error) {
    if (error instanceof errors.JWSSignatureVerificationFailed) return payloadOf(token, others);
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
    const keys = await Array.fromAsync(error);
    return payloadOf(
      token,
      keys.map((each) => ({ ...demands, key: () => each })),
    );
  }
}

function headerOf(token: string): { alg?: unknown; kid?: unknown } {
  if (token.length > TOKEN_MAX_LENGTH) throw refusal(`is over ${TOKEN_MAX_LENGTH} characters`);
  try {
    return decodeProtectedHeader(token);
  } catch {
    throw refusal("is not a well-formed JWT");
  }
}

function faultOf(error: errors.JOSEError): string {
  if (error instanceof errors.JWTExpired) return 'has expired ("exp")';
  if (error instanceof errors.JWSSignatureVerificationFailed) return "has a wrong signature";
  if (error instanceof errors.JWKSNoMatchingKey) return 'names a key ("kid") that jwks_url lacks';
  if (!(error instanceof errors.JWTClaimValidationFailed)) return "is not a well-formed JWT";
  if (error.reason === "missing") return `has no "${error.claim}" claim`;
  if (error.reason === "invalid") return `has a malformed "${error.claim}" claim`;
  if (error.claim === "nbf") return 'is not valid yet ("nbf")';
  return error.claim === "iss"
    ? 'is from another issuer ("iss")'
    : 'is for another audience ("aud")';
}

function refusal(fault: string): ChatError {
  return new ChatError("unauthorized", `the token ${fault}`);
}
