import { expect } from "bun:test";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { rootTest, TIMEOUT_MS } from "../cluster/cluster-test.ts";
import { executable, run } from "../cluster/executable.ts";
import { ROOT } from "./checkout.ts";

rootTest(
  "systemd accepts the unit, and rates its exposure under 2 of 10",
  ["systemd-analyze"],
  async () => {
    const folder = mkdtempSync(join(tmpdir(), "tigerchat-unit-"));
    const unit = join(folder, "tigerchat.service");
    const text = readFileSync(join(ROOT, "deploy/tigerchat.service"), "utf8");
    writeFileSync(unit, text.replace("/usr/local/bin/tigerchat", executable()));
    const verified = await run(["systemd-analyze", "verify", unit]);
    const rated = await run(["systemd-analyze", "security", "--offline=1", "--threshold=20", unit]);
    rmSync(folder, { recursive: true });

    // A misspelt setting is only a warning.
    expect(verified.stderr).not.toContain("tigerchat.service");
    expect(verified.status).toBe(0);
    expect(rated.status, rated.stdout).toBe(0);
  },
  TIMEOUT_MS,
);
