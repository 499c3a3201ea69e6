// The table: what is measured, on which systems, and what TigerChat must reach.
import { idleCpu, idleMemory, reconnectStorm } from "./crowd-measures.ts";
import {
  acknowledgement,
  delivery,
  fanOut,
  type Sample,
  type Setup,
  throughput,
} from "./load-measures.ts";
import type { System } from "./system.ts";

export const SYSTEM_TITLES = { tigerchat: "TigerChat", nats: "NATS", bare: "bare Bun.serve" };
export type SystemName = keyof typeof SYSTEM_TITLES;

/** The medians over the rounds. A system that was not measured has NaN. */
export type Medians = Readonly<Record<SystemName, number>>;

export interface Row {
  readonly name: string;
  readonly title: string;
  readonly unit: string;
  readonly better: "higher" | "lower";
  readonly systems: readonly SystemName[];
  /** Rows of one stage run on the same servers, in the order of the table. */
  readonly stage: "loaded" | "fresh";
  readonly mustReach: string;
  measure(system: System, setup: Setup): Promise<Sample>;
  /** `ours` has each of TigerChat's rounds. */
  passes(medians: Medians, ours: readonly Sample[]): boolean;
}

export const ROWS: readonly Row[] = [
  {
    name: "throughput",
    title: "Durable messages a second",
    unit: "/s",
    better: "higher",
    systems: ["tigerchat", "nats"],
    stage: "loaded",
    mustReach: "3× NATS",
    measure: throughput,
    passes: ({ tigerchat, nats }) => tigerchat >= 3 * nats,
  },
  {
    name: "ack",
    title: "Median acknowledgement at 500 a second",
    unit: "ms",
    better: "lower",
    systems: ["tigerchat", "nats"],
    stage: "loaded",
    mustReach: "within 2× of NATS",
    measure: acknowledgement,
    passes: ({ tigerchat, nats }) => tigerchat <= 2 * nats,
  },
  {
    name: "delivery",
    title: "p99 to delivery on another node at 5,000 a second",
    unit: "ms",
    better: "lower",
    systems: ["tigerchat", "nats"],
    stage: "loaded",
    mustReach: "below NATS",
    measure: delivery,
    passes: ({ tigerchat, nats }) => tigerchat < nats,
  },
  {
    name: "fan-out",
    title: "Deliveries a second to 1,000 subscribers",
    unit: "/s",
    better: "higher",
    systems: ["tigerchat", "nats", "bare"],
    stage: "loaded",
    mustReach: "1.5× NATS, and half of the bare loop",
    measure: fanOut,
    passes: ({ tigerchat, nats, bare }) => tigerchat >= 1.5 * nats && tigerchat >= bare / 2,
  },
  {
    name: "idle-cpu",
    title: "CPU of an idle node",
    unit: "%",
    better: "lower",
    systems: ["tigerchat", "nats"],
    stage: "fresh",
    mustReach: "3% of a core",
    measure: idleCpu,
    passes: ({ tigerchat }) => tigerchat <= 3,
  },
  {
    name: "idle-memory",
    title: "Memory per idle connection, at 10,000",
    unit: "kB",
    better: "lower",
    systems: ["tigerchat", "nats"],
    stage: "fresh",
    mustReach: "15 kB",
    measure: idleMemory,
    passes: ({ tigerchat }) => tigerchat <= 15,
  },
  {
    name: "storm",
    title: "10,000 clients reconnecting and catching up",
    unit: "s",
    better: "lower",
    systems: ["tigerchat"],
    stage: "fresh",
    mustReach: "no view change, nothing missed",
    measure: reconnectStorm,
    passes: (_, ours) =>
      ours.every(({ details }) => details?.view_changes === 0 && details.missed === 0),
  },
];
