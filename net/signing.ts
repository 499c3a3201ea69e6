// Ed25519 on raw keys. `node:crypto` does the work: it is some 25 times faster than JavaScript.
import { createPrivateKey, createPublicKey, randomBytes, sign, verify } from "node:crypto";
import { DecodeError } from "./errors.ts";

/** The size of a seed, and of a public key. */
export const KEY_BYTES = 32;

// The DER that wraps a raw key (RFC 8410) is the same for every key.
const PKCS8_PREFIX = Buffer.from("302e020100300506032b657004220420", "hex");
const SPKI_PREFIX = Buffer.from("302a300506032b6570032100", "hex");

export interface Signer {
  readonly publicKey: Uint8Array;
  /** The 64-byte signature of `bytes`. */
  sign(bytes: Uint8Array): Uint8Array;
}

export interface Verifier {
  verify(bytes: Uint8Array, signature: Uint8Array): boolean;
}

/** A new private key. */
export function generateSigningSeed(): Uint8Array {
  return new Uint8Array(randomBytes(KEY_BYTES));
}

/** Parsing a key costs more than using it, so keep the result. */
export function signerFromSeed(seed: Uint8Array): Signer {
  const der = wrap(PKCS8_PREFIX, seed, "a signing seed");
  const key = createPrivateKey({ key: der, format: "der", type: "pkcs8" });
  const spki = createPublicKey(key).export({ format: "der", type: "spki" });
  return {
    publicKey: new Uint8Array(spki.subarray(SPKI_PREFIX.length)),
    sign: (bytes) => sign(null, bytes, key),
  };
}

/** Parsing a key costs more than using it, so keep the result. */
export function verifierFor(publicKey: Uint8Array): Verifier {
  const der = wrap(SPKI_PREFIX, publicKey, "a public key");
  const key = createPublicKey({ key: der, format: "der", type: "spki" });
  return { verify: (bytes, signature) => verify(null, bytes, key, signature) };
}

function wrap(prefix: Buffer, key: Uint8Array, what: string): Buffer {
  if (key.length !== KEY_BYTES) {
    throw new DecodeError(`${what} must be ${KEY_BYTES} bytes, got ${key.length}`);
  }
  return Buffer.concat([prefix, key]);
}
