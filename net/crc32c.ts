import { crc32c as native } from "@node-rs/crc32";

/** CRC32C (Castagnoli) of `bytes`, continuing from `previous`. `Bun.hash.crc32` is another polynomial. */
export function crc32c(bytes: Uint8Array, previous = 0): number {
  return native(bytes, previous);
}
