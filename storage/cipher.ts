/** AES-256-GCM under the key of one file. */
export interface FileCipher {
  /** The ciphertext, then its tag. `nonce` must never repeat with other text. */
  seal(nonce: Uint8Array, text: Uint8Array, associated: Uint8Array): Uint8Array;
  /** The text, or undefined if the tag does not match. */
  open(nonce: Uint8Array, sealed: Uint8Array, associated: Uint8Array): Uint8Array | undefined;
}

export const NONCE_BYTES = 12;
export const TAG_BYTES = 16;

/** The keys of encryption at rest. Key ids are 1 to 255; a file with key id 0 is in the clear. */
export interface Keyring {
  /** The key for new files. */
  readonly currentId: number;
  /** Derives a file's key from `context`. Throws an `OperatorError` naming `path` for an unknown id. */
  cipherFor(keyId: number, context: Uint8Array, path: string): FileCipher;
  randomBytes(length: number): Uint8Array;
}
