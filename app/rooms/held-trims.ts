import { vshardOf } from "../../net/ids.ts";
import { ID_BYTES } from "../../net/message.ts";
import { HOLD_MS } from "../vsr/outbox.ts";
import { itemValue, payloadAt } from "./items.ts";

/** A node resends a write for up to `HOLD_MS`, and only a retained event's key can stop a copy. */
export const TRIM_HOLD_MS = HOLD_MS + 1000;
const HELD_MAX = 65_536;

/** The trims that retention has found, waiting until no resend of their events can arrive. */
export class HeldTrims {
  /** Oldest first. A sweep finds the same trim until it is logged, so they go by room and op. */
  readonly #held = new Map<string, { item: Uint8Array; dueAtMs: number }>();

  get isFull(): boolean {
    return this.#held.size >= HELD_MAX;
  }

  add(item: Uint8Array, nowMs: number): void {
    const roomId = item.subarray(payloadAt(0), payloadAt(0) + ID_BYTES);
    const key = `${roomId.toHex()} ${itemValue(item, 0)}`;
    this.#held.getOrInsert(key, { item, dueAtMs: nowMs + TRIM_HOLD_MS });
  }

  /** Takes those that are due, up to `sizeBytes` of them. */
  takeDue(nowMs: number, sizeBytes: number): Uint8Array[] {
    const items: Uint8Array[] = [];
    let roomBytes = sizeBytes;
    for (const [key, { item, dueAtMs }] of this.#held) {
      roomBytes -= item.length;
      if (dueAtMs > nowMs || roomBytes < 0) break;
      items.push(item);
      this.#held.delete(key);
    }
    return items;
  }

  keepOnly(isKept: (vshard: number) => boolean): void {
    for (const [key, { item }] of this.#held) {
      if (!isKept(vshardOf(item, payloadAt(0)))) this.#held.delete(key);
    }
  }

  clear(): void {
    this.#held.clear();
  }
}
