// How names become the fixed-width ids of a Message.
import { blake3 } from "@noble/hashes/blake3.js";
import { equalRanges, fromUtf8, readBigU64, readU8, readU32, toUtf8, writeU32 } from "./bytes.ts";
import { ChatError } from "./errors.ts";
import { ID_BYTES, NAME_MAX_BYTES } from "./message.ts";

export const VSHARD_COUNT = 1024;

/** The id that stands for "none". */
export const NO_ID: Uint8Array = new Uint8Array(ID_BYTES);

const LOWER_CASE_UUID = /^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
const PLAIN_DECIMAL = /^(?:0|[1-9]\d{0,19})$/;
const TOP_BIT = 1n << 63n;
/** The first bytes of every hidden room's id, which no client's room may have. */
const HIDDEN_MARK = toUtf8("\0tiger");
const HEX_CODES = toUtf8("0123456789abcdef");
/** Where each stored byte's two digits go in a UUID's text. */
const DIGITS_AT = Uint8Array.of(34, 32, 30, 28, 26, 24, 21, 19, 16, 14, 11, 9, 6, 4, 2, 0);
const uuidCodes = toUtf8("-".repeat(36));

export interface Room {
  readonly name: string;
  readonly id: Uint8Array;
  /** The id as a UUID, for use as a map key. */
  readonly key: string;
  readonly nameBytes: Uint8Array;
  readonly vshard: number;
}

export interface Author {
  readonly name: string;
  readonly id: bigint;
  readonly nameBytes: Uint8Array;
}

export function isUuid(text: string): boolean {
  return LOWER_CASE_UUID.test(text);
}

/** The stored (little-endian) form of a UUID in either case, or undefined if `text` is none. */
export function parseUuid(text: string): Uint8Array | undefined {
  if (!isUuid(text.toLowerCase())) return undefined;
  const hex = text.replaceAll("-", "");
  const id = new Uint8Array(ID_BYTES);
  for (let i = 0; i < ID_BYTES; i++) id[15 - i] = Number.parseInt(hex.slice(2 * i, 2 * i + 2), 16);
  return id;
}

/** Makes the text in one step: joining its pieces would cost more than hashing a message. */
export function formatUuid(bytes: Uint8Array, at = 0): string {
  for (let i = 0; i < ID_BYTES; i++) {
    const byte = readU8(bytes, at + i);
    const digitsAt = readU8(DIGITS_AT, i);
    uuidCodes[digitsAt] = readU8(HEX_CODES, byte >>> 4);
    uuidCodes[digitsAt + 1] = readU8(HEX_CODES, byte & 15);
  }
  return fromUtf8(uuidCodes);
}

/** A room name or user id in NFC, or an `invalid` error that calls it `what`. */
export function checkedName(text: string, what: string): string {
  if (text === "") throw new ChatError("invalid", `${what} is empty`);
  if (!text.isWellFormed()) throw new ChatError("invalid", `${what} is not valid Unicode`);
  if (/\p{Cc}/u.test(text)) throw new ChatError("invalid", `${what} holds a control character`);
  const name = text.normalize("NFC");
  const sizeBytes = toUtf8(name).length;
  if (sizeBytes > NAME_MAX_BYTES) {
    throw new ChatError("invalid", `${what} is ${sizeBytes} bytes; the limit is ${NAME_MAX_BYTES}`);
  }
  return name;
}

/** Folds all four words, so that rooms named by time-ordered or counted UUIDs spread too. */
function foldId(bytes: Uint8Array, at: number): number {
  return (
    readU32(bytes, at) ^ readU32(bytes, at + 4) ^ readU32(bytes, at + 8) ^ readU32(bytes, at + 12)
  );
}

function vshardOfFold(fold: number): number {
  return Math.imul(fold, 0x9e3779b1) >>> 22;
}

export function vshardOf(bytes: Uint8Array, at = 0): number {
  return vshardOfFold(foldId(bytes, at));
}

/** The room with this name. It hashes, so hot paths keep the result. */
export function roomNamed(text: string): Room {
  const name = checkedName(text, "the room name");
  const nameBytes = toUtf8(name);
  const id = (isUuid(name) && parseUuid(name)) || blake3(nameBytes, { dkLen: ID_BYTES });
  if (isHiddenRoom(id)) throw new ChatError("invalid", "the room name is reserved");
  return { name, id, key: formatUuid(id), nameBytes, vshard: vshardOf(id) };
}

/** Whether the room id at `at` is one of the cluster's own, which clients never see. */
export function isHiddenRoom(bytes: Uint8Array, at = 0): boolean {
  return equalRanges(bytes, at, HIDDEN_MARK, 0, HIDDEN_MARK.length);
}

/** The hidden room that `label` stands for within `vshard`, so that it stays with that vShard's rooms. */
export function hiddenRoom(label: Uint8Array, vshard = 0): Room {
  const id = blake3(label, { dkLen: ID_BYTES });
  id.set(HIDDEN_MARK);
  let word = readU32(id, 12) | 0;
  const others = foldId(id, 0) ^ word;
  while (vshardOfFold(others ^ word) !== vshard) word = (word + 1) | 0;
  writeU32(id, 12, word);
  const key = formatUuid(id);
  return { name: key, id, key, nameBytes: toUtf8(key), vshard: vshardOf(id) };
}

/** The user with this id. It hashes, so hot paths keep the result. */
export function authorNamed(text: string): Author {
  const name = checkedName(text, "the user id");
  const nameBytes = toUtf8(name);
  const isNumber = PLAIN_DECIMAL.test(name) && BigInt(name) < TOP_BIT;
  const id = isNumber ? BigInt(name) : readBigU64(blake3(nameBytes, { dkLen: 8 }), 0) | TOP_BIT;
  return { name, id, nameBytes };
}

/** The number that a key spells, if it is a plain decimal that fits a u64. */
export function decimalKey(key: string): bigint | undefined {
  if (!PLAIN_DECIMAL.test(key)) return undefined;
  const value = BigInt(key);
  return value < 1n << 64n ? value : undefined;
}
