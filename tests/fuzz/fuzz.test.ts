// For a longer run, with each target's figures:  FUZZ_SEED=7 FUZZ_ROUNDS=50000 bun test tests/fuzz
import { afterAll, describe, expect, test } from "bun:test";
import { Fuzzer } from "./fuzzer.ts";

const { FUZZ_SEED, FUZZ_ROUNDS } = process.env;
const [seed, rounds] = [Number(FUZZ_SEED ?? 1), Number(FUZZ_ROUNDS ?? 1000)];
/** The fuzzer has its own watchdog, and a long run must not be cut short. */
const NO_TIMEOUT = 0;

const fuzzer = new Fuzzer();
afterAll(() => fuzzer.close());

for (const table of ["wire", "replication", "storage", "text", "sync"]) {
  const module = `./targets/${table}.ts`;
  const { TARGETS } = await import(module);
  describe(table, () => {
    test.each(TARGETS.map(({ name }) => name))(
      "%s",
      async (name) => {
        const report = await fuzzer.run({ module, name, seed, rounds });
        if (FUZZ_ROUNDS) console.log(name, JSON.stringify(report));
        expect(report.failure).toBeUndefined();
        expect(report.refused).toBeGreaterThan(0);
      },
      NO_TIMEOUT,
    );
  });
}

test.each([
  ["untyped", "RangeError"],
  ["greedy", "AllocationError"],
  ["greedy and quiet", "AllocationError"],
  ["endless", "it hangs"],
])("the fuzzer catches a decoder that is %s", async (name, failure) => {
  const job = { module: "./planted.ts", name, seed: 1, rounds: 200 };
  const report = await fuzzer.run(job, name === "endless" ? 100 : undefined);
  expect(report.failure).toContain(failure);
});
