import { alignColumns } from "../../app/cli/output.ts";
import type { CpuCost, Sample } from "./load-measures.ts";
import { type Row, SYSTEM_TITLES, type SystemName } from "./rows.ts";
import { median } from "./statistics.ts";

/** One system's rounds of one row. These shapes are named as `--json` prints them. */
export interface Figures {
  readonly system: SystemName;
  readonly median: number;
  readonly min: number;
  readonly max: number;
  /** TigerChat's median over this one. */
  readonly ratio: number;
  readonly cpu_us: CpuCost | undefined;
  readonly rounds: readonly Sample[];
}

export interface RowReport extends Pick<Row, "name" | "title" | "unit" | "better"> {
  readonly must_reach: string;
  readonly passed: boolean;
  readonly figures: readonly Figures[];
}

export type Samples = ReadonlyMap<SystemName, readonly Sample[]>;

function medianCost(rounds: readonly Sample[]): CpuCost | undefined {
  const costs = rounds.flatMap(({ cpu }) => cpu ?? []);
  if (costs.length === 0) return undefined;
  const of = (part: keyof CpuCost): number => median(costs.map((cost) => cost[part]));
  return { leader: of("leader"), follower: of("follower"), client: of("client") };
}

export function summarise(row: Row, samples: Samples): RowReport {
  const roundsOf = (system: SystemName): readonly Sample[] => samples.get(system) ?? [];
  const valuesOf = (system: SystemName): number[] => roundsOf(system).map(({ value }) => value);
  const medianOf = (system: SystemName): number =>
    samples.has(system) ? median(valuesOf(system)) : Number.NaN;
  const medians = {
    tigerchat: medianOf("tigerchat"),
    nats: medianOf("nats"),
    bare: medianOf("bare"),
  };
  const { name, title, unit, better } = row;
  return {
    ...{ name, title, unit, better },
    must_reach: row.mustReach,
    passed: row.passes(medians, roundsOf("tigerchat")),
    figures: row.systems.map((system) => ({
      system,
      median: medians[system],
      min: Math.min(...valuesOf(system)),
      max: Math.max(...valuesOf(system)),
      ratio: medians.tigerchat / medians[system],
      cpu_us: medianCost(roundsOf(system)),
      rounds: roundsOf(system),
    })),
  };
}

/** Three significant digits, which is more than rounds agree on. */
export function rounded(value: number): string {
  return value.toLocaleString("en-US", { maximumSignificantDigits: 3 });
}

export function withUnit(value: number, unit: string): string {
  return `${rounded(value)}${/^\w/.test(unit) ? " " : ""}${unit}`;
}

/** Such as "p99_ms 3.1, 2.9": each detail, with its value in every round. */
function detailsOf(rounds: readonly Sample[]): string {
  return Object.keys(rounds[0]?.details ?? {})
    .map(
      (name) => `${name} ${rounds.map(({ details }) => rounded(details?.[name] ?? 0)).join("/")}`,
    )
    .join(", ");
}

export function formatRows(rows: readonly RowReport[]): string[] {
  const table = rows.flatMap(({ title, unit, figures, passed, must_reach }) => [
    "",
    `${title}: ${passed ? "PASS" : "MISS"} (must reach: ${must_reach})`,
    ...alignColumns(
      figures.map(({ system, median, min, max, ratio, rounds }) => [
        `  ${SYSTEM_TITLES[system].padEnd(14)}`,
        withUnit(median, unit).padStart(12),
        `${rounded(min)} to ${rounded(max)}`,
        system === "tigerchat" ? "" : `TigerChat is ${rounded(ratio)}× this`,
        detailsOf(rounds),
      ]),
    ),
  ]);
  const costs = rows.flatMap(({ name, figures }) =>
    figures.flatMap(({ system, cpu_us: cpu }) => {
      if (!cpu) return [];
      const parts = [cpu.leader, cpu.follower, cpu.leader + 2 * cpu.follower, cpu.client];
      return [[name, SYSTEM_TITLES[system], ...parts.map(rounded)]];
    }),
  );
  if (costs.length === 0) return table;
  const heading = ["ROW", "SYSTEM", "LEADER", "EACH FOLLOWER", "ALL SERVERS", "CLIENT"];
  const title = "CPU time in µs for each message (for fan-out, each delivery)";
  return [...table, "", title, ...alignColumns([heading, ...costs])];
}
