// The master keys of encryption at rest, and the file that holds them.
import { createCipheriv, createDecipheriv, hkdfSync, randomBytes } from "node:crypto";
import { assert } from "../net/assert.ts";
import { concatBytes, NO_BYTES, toUtf8 } from "../net/bytes.ts";
import { OperatorError } from "../net/errors.ts";
import { type FileCipher, type Keyring, TAG_BYTES } from "./cipher.ts";

export const MASTER_KEY_BYTES = 32;
export const KEY_CHECK_BYTES = 8;

const KEY_ID_MAX = 255;
const ALGORITHM = "aes-256-gcm";
const HEADING = "tigerchat-keys";
const VERSION = "1";
const KEY_LINE = /^key (\d{1,3}) ([0-9a-f]{64}) ([0-9a-f]{16})$/;
const CURRENT_LINE = /^current (\d{1,3})$/;

export interface MasterKey {
  /** From 1 to 255. */
  readonly id: number;
  readonly key: Uint8Array;
}

export interface MasterKeys {
  /** The key for new files. The others only read old ones. */
  readonly currentId: number;
  readonly keys: readonly MasterKey[];
}

/** Adds a new random key under a free id, and makes it current. With no `earlier`, it is key 1. */
export function withNewKey(earlier?: MasterKeys): MasterKeys {
  const keys = earlier?.keys ?? [];
  if (keys.length >= KEY_ID_MAX) {
    throw new OperatorError(
      `cannot add a key: the key file holds ${KEY_ID_MAX} already`,
      "Remove the keys that are no longer in use.",
    );
  }
  let id = earlier?.currentId ?? 0;
  do id = (id % KEY_ID_MAX) + 1;
  while (keys.some((key) => key.id === id));
  return { currentId: id, keys: [...keys, { id, key: secureBytes(MASTER_KEY_BYTES) }] };
}

/** Tells one key from another without giving it away, so it may be stored in the clear. */
export function keyCheckValue({ id, key }: MasterKey): Uint8Array {
  return derive(key, NO_BYTES, `tigerchat key check ${id}`, KEY_CHECK_BYTES);
}

/** The keyring of one node. No two nodes, and no two contexts, share a derived key. */
export function keyringFor(
  { currentId, keys }: MasterKeys,
  nodeId: number,
  random: (length: number) => Uint8Array = secureBytes,
): Keyring {
  const byId = new Map(keys.map(({ id, key }) => [id, key]));
  assert(byId.has(currentId), "the current key is among the keys");
  return {
    currentId,
    randomBytes: random,
    cipherFor(keyId, context, path) {
      const master = byId.get(keyId);
      if (!master) {
        throw new OperatorError(
          `cannot read ${path}: it is encrypted with key ${keyId}, which the key file lacks`,
          "Put that key back in the key file. Nothing was changed.",
        );
      }
      return cipherUnder(derive(master, context, `tigerchat file key, node ${nodeId}`, 32));
    },
  };
}

export function formatKeyFile({ currentId, keys }: MasterKeys): string {
  const lines = keys.map((key) => `key ${key.id} ${key.key.toHex()} ${keyCheckValue(key).toHex()}`);
  return `${[`${HEADING} ${VERSION}`, `current ${currentId}`, ...lines].join("\n")}\n`;
}

/** Errors name `path` and the line, and never quote it: it may hold a key. */
export function parseKeyFile(text: string, path: string): MasterKeys {
  function refusal(problem: string): OperatorError {
    return new OperatorError(
      `cannot use the key file ${path}: ${problem}`,
      "Restore it from a copy.",
    );
  }

  const [heading = "", ...lines] = text.split("\n").map((line) => line.trim());
  const [name, version = ""] = heading.split(" ");
  if (name !== HEADING || !/^\d{1,5}$/.test(version)) throw refusal("it is not a key file");
  if (version !== VERSION) throw refusal(`format ${version} is unknown`);
  const keys: MasterKey[] = [];
  let currentId: number | undefined;
  for (const [index, line] of lines.entries()) {
    if (line === "" || line.startsWith("#")) continue;
    const where = `line ${index + 2}`;
    const current = CURRENT_LINE.exec(line);
    if (current && currentId === undefined) {
      currentId = Number(current[1]);
      continue;
    }
    const [, id, hex, check] = KEY_LINE.exec(line) ?? [];
    if (hex === undefined) throw refusal(`${where} is malformed`);
    const key = { id: Number(id), key: Uint8Array.fromHex(hex) };
    if (key.id < 1 || key.id > KEY_ID_MAX) throw refusal(`${where} has an id outside 1 to 255`);
    if (keys.some((other) => other.id === key.id)) throw refusal(`${where} repeats key ${key.id}`);
    if (keyCheckValue(key).toHex() !== check) throw refusal(`${where} fails its check value`);
    keys.push(key);
  }
  if (currentId === undefined) throw refusal("it names no current key");
  if (!keys.some((key) => key.id === currentId)) throw refusal(`it lacks key ${currentId}`);
  return { currentId, keys };
}

function secureBytes(length: number): Uint8Array {
  return new Uint8Array(randomBytes(length));
}

function derive(master: Uint8Array, salt: Uint8Array, purpose: string, length: number): Uint8Array {
  assert(master.length === MASTER_KEY_BYTES, "a master key is 32 bytes");
  return new Uint8Array(hkdfSync("sha256", master, salt, toUtf8(purpose), length));
}

function cipherUnder(key: Uint8Array): FileCipher {
  return {
    seal(nonce, text, associated) {
      const cipher = createCipheriv(ALGORITHM, key, nonce).setAAD(associated);
      return concatBytes([cipher.update(text), cipher.final(), cipher.getAuthTag()]);
    },
    open(nonce, sealed, associated) {
      const end = sealed.length - TAG_BYTES;
      if (end < 0) return undefined;
      const decipher = createDecipheriv(ALGORITHM, key, nonce);
      decipher.setAAD(associated).setAuthTag(sealed.subarray(end));
      const text = decipher.update(sealed.subarray(0, end));
      try {
        decipher.final();
      } catch {
        return undefined;
      }
      // A plain view: a Buffer's `slice` does not copy, which would surprise callers.
      return new Uint8Array(text.buffer, text.byteOffset, text.length);
    },
  };
}
