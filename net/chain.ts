// A room's hash chain: each message holds the SHA-256 of the compact message before it.
import { bodyOf, HASH_BYTES, isErased } from "./message.ts";

/** The hash of one whole compact message. An erased one keeps its original hash as its body. */
export function hashMessage(compact: Uint8Array): Uint8Array {
  const hash = new Uint8Array(HASH_BYTES);
  hashMessageInto(compact, hash);
  return hash;
}

/** Writes the first 32 bytes of `hash`. */
export function hashMessageInto(compact: Uint8Array, hash: Uint8Array): void {
  if (isErased(compact)) hash.set(bodyOf(compact));
  else Bun.SHA256.hash(compact, hash);
}
