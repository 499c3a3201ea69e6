import { createPublicKey, type KeyObject } from "node:crypto";
import { OperatorError } from "../../../net/errors.ts";

const RSA_MIN_BITS = 2048;
const HINT =
  "Give your issuer's public key as PEM or a JWK: RSA of 2048 bits or more, P-256 or Ed25519.";

/** A key, and the only algorithms that it may verify. */
export interface VerifyingKey {
  readonly key: KeyObject | Uint8Array;
  readonly algorithms: string[];
}

/** Reads the `public_key` setting, or throws an `OperatorError`. */
export function parsePublicKey(text: string): VerifyingKey {
  const key = readKey(text.trim());
  const { modulusLength = 0, namedCurve } = key.asymmetricKeyDetails ?? {};
  const type = key.asymmetricKeyType;
  if (type === "rsa" && modulusLength >= RSA_MIN_BITS) return { key, algorithms: ["RS256"] };
  if (type === "ec" && namedCurve === "prime256v1") return { key, algorithms: ["ES256"] };
  if (type === "ed25519") return { key, algorithms: ["EdDSA", "Ed25519"] };
  const detail = type === "rsa" ? `${modulusLength}-bit RSA` : (namedCurve ?? type);
  throw new OperatorError(`[auth] public_key is of an unsupported kind (${detail})`, HINT);
}

function readKey(text: string): KeyObject {
  if (/PRIVATE KEY-----|"d"\s*:/.test(text)) {
    throw new OperatorError("[auth] public_key holds a private key", HINT);
  }
  try {
    if (text.startsWith("{")) return createPublicKey({ key: JSON.parse(text), format: "jwk" });
    // Environment files often spell a PEM's line breaks as `\n`.
    return createPublicKey(text.replaceAll("\\n", "\n"));
  } catch {
    throw new OperatorError("[auth] public_key is neither a PEM public key nor a JWK", HINT);
  }
}
