import { expect, test } from "bun:test";
import { hkdf } from "@noble/hashes/hkdf.js";
import { sha256 } from "@noble/hashes/sha2.js";
import { toUtf8 } from "../net/bytes.ts";
import { formatKeyFile, keyringFor, parseKeyFile, withNewKey } from "./keyring.ts";

const key = new Uint8Array(32).fill(7);
const keys = { currentId: 1, keys: [{ id: 1, key }] };
const [nonce, text, associated, context] = ["twelve bytes", "hello", "header", "file"].map(toUtf8);
const sealed = keyringFor(keys, 2).cipherFor(1, context, "f").seal(nonce, text, associated);

test("sealing is AES-256-GCM under an HKDF key, as other implementations compute them", async () => {
  const derived = hkdf(sha256, key, context, toUtf8("tigerchat file key, node 2"), 32);
  const imported = await crypto.subtle.importKey("raw", derived, "AES-GCM", false, ["encrypt"]);
  const algorithm = { name: "AES-GCM", iv: nonce, additionalData: associated };
  expect(sealed).toEqual(new Uint8Array(await crypto.subtle.encrypt(algorithm, imported, text)));
});

test("only the same node, context, nonce and associated bytes open it", () => {
  const cipher = keyringFor(keys, 2).cipherFor(1, context, "f");
  expect(cipher.open(nonce, sealed, associated)).toEqual(text);
  expect([
    keyringFor(keys, 1).cipherFor(1, context, "f").open(nonce, sealed, associated),
    keyringFor(keys, 2).cipherFor(1, text, "f").open(nonce, sealed, associated),
    cipher.open(new Uint8Array(12), sealed, associated),
    cipher.open(nonce, sealed, text),
    cipher.open(nonce, sealed.with(0, sealed[0] ^ 1), associated),
    cipher.open(nonce, sealed.subarray(0, 15), associated),
  ]).toEqual(Array(6).fill(undefined));
  expect(() => keyringFor(keys, 2).cipherFor(9, context, "data/f")).toThrow(/data\/f.*key 9/);
});

test("a new key takes the next free id and survives the key file", () => {
  const rotated = withNewKey(withNewKey());
  expect(rotated.currentId).toBe(2);
  expect(rotated.keys[0].key).not.toEqual(rotated.keys[1].key);
  expect(parseKeyFile(formatKeyFile(rotated).replaceAll("\n", "\r\n"), "k")).toEqual(rotated);
  expect(
    withNewKey({
      currentId: 255,
      keys: [
        { id: 255, key },
        { id: 1, key },
      ],
    }).currentId,
  ).toBe(2);
});

const check = hkdf(sha256, key, undefined, toUtf8("tigerchat key check 1"), 8).toHex();
const line = `key 1 ${"07".repeat(32)} ${check}\n`;
const file = `tigerchat-keys 1\ncurrent 1\n${line}`;

test("golden text of a key file", () => {
  expect(formatKeyFile(keys)).toBe(file);
});

test.each([
  ["it is not a key file", line],
  ["format 2 is unknown", file.replace("keys 1", "keys 2")],
  ["line 3 fails its check value", file.replace("0707", "0708")],
  ["line 3 is malformed", file.replace("0707", "07")],
  ["line 3 has an id outside 1 to 255", file.replace("key 1", "key 0")],
  ["line 4 repeats key 1", file + line],
  ["it names no current key", file.replace("current 1", "")],
  ["it lacks key 3", file.replace("current 1", "current 3")],
])("a key file is refused when %s", (problem, content) => {
  expect(() => parseKeyFile(content, "keys")).toThrow(`cannot use the key file keys: ${problem}`);
});
