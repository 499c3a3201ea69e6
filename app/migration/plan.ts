import { ChatError } from "../../net/errors.ts";
import type { VshardFigures } from "./figures.ts";

/** Groups are even when the heaviest and the lightest differ by no more than this part of the mean. */
const TOLERANCE = 0.1;
/** Totals far below these count for little, so that a few messages don't decide the plan. */
const NOTABLE_BYTES = 16 * 1024 * 1024;
const NOTABLE_EVENTS_PER_SECOND = 10;

export interface PlannedMove extends Omit<VshardFigures, "group"> {
  readonly from: number;
  readonly to: number;
}

interface Item {
  readonly figures: VshardFigures;
  readonly weight: number;
}

interface Bin {
  readonly group: number;
  items: Item[];
  weight: number;
}

/**
 * The moves that spread `vshards` over `groups`. Any other group is emptied. A vShard weighs its share
 * of the bytes, plus its share of the traffic, plus its share of the rooms to come. None moves twice.
 */
export function planRebalance(
  vshards: readonly VshardFigures[],
  groups: readonly number[],
): PlannedMove[] {
  if (groups.length === 0) throw new ChatError("invalid", "at least one room group must remain");
  const items = weigh(vshards);
  const bins = [...new Set(groups)].map((group): Bin => {
    const own = items.filter(({ figures }) => figures.group === group);
    return { group, items: own, weight: sum(own, ({ weight }) => weight) };
  });
  const moves: PlannedMove[] = [];
  function move(item: Item, to: Bin): void {
    const { group: from, ...figures } = item.figures;
    to.weight += item.weight;
    moves.push({ ...figures, from, to: to.group });
  }
  const lightest = (): Bin => bins.reduce((a, b) => (b.weight < a.weight ? b : a));

  for (const item of items) if (!groups.includes(item.figures.group)) move(item, lightest());

  const mean = sum(items, ({ weight }) => weight) / bins.length;
  for (let donors = bins; donors.length > 0; ) {
    const [from, to] = [donors.reduce((a, b) => (b.weight > a.weight ? b : a)), lightest()];
    const gap = from.weight - to.weight;
    if (gap <= TOLERANCE * mean) break;
    // The nearer to half the gap, the more one move does. One as heavy as the gap only swaps the two.
    const missOf = ({ weight }: Item): number => Math.abs(weight - gap / 2);
    const [item] = from.items
      .filter(({ weight }) => weight <= Math.max(gap / 2, gap - TOLERANCE * mean))
      .sort((a, b) => missOf(a) - missOf(b));
    if (item) {
      from.items = from.items.filter((other) => other !== item);
      from.weight -= item.weight;
      move(item, to);
    } else donors = donors.filter((bin) => bin !== from);
  }
  return moves;
}

function weigh(vshards: readonly VshardFigures[]): Item[] {
  const bytes = sum(vshards, (figures) => figures.bytes) + NOTABLE_BYTES;
  const traffic = sum(vshards, (figures) => figures.eventsPerSecond) + NOTABLE_EVENTS_PER_SECOND;
  return vshards
    .map((figures) => ({
      figures,
      weight: figures.bytes / bytes + figures.eventsPerSecond / traffic + 1 / vshards.length,
    }))
    .sort((a, b) => b.weight - a.weight);
}

function sum<T>(list: readonly T[], amountOf: (item: T) => number): number {
  return list.reduce((total, item) => total + amountOf(item), 0);
}
