import { describe, expect, test } from "bun:test";
import { PLANTED_BUGS } from "./planted-bugs.ts";

const MAIN = `${import.meta.dir}/main.ts`;

async function runSimulator(args: string[], plantedBug?: string) {
  const preload = plantedBug ? ["--preload", `${import.meta.dir}/planted-bugs.ts`] : [];
  const child = Bun.spawn([process.execPath, ...preload, MAIN, ...args], {
    env: { ...process.env, PLANTED_BUG: plantedBug },
    stderr: "pipe",
  });
  const [output, errors] = await Promise.all([child.stdout.text(), child.stderr.text()]);
  return { status: await child.exited, output: output + errors };
}

test("a fixed set of runs keeps every guarantee", async () => {
  const halves = ["1", "501"].map((seed) => runSimulator(["--seed", seed, "--runs", "500"]));
  for (const { status, output } of await Promise.all(halves)) {
    expect(output).toMatch(/^500 runs from seed \d+, 0 failed/m);
    expect(status).toBe(0);
  }
}, 600_000);

describe("the simulator finds a planted bug", () => {
  test.concurrent.each(Object.keys(PLANTED_BUGS))(
    "%s",
    async (bug) => {
      const kind = /mirror/.test(bug)
        ? ["--mirrored"]
        : /fence|move/.test(bug)
          ? ["--sharded"]
          : [];
      const { status, output } = await runSimulator(
        ["--seed", "1", "--runs", "5000", ...kind],
        bug,
      );
      expect(output).toMatch(/^seed \d+ failed: (Violation|InvariantError)/m);
      expect(status).toBe(1);
    },
    600_000,
  );
});
