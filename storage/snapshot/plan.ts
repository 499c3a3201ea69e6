// Which ranges of the log should each be one file. The plan follows from the checkpoints alone, not
// from how fast merges run, so all replicas come to hold the same files.
import type { OpRange } from "./framing.ts";

export interface PlannedRange extends OpRange {
  /** How many checkpoints it spans. */
  readonly weight: number;
}

function tierOf({ weight }: PlannedRange, fanIn: number): number {
  let tier = 0;
  for (let limit = fanIn; weight >= limit; limit *= fanIn) tier++;
  return tier;
}

/**
 * The plan after a checkpoint at `untilOp`. Ranges only ever join, so any two files of a group are
 * nested or apart. Tiers never rise towards the newest range, and each has fewer than `fanIn`.
 */
export function extendPlan(
  plan: readonly PlannedRange[],
  untilOp: number,
  compactAfterOp: number | undefined,
  fanIn: number,
): PlannedRange[] {
  const older = [...plan];
  let last: PlannedRange = { afterOp: plan.at(-1)?.untilOp ?? 0, untilOp, weight: 1 };
  function absorb(count: number): void {
    for (const range of older.splice(older.length - count).reverse()) {
      last = { afterOp: range.afterOp, untilOp, weight: last.weight + range.weight };
    }
  }

  absorb(older.filter((range) => range.untilOp > (compactAfterOp ?? untilOp)).length);
  for (;;) {
    const tier = tierOf(last, fanIn);
    const lower = older.filter((range) => tierOf(range, fanIn) < tier).length;
    const equal = older.filter((range) => tierOf(range, fanIn) === tier).length;
    if (lower > 0) absorb(lower);
    else if (equal >= fanIn - 1) absorb(equal);
    else return [...older, last];
  }
}
