import { sha256 } from "@noble/hashes/sha2.js";
import { bytesToHex } from "@noble/hashes/utils.js";
import { equalRanges } from "../../bytes.ts";
import { bodyOf, HASH_BYTES, ID_BYTES, isErased, prevHashAt } from "../../message.ts";
import { TigerChatError } from "../error.ts";

/** A point in a room's history. The hash stands for that event and all before it. */
export interface Anchor {
  readonly op: number;
  /** SHA-256, in hex. */
  readonly hash: string;
}

export function unverified(problem: string): TigerChatError {
  return new TigerChatError("unverified", problem);
}

/** Follows one room's stored messages, link by link. */
export class Chain {
  erasedCount = 0;
  readonly #name: string;
  readonly #roomId: Uint8Array;
  #op: number;
  /** Unknown where earlier events have expired, or are in another file. */
  #hash: Uint8Array | undefined;

  constructor(name: string, roomId: Uint8Array, firstOp: number) {
    this.#name = JSON.stringify(name);
    this.#roomId = roomId;
    this.#op = firstOp - 1;
    this.#hash = firstOp === 1 ? new Uint8Array(HASH_BYTES) : undefined;
  }

  get end(): Anchor {
    return { op: this.#op, hash: this.#hash ? bytesToHex(this.#hash) : "" };
  }

  /** Throws unless this well-formed message is the next link. */
  add(message: Uint8Array): void {
    const hash = this.#hash;
    this.#op++;
    if (
      !equalRanges(message, 0, this.#roomId, 0, ID_BYTES) ||
      (hash && !equalRanges(message, prevHashAt(message), hash, 0, HASH_BYTES))
    ) {
      throw unverified(`the chain of room ${this.#name} breaks at op ${this.#op}`);
    }
    if (isErased(message)) this.erasedCount++;
    this.#hash = isErased(message) ? bodyOf(message) : sha256(message);
  }
}
