// The few facts that belong to a whole group rather than to a room. Each checkpoint stores them.
import { bool, layout, u32, u64, type ValueOf } from "../../net/layout.ts";
import { Retention } from "./items.ts";

export const Ledger = layout("a group's ledger", {
  /** Seeds the hashes in snapshot files. It is the first entry's checksum, which clients can't see. */
  seed: u32,
  /** The newest entry's time, which never goes back whatever the primaries' clocks do. */
  timestampUs: u64,
  /** For rooms with no policy of their own. */
  retention: Retention,
  hasRoomRetention: bool,
  /** Events in files or the tail, and how many of those have expired. */
  storedEvents: u64,
  expiredEvents: u64,
  /** Since when files have held something erased or expired, or 0 if they hold nothing such. */
  staleSinceUs: u64,
  /** It is all in the files past this log op. */
  staleAfterOp: u64,
  /** The last checkpoint that purged. A WAL must not keep entries up to it. */
  purgedOp: u64,
});

export type Ledger = ValueOf<typeof Ledger>;

export function readLedger(stored: Uint8Array): Ledger {
  return Ledger.decode(stored.length > 0 ? stored : new Uint8Array(Ledger.sizeBytes));
}

export function markStale(ledger: Ledger, afterOp: number): void {
  const isFirst = ledger.staleSinceUs === 0;
  ledger.staleAfterOp = isFirst ? afterOp : Math.min(ledger.staleAfterOp, afterOp);
  if (isFirst) ledger.staleSinceUs = ledger.timestampUs;
}

/** Whether to rewrite the stale files now: the other half of `eraseWithinMs` is for the work. */
export function isPurgeDue(ledger: Ledger, nowUs: number, eraseWithinMs: number): boolean {
  if (ledger.staleSinceUs === 0) return false;
  const staleMs = (nowUs - ledger.staleSinceUs) / 1000;
  // Space comes back sooner when a rewrite frees enough to be worth it.
  const isWorthIt = ledger.expiredEvents * 4 >= ledger.storedEvents && ledger.expiredEvents >= 1000;
  return staleMs >= Math.min(eraseWithinMs / 2, isWorthIt ? 10_000 : Number.POSITIVE_INFINITY);
}
