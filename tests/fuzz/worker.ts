// Feeds one target at a time. It runs in a worker, so that a hang can be seen and ended.
import { heapSize } from "bun:jsc";
import { toUtf8 } from "../../net/bytes.ts";
import { Random } from "../sim/random.ts";
import { AllocationError, startMeter, stopMeter } from "./allocation-meter.ts";
import type { Job, Report } from "./fuzzer.ts";
import { mutate } from "./mutate.ts";
import type { Target } from "./target.ts";

const ALLOCATION_MAX_BYTES = 4096;
/** Catches growth by small objects, which the meter does not see. */
const HEAP_MAX_BYTES = 256 * 1024 * 1024;
const INPUTS_PER_RESET = 20;

async function run({ module, name, seed, rounds, progress }: Job): Promise<Report> {
  const targets: Target[] = (await import(module)).TARGETS;
  const target = targets.find((candidate) => candidate.name === name) as Target;
  const random = new Random(seed ^ Bun.hash.xxHash32(name));
  const report: Report = { accepted: 0, refused: 0, peakBytes: 0 };
  let input: Uint8Array = new Uint8Array(0);

  /** Whether the target took `input`. */
  async function feed(): Promise<boolean> {
    Atomics.add(progress, 0, 1);
    startMeter((target.allocationMaxBytes ?? ALLOCATION_MAX_BYTES) + 4 * input.length);
    let isAccepted: boolean | undefined;
    try {
      isAccepted = (await target.decode(input.slice())) !== false;
    } catch (error) {
      if (!target.errors.some((type) => error instanceof type)) throw error;
    } finally {
      report.peakBytes = Math.max(report.peakBytes, stopMeter());
    }
    if (heapSize() > HEAP_MAX_BYTES) throw new AllocationError("the heap has outgrown its limit");
    if (isAccepted === undefined) target.reset?.();
    return isAccepted ?? false;
  }

  try {
    const samples = target.samples();
    target.reset?.();
    for (const sample of samples) {
      input = typeof sample === "string" ? toUtf8(sample) : new Uint8Array(sample);
      target.repair?.(input);
      if (!(await feed())) throw new Error("a valid sample was refused");
    }
    for (let round = 0; round < rounds / (target.slowness ?? 1); round++) {
      if (round % INPUTS_PER_RESET === 0) target.reset?.();
      input = mutate(random.pick(samples), random);
      if (random.chance(0.75)) target.repair?.(input);
      report[(await feed()) ? "accepted" : "refused"]++;
    }
  } catch (error) {
    const cause = error instanceof Error ? error.stack : error;
    report.failure = `seed ${seed}, input ${progress[0]}: ${cause}\n${input.toBase64()}`;
  }
  return report;
}

addEventListener("message", async (event) => postMessage(await run(event.data)));
