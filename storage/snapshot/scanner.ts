import { NO_BYTES } from "../../net/bytes.ts";
import { ByteList } from "../byte-list.ts";
import type { Window } from "./format.ts";

export interface ContentSource {
  /** Fills `target` with content, or throws a `DamageError`. */
  readInto(offset: number, target: Uint8Array): void;
}

/** The most that one step of a scan should ask for. */
export const SCAN_BYTES = 64 * 1024;

/** A window for reading forwards. It reads ahead, and leaves the block cache to look-ups. */
export class Scanner implements Window {
  bytes: Uint8Array = NO_BYTES;
  readonly #source: ContentSource;
  readonly #memory = new ByteList();
  #start = 0;

  /** It reads ahead no further than `limit`. */
  constructor(
    source: ContentSource,
    public limit: number,
  ) {
    this.#source = source;
  }

  seek(offset: number, length: number): number {
    const at = offset - this.#start;
    if (at >= 0 && at + length <= this.bytes.length) return at;
    const bytes = this.#memory.borrow(Math.max(length, Math.min(SCAN_BYTES, this.limit - offset)));
    this.bytes = NO_BYTES;
    this.#source.readInto(offset, bytes);
    this.bytes = bytes;
    this.#start = offset;
    return 0;
  }
}
