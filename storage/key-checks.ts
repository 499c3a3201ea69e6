// A superblock names the keys that its WAL needs, so that a wrong key is never taken for damage.
import { equalBytes, NO_BYTES, toUtf8 } from "../net/bytes.ts";
import { OperatorError } from "../net/errors.ts";
import { decodeAll, encodeAll, layout, raw, u8 } from "../net/layout.ts";
import { type Keyring, NONCE_BYTES, TAG_BYTES } from "./cipher.ts";

const KeyCheck = layout("a key check", { keyId: u8, tag: raw(TAG_BYTES) });
const CONTEXT = toUtf8("key check");

function tagOf(keyring: Keyring, keyId: number, path: string): Uint8Array {
  const cipher = keyring.cipherFor(keyId, CONTEXT, path);
  return cipher.seal(new Uint8Array(NONCE_BYTES), NO_BYTES, NO_BYTES);
}

/** Describes the current key and those of `keyIds`. */
export function encodeKeyChecks(keyring: Keyring | undefined, keyIds: number[]): Uint8Array {
  if (!keyring) return NO_BYTES;
  const used = [...new Set([keyring.currentId, ...keyIds])].filter((keyId) => keyId !== 0);
  const checks = used.map((keyId) => ({ keyId, tag: tagOf(keyring, keyId, "the WAL") }));
  return encodeAll(KeyCheck, checks);
}

/** Throws an `OperatorError` unless `keyring` has every key that `stored` describes. */
export function checkKeys(keyring: Keyring | undefined, stored: Uint8Array, path: string): void {
  const hint = "Point storage.key_file at this cluster's key file. Nothing was changed.";
  for (const { keyId, tag } of decodeAll(KeyCheck, stored)) {
    if (!keyring)
      throw new OperatorError(`cannot read ${path}: it is encrypted, and no key file is set`, hint);
    if (equalBytes(tag, tagOf(keyring, keyId, path))) continue;
    throw new OperatorError(
      `cannot read ${path}: key ${keyId} in the key file is the wrong key`,
      hint,
    );
  }
}
