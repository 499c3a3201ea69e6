import { present } from "../../net/assert.ts";
import { ChatError } from "../../net/errors.ts";
import type { VshardFigures } from "./figures.ts";

/** Groups are even when the heaviest and the lightest differ by at most this part of an even share. */
const TOLERANCE = 0.1;
/** Totals far below these count for little, so that a few messages don't decide the plan. */
const NOTABLE_BYTES = 16 * 1024 * 1024;
const NOTABLE_EVENTS_PER_SECOND = 10;

export interface PlannedMove extends Omit<VshardFigures, "group"> {
  readonly from: number;
  readonly to: number;
}

/** Shares of the cluster's bytes, of its traffic, and of its vShards, which stand for rooms to come. */
const MEASURES = ["bytes", "traffic", "vshards"] as const;
type Measure = (typeof MEASURES)[number];
type Load = Record<Measure, number>;

interface Item {
  readonly figures: VshardFigures;
  readonly load: Load;
}

interface Bin {
  readonly group: number;
  /** Those that may still move. */
  readonly items: Set<Item>;
  readonly load: Load;
  /** The measures in which it has nothing more to give. */
  readonly spent: Set<Measure>;
}

interface Step {
  readonly item: Item;
  readonly from: Bin;
  readonly to: Bin;
  /** How far it lowers the sum of the squares of all loads. */
  readonly gain: number;
}

/**
 * The moves that spread `vshards` over `groups`. Any other group is emptied. Each measure is evened
 * by itself: in a sum of them, many idle vShards would pass for a match to all the busy ones.
 */
export function planRebalance(
  vshards: readonly VshardFigures[],
  groups: readonly number[],
): PlannedMove[] {
  if (groups.length === 0) throw new ChatError("invalid", "at least one room group must remain");
  const items = weigh(vshards);
  const bins = [...new Set(groups)].map((group): Bin => {
    const own = items.filter(({ figures }) => figures.group === group);
    const load = { bytes: 0, traffic: 0, vshards: 0 };
    for (const item of own) add(load, item, 1);
    return { group, items: new Set(own), load, spent: new Set() };
  });
  const moves: PlannedMove[] = [];
  function move(item: Item, to: Bin): void {
    const { group: from, ...figures } = item.figures;
    add(to.load, item, 1);
    moves.push({ ...figures, from, to: to.group });
  }

  for (const item of items.filter(({ figures }) => !groups.includes(figures.group))) {
    move(item, present(leastBy(bins, ({ load }) => overlap(load, item.load))));
  }
  for (;;) {
    const steps = MEASURES.flatMap((measure) => stepFor(measure, bins) ?? []);
    const step = leastBy(steps, ({ gain }) => -gain);
    if (!step) return moves;
    step.from.items.delete(step.item);
    add(step.from.load, step.item, -1);
    move(step.item, step.to);
  }
}

/** The best move from the heaviest group in `measure` to the lightest, unless they are even. */
function stepFor(measure: Measure, bins: readonly Bin[]): Step | undefined {
  const tolerance = TOLERANCE / bins.length;
  const to = present(leastBy(bins, ({ load }) => load[measure]));
  for (;;) {
    const donors = bins.filter(({ spent }) => !spent.has(measure));
    const from = leastBy(donors, ({ load }) => -load[measure]);
    const gap = from ? from.load[measure] - to.load[measure] : 0;
    if (!from || gap <= tolerance) return undefined;
    const gainOf = ({ load }: Item): number =>
      overlap(load, from.load) - overlap(load, to.load) - overlap(load, load);
    // One as heavy as the gap would only swap the two.
    const helps = ({ load }: Item): boolean =>
      load[measure] > 0 && load[measure] <= Math.max(gap / 2, gap - tolerance);
    const item = leastBy(from.items.values().filter(helps), (item) => -gainOf(item));
    if (item && gainOf(item) > 0) return { item, from, to, gain: gainOf(item) };
    from.spent.add(measure);
  }
}

/** Heaviest first. */
function weigh(vshards: readonly VshardFigures[]): Item[] {
  const bytes = sum(vshards, (figures) => figures.bytes) + NOTABLE_BYTES;
  const traffic = sum(vshards, (figures) => figures.eventsPerSecond) + NOTABLE_EVENTS_PER_SECOND;
  return vshards
    .map((figures) => ({
      figures,
      load: {
        bytes: figures.bytes / bytes,
        traffic: figures.eventsPerSecond / traffic,
        vshards: 1 / vshards.length,
      },
    }))
    .sort((a, b) => overlap(b.load, b.load) - overlap(a.load, a.load));
}

function add(total: Load, { load }: Item, sign: 1 | -1): void {
  for (const measure of MEASURES) total[measure] += sign * load[measure];
}

function overlap(a: Load, b: Load): number {
  return a.bytes * b.bytes + a.traffic * b.traffic + a.vshards * b.vshards;
}

/** The first of those with the least. */
function leastBy<T>(list: Iterable<T>, amountOf: (item: T) => number): T | undefined {
  let least: { item: T; amount: number } | undefined;
  for (const item of list) {
    const amount = amountOf(item);
    if (!least || amount < least.amount) least = { item, amount };
  }
  return least?.item;
}

function sum<T>(list: readonly T[], amountOf: (item: T) => number): number {
  return list.reduce((total, item) => total + amountOf(item), 0);
}
