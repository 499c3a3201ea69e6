// The hashes in a file's tables, and the Bloom filter over them. Both are part of the format.
// The seed is a group's secret, so that clients cannot choose keys that collide.
import { readI32, readU8 } from "../../net/bytes.ts";
import { MessageHead } from "../../net/message.ts";

export const FILTER_LINE_BYTES = 32;
/** 12.8 bits a key, for about one false hit in 250. */
const KEYS_PER_LINE = 20;

function mix(hash: number, word: number): number {
  const once = Math.imul(hash ^ word, 0x85ebca6b);
  const twice = Math.imul(once ^ (once >>> 15), 0xc2b2ae35);
  return twice ^ (twice >>> 16);
}

function mixU64(hash: number, bytes: Uint8Array, at: number): number {
  return mix(mix(hash, readI32(bytes, at)), readI32(bytes, at + 4));
}

/** Hashes a room's id under the group's seed, or an event's id under its room's hash. */
export function hashId(seed: number, bytes: Uint8Array, at: number): number {
  return mixU64(mixU64(seed | 0, bytes, at), bytes, at + 8) >>> 0;
}

/** Hashes the author and sequence of the Message at `at`. */
export function hashKey(roomHash: number, bytes: Uint8Array, at: number): number {
  const ofAuthor = mixU64(roomHash | 0, bytes, at + MessageHead.at.authorId);
  return mixU64(ofAuthor, bytes, at + MessageHead.at.sequence) >>> 0;
}

export function filterLineCount(keyCount: number): number {
  return Math.ceil(keyCount / KEYS_PER_LINE);
}

/** Rises with the hash, so a filter of any size is built a line at a time from the sorted table. */
export function filterLineOf(hash: number, lineCount: number): number {
  return Math.floor((hash / 2 ** 32) * lineCount);
}

/** Sets one bit in each of the line's eight words. */
export function addToLine(bytes: Uint8Array, at: number, hash: number): void {
  for (let word = 0; word < FILTER_LINE_BYTES; word += 4) {
    const bit = bitOf(hash, word);
    const byte = at + word + (bit >>> 3);
    bytes[byte] = readU8(bytes, byte) | (1 << (bit & 7));
  }
}

export function lineMayHold(bytes: Uint8Array, at: number, hash: number): boolean {
  for (let word = 0; word < FILTER_LINE_BYTES; word += 4) {
    const bit = bitOf(hash, word);
    if ((readU8(bytes, at + word + (bit >>> 3)) & (1 << (bit & 7))) === 0) return false;
  }
  return true;
}

function bitOf(hash: number, word: number): number {
  return mix(hash | 0, Math.imul(word + 1, 0x9e3779b1)) >>> 27;
}
