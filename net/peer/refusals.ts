import type { FrameErrorReason } from "../frame.ts";

export type RefusalReason = FrameErrorReason | "certificate" | "timeout" | "crowded";

export interface Refusal {
  reason: RefusalReason;
  /** The node that was dialled, or that the other end claimed to be. */
  peer: number | undefined;
  address: string;
  detail: string;
  /** How many refusals this report stands for: itself, and those held back since the last. */
  count: number;
}

const QUIET_MS = 30_000;

/** Lets one refusal through per reason and peer every 30 s, which also bounds its own memory. */
export class RefusalThrottle {
  readonly #recent = new Map<string, { reportedAtMs: number; heldBack: number }>();

  /** The report to make now, if one is due. */
  admit(refusal: Omit<Refusal, "count">, nowMs: number): Refusal | undefined {
    const key = `${refusal.reason} ${refusal.peer}`;
    const last = this.#recent.get(key);
    if (last && nowMs - last.reportedAtMs < QUIET_MS) {
      last.heldBack++;
      return undefined;
    }
    this.#recent.set(key, { reportedAtMs: nowMs, heldBack: 0 });
    return { ...refusal, count: 1 + (last?.heldBack ?? 0) };
  }
}
