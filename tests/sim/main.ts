// `npm run simulate -- --seed N [--runs COUNT] [--sharded] [--mirrored] [--trace]`
import { parseArgs } from "node:util";
import { REQUIRED_COVERAGE } from "./coverage.ts";
import { simulate } from "./run.ts";

const { values } = parseArgs({
  options: {
    seed: { type: "string", default: String(Date.now() % 1_000_000_000) },
    runs: { type: "string", default: "1" },
    trace: { type: "boolean", default: false },
    /** Every run has several groups and migrations, as about one in ten does otherwise. */
    sharded: { type: "boolean", default: false },
    /** Every run has those, a mirror, an edge and anti-entropy, as one in fifty does otherwise. */
    mirrored: { type: "boolean", default: false },
    "keep-going": { type: "boolean", default: false },
    /** Fails unless every kind of fault has struck and every rare branch has been reached. */
    coverage: { type: "boolean", default: false },
  },
});
const [firstSeed, runs] = [Number(values.seed), Number(values.runs)];
if (!Number.isInteger(firstSeed) || !Number.isInteger(runs) || runs < 1) {
  console.error("error: --seed and --runs take whole numbers");
  process.exit(2);
}

const totals = new Map(REQUIRED_COVERAGE.map((event) => [event, 0]));
let failures = 0;
let done = 0;
let simulatedMs = 0;
for (; done < runs && (failures === 0 || values["keep-going"]); done++) {
  const seed = firstSeed + done;
  try {
    const { counts, clock } = simulate(seed, {
      isTraced: values.trace,
      isSharded: values.sharded,
      isMirrored: values.mirrored,
    });
    for (const [event, count] of counts) totals.set(event, (totals.get(event) ?? 0) + count);
    simulatedMs += clock.nowMs;
  } catch (error) {
    failures++;
    console.log(
      `seed ${seed} failed: ${runs === 1 && error instanceof Error ? error.stack : error}`,
    );
  }
  if ((done + 1) % 1000 === 0) console.error(`${done + 1} of ${runs} runs`);
}

const reached = [...totals].filter(([, count]) => count > 0).sort(([a], [b]) => a.localeCompare(b));
for (const [event, count] of reached) console.log(`${String(count).padStart(10)}  ${event}`);
const missed = REQUIRED_COVERAGE.filter((event) => totals.get(event) === 0);
if (values.coverage && missed.length > 0) console.log(`never reached: ${missed.join(", ")}`);
const times = `${Math.round(simulatedMs / 1000)} s simulated in ${Math.round(performance.now() / 1000)} s`;
console.log(`${done} runs from seed ${firstSeed}, ${failures} failed, ${times}`);
process.exit(failures > 0 || (values.coverage && missed.length > 0) ? 1 : 0);
