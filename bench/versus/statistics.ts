import { present } from "../../net/assert.ts";

/** The least value that `percent` of them do not exceed. */
export function percentile(values: readonly number[], percent: number): number {
  const sorted = Float64Array.from(values).sort();
  return present(sorted[Math.ceil((sorted.length * percent) / 100) - 1], "a sample");
}

export function median(values: readonly number[]): number {
  const fromAbove = -percentile(
    values.map((value) => -value),
    50,
  );
  return (percentile(values, 50) + fromAbove) / 2;
}

export function sum(values: Iterable<number>): number {
  return [...values].reduce((total, value) => total + value, 0);
}
