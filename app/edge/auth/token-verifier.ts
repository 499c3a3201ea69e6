import { createPublicKey } from "node:crypto";
import { decodeProtectedHeader, errors, type JWTVerifyOptions, jwtVerify } from "jose";
import { toUtf8 } from "../../../net/bytes.ts";
import { ChatError } from "../../../net/errors.ts";
import { BoundedCache } from "../bounded-cache.ts";
import { quoted } from "../send-fields.ts";
import type { AuthSettings } from "../settings.ts";
import type { Caller } from "./access.ts";
import { CLOCK_LEEWAY_SECONDS, callerOf } from "./claims.ts";
import { CLUSTER_KEY_ID, clusterSigningKey } from "./issue-token.ts";
import { parsePublicKey, type VerifyingKey } from "./public-key.ts";

const TOKEN_MAX_LENGTH = 16 * 1024;
const CACHED_TOKENS = 2048;

/** A key, and what is demanded of the tokens that it signed. */
type Signer = VerifyingKey & Pick<JWTVerifyOptions, "issuer" | "audience">;

/** The token in an `Authorization` header, if it holds one. */
export function bearerToken(header: string | null | undefined): string | undefined {
  return /^Bearer +(\S+)$/i.exec(header ?? "")?.[1];
}

/** Checks the cluster's own tokens, and those of the issuer that `[auth]` describes. */
export class TokenVerifier {
  readonly #cluster: Signer;
  readonly #issuers: Signer[] = [];
  readonly #verified = new BoundedCache<string, Caller>(CACHED_TOKENS);

  /** Throws an `OperatorError` if `public_key` is unusable. */
  constructor(tokenKey: Uint8Array, { hmac_secret, public_key, issuer, audience }: AuthSettings) {
    this.#cluster = { key: createPublicKey(clusterSigningKey(tokenKey)), algorithms: ["EdDSA"] };
    if (hmac_secret) {
      this.#issuers.push({ key: toUtf8(hmac_secret), algorithms: ["HS256"], issuer, audience });
    }
    if (public_key) this.#issuers.push({ ...parsePublicKey(public_key), issuer, audience });
  }

  /** Rejects with `unauthorized`, naming the check that failed but never the token. */
  async verify(token: string): Promise<Caller> {
    const cached = this.#verified.get(token);
    if (cached && Date.now() < cached.expiresAtMs) return cached;

    const { key, ...demands } = this.#signerOf(token);
    const { payload } = await jwtVerify(token, key, {
      ...demands,
      requiredClaims: ["sub", "exp"],
      clockTolerance: CLOCK_LEEWAY_SECONDS,
    }).catch((error: unknown) => {
      throw error instanceof errors.JOSEError ? refusal(faultOf(error)) : error;
    });
    return this.#verified.set(token, callerOf(token, payload));
  }

  /** Each key is tied to its algorithms, so a token cannot pass a public key off as a secret. */
  #signerOf(token: string): Signer {
    const { alg, kid } = headerOf(token);
    if (kid === CLUSTER_KEY_ID && alg === "EdDSA") return this.#cluster;
    if (typeof alg !== "string") throw refusal('has no "alg" in its header');
    const signer = this.#issuers.find(({ algorithms }) => algorithms.includes(alg));
    if (!signer) throw refusal(`uses algorithm ${quoted(alg)}, for which [auth] has no key`);
    return signer;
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
