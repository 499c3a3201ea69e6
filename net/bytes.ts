// Little-endian access straight on byte arrays: hot paths can't afford a DataView per message.

export const NO_BYTES: Uint8Array = new Uint8Array(0);

const TWO_TO_32 = 0x1_0000_0000;
/** BigInts pass through here, since arithmetic on them allocates. */
const wideBytes = new Uint8Array(8);
const wide = new DataView(wideBytes.buffer);
const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

export function readU8(bytes: Uint8Array, at: number): number {
  return bytes[at] as number;
}

// These do not call one another: the compiler inlines only so deep, and they sit at the bottom.
export function readU16(bytes: Uint8Array, at: number): number {
  return (bytes[at] as number) | ((bytes[at + 1] as number) << 8);
}

export function readU32(bytes: Uint8Array, at: number): number {
  const low = (bytes[at] as number) | ((bytes[at + 1] as number) << 8);
  return (low | ((bytes[at + 2] as number) << 16) | ((bytes[at + 3] as number) << 24)) >>> 0;
}

/** The same bits as `readU32`, for hashing: a signed word stays in an integer register. */
export function readI32(bytes: Uint8Array, at: number): number {
  const low = (bytes[at] as number) | ((bytes[at + 1] as number) << 8);
  return low | ((bytes[at + 2] as number) << 16) | ((bytes[at + 3] as number) << 24);
}

/** Exact up to 2^53, which covers every op, size and timestamp. */
export function readU64(bytes: Uint8Array, at: number): number {
  return readU32(bytes, at) + readU32(bytes, at + 4) * TWO_TO_32;
}

export function readBigU64(bytes: Uint8Array, at: number): bigint {
  for (let i = 0; i < 8; i++) wideBytes[i] = bytes[at + i] as number;
  return wide.getBigUint64(0, true);
}

export function writeU8(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value;
}

export function writeU16(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value;
  bytes[at + 1] = value >>> 8;
}

export function writeU32(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value;
  bytes[at + 1] = value >>> 8;
  bytes[at + 2] = value >>> 16;
  bytes[at + 3] = value >>> 24;
}

export function writeU64(bytes: Uint8Array, at: number, value: number): void {
  writeU32(bytes, at, value >>> 0);
  writeU32(bytes, at + 4, Math.floor(value / TWO_TO_32));
}

export function writeBigU64(bytes: Uint8Array, at: number, value: bigint): void {
  wide.setBigUint64(0, value, true);
  for (let i = 0; i < 8; i++) bytes[at + i] = wideBytes[i] as number;
}

/** Copies a short range without the garbage of a `subarray`. */
export function copyRange(
  target: Uint8Array,
  targetAt: number,
  source: Uint8Array,
  sourceAt: number,
  length: number,
): void {
  for (let i = 0; i < length; i++) target[targetAt + i] = source[sourceAt + i] as number;
}

export function equalRanges(
  a: Uint8Array,
  aAt: number,
  b: Uint8Array,
  bAt: number,
  length: number,
): boolean {
  for (let i = 0; i < length; i++) if (a[aAt + i] !== b[bAt + i]) return false;
  return true;
}

export function equalBytes(a: Uint8Array, b: Uint8Array): boolean {
  return a.length === b.length && equalRanges(a, 0, b, 0, a.length);
}

export function isZero(bytes: Uint8Array, start = 0, end = bytes.length): boolean {
  for (let i = start; i < end; i++) if (bytes[i] !== 0) return false;
  return true;
}

export function concatBytes(parts: readonly Uint8Array[]): Uint8Array {
  const joined = new Uint8Array(parts.reduce((size, part) => size + part.length, 0));
  let at = 0;
  for (const part of parts) {
    joined.set(part, at);
    at += part.length;
  }
  return joined;
}

export function toUtf8(text: string): Uint8Array {
  return encoder.encode(text);
}

/** Keeps a leading byte-order mark: bodies are never altered. */
export function fromUtf8(bytes: Uint8Array): string {
  return decoder.decode(bytes);
}
