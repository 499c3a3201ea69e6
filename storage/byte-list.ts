import { NO_BYTES } from "../net/bytes.ts";

/** Bytes that grow at the end. It starts with no memory, so that a tiny file costs little. */
export class ByteList {
  /** Replaced when the list grows: read it after `reserve`, not before. */
  bytes: Uint8Array = NO_BYTES;
  length = 0;

  /** Adds `count` bytes of no particular value, and gives their position. */
  reserve(count: number): number {
    const at = this.length;
    this.length += count;
    if (this.length > this.bytes.length) {
      const grown = new Uint8Array(Math.max(256, this.length, this.bytes.length * 2));
      grown.set(this.bytes);
      this.bytes = grown;
    }
    return at;
  }

  append(bytes: Uint8Array): void {
    const at = this.reserve(bytes.length);
    this.bytes.set(bytes, at);
  }

  /** Empties the list, and gives `count` bytes of its memory to use until the next call. */
  borrow(count: number): Uint8Array {
    this.length = 0;
    this.reserve(count);
    return this.bytes.subarray(0, count);
  }
}
