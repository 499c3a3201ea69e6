import { cpus, loadavg, release, totalmem } from "node:os";
import { formatBytes } from "../../app/cli/output.ts";
import { executable, outputOf } from "../../tests/cluster/executable.ts";
import { readFlags } from "../../tests/cluster/flags.ts";
import { startBare } from "./bare.ts";
import { chartOf } from "./chart.ts";
import { linesIn, plainLines } from "./lines.ts";
import { ROOMS, type Sample, type Setup, throughput } from "./load-measures.ts";
import { Nats } from "./nats.ts";
import { natsProgram } from "./nats-program.ts";
import { formatRows, summarise, withUnit } from "./report.ts";
import { ROWS, type Row, SYSTEM_TITLES, type SystemName } from "./rows.ts";
import { sum } from "./statistics.ts";
import type { System } from "./system.ts";
import { TigerChat } from "./tigerchat.ts";
import { watchCpu } from "./usage.ts";

const NAMES = ROWS.map(({ name }) => name).join(",");

const USAGE = `Usage: npm run bench -- [--rows NAME,…] [--rounds 3] [--seconds 4] [--file FILE]
                        [--json] [--chart FILE]

Measures TigerChat and NATS JetStream in turn, on loopback, in about ten minutes. Needs Linux.
The rows are ${NAMES}.
--file sends the messages of an import file, and not 100-byte bodies. --chart writes an SVG.
It exits with 1 if a message was lost or refused, but not for a row that misses its mark.
The method is in bench/versus/README.md.`;

const STARTERS: Record<SystemName, () => Promise<System>> = {
  tigerchat: TigerChat.start,
  nats: Nats.start,
  bare: startBare,
};

/** At full load. A node's compiler takes about this long over the code that a send runs through. */
const WARM_UP_SECONDS = 9;
const REST_STEP_MS = 250;
const REST_STEPS_MAX = 20;
/** The servers are at rest once together they use less than this much of a core. */
const REST_CORES = 0.2;

/** Waits, within reason, for the background work that the last row left. */
async function rest(system: System): Promise<void> {
  for (let step = 0; step < REST_STEPS_MAX; step++) {
    const cpuSince = watchCpu(system.pids);
    await Bun.sleep(REST_STEP_MS);
    if (sum(cpuSince()) < (REST_CORES * REST_STEP_MS) / 1000) return;
  }
}

/** Runs rows of one stage on new servers, while no other system is running. */
async function* runStage(name: SystemName, rows: readonly Row[], setup: Setup) {
  if (rows.length === 0) return;
  await using system = await STARTERS[name]();
  if (rows[0]?.stage === "loaded") await throughput(system, { ...setup, seconds: WARM_UP_SECONDS });
  for (const row of rows) {
    await rest(system);
    yield { row, sample: await row.measure(system, setup) };
  }
}

function chosenRows(list: string): Row[] {
  const names = list.split(",");
  const unknown = names.find((name) => !ROWS.some((row) => row.name === name));
  if (unknown === undefined) return ROWS.filter(({ name }) => names.includes(name));
  console.error(`error: there is no row ${JSON.stringify(unknown)}\n\n${USAGE}`);
  process.exit(2);
}

const isJson = process.argv.includes("--json");
if (isJson) process.argv.splice(process.argv.indexOf("--json"), 1);
const flags = readFlags(USAGE, { rows: NAMES, rounds: 3, seconds: 4, file: "", chart: "" });
const rows = chosenRows(flags.rows);
const { rounds, seconds } = flags;
const setup = { seconds, lines: flags.file ? await linesIn(flags.file) : plainLines(ROOMS) };
const conditions = {
  machine: `${cpus().length} × ${cpus()[0]?.model}, ${formatBytes(totalmem())}, Linux ${release()}`,
  load_average_before: loadavg()[0],
  tigerchat: `${(await outputOf(executable(), "--version")).trim()} on Bun ${Bun.version}`,
  nats: (await outputOf(natsProgram(), "--version")).trim(),
  bodies: flags.file ? `${setup.lines.length} from a file` : "100 bytes",
  rounds,
  seconds,
};

const samples = new Map(rows.map((row) => [row, new Map<SystemName, Sample[]>()]));
const order: SystemName[] = ["tigerchat", "nats", "bare"];
for (let round = 1; round <= rounds; round++) {
  for (const stage of ["loaded", "fresh"]) {
    for (const name of order) {
      const due = rows.filter((row) => row.stage === stage && row.systems.includes(name));
      for await (const { row, sample } of runStage(name, due, setup)) {
        samples.get(row)?.getOrInsert(name, []).push(sample);
        const figure = withUnit(sample.value, row.unit);
        console.error(
          `round ${round} of ${rounds}: ${SYSTEM_TITLES[name]}, ${row.name}: ${figure}`,
        );
      }
    }
  }
  order.reverse();
}

const reports = [...samples].map(([row, ofRow]) => summarise(row, ofRow));
if (flags.chart) await Bun.write(flags.chart, chartOf(reports));
if (isJson) console.log(JSON.stringify({ ...conditions, rows: reports }));
else {
  const heading = Object.entries(conditions).map(([name, value]) => `${name}: ${value}`);
  const footing = "Figures are medians, then the range. Every acknowledged message was stored.";
  console.log([...heading, ...formatRows(reports), "", footing].join("\n"));
}
