import { expect } from "bun:test";
import { rootTest } from "../cluster/cluster-test.ts";
import { run } from "../cluster/executable.ts";
import { NETWORK_PROGRAMS } from "../cluster/sandbox.ts";

const TIMEOUT_MS = 120_000;

rootTest(
  "fifteen seconds of real faults break no promise",
  NETWORK_PROGRAMS,
  async () => {
    const command = [
      process.execPath,
      `${import.meta.dir}/main.ts`,
      "--seconds",
      "15",
      "--seed",
      "1",
    ];
    const { status, stdout, stderr } = await run(command, TIMEOUT_MS);
    if (status !== 0) console.error(stderr, stdout);
    expect(status).toBe(0);
    expect(stdout).toMatch(/in all +[1-9]/);
    for (const count of ["acknowledged", "expired", "erased", "snapshots written"]) {
      expect(stdout).toMatch(new RegExp(`${count} +[1-9]`));
    }
  },
  TIMEOUT_MS + 5000,
);
