// Network and mount namespaces for a whole script. Its bridges, firewall rules and mounts are never
// seen by the host, and the kernel removes them when the script ends, however it ends.
import { mkdtempSync, readlinkSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { spawnChild } from "./executable.ts";

const UNSHARE = ["unshare", "--net", "--mount"];

/** What `Network` runs. */
export const NETWORK_PROGRAMS: readonly string[] = ["ip", "nft", "nsenter", "setpriv"];

/** What this machine lacks for making namespaces and running `programs`, if anything. */
export function missingPrivilege(programs: readonly string[]): string | undefined {
  if (process.platform !== "linux") return "Linux";
  if (process.getuid?.() !== 0) return "root";
  const absent = ["unshare", ...programs].filter((program) => !Bun.which(program));
  if (absent.length > 0) return `${absent.join(", ")} (from util-linux, iproute2 and nftables)`;
  return Bun.spawnSync([...UNSHARE, "true"]).success ? undefined : "the right to make namespaces";
}

function namespaces(): string[] {
  return ["net", "mnt"].map((kind) => readlinkSync(`/proc/self/ns/${kind}`));
}

export function isInSandbox(): boolean {
  const outer = process.env.SANDBOX_OUTER_NAMESPACES?.split(" ");
  return outer !== undefined && namespaces().every((namespace) => !outer.includes(namespace));
}

/**
 * Runs this script again in a sandbox, with a `TMPDIR` of its own, and exits as that run does.
 * It returns only in the sandbox, where the script is killed after `timeoutMs`.
 */
export async function enterSandbox(timeoutMs: number): Promise<void> {
  if (isInSandbox()) return;
  const missing = missingPrivilege(NETWORK_PROGRAMS);
  if (missing !== undefined) {
    console.error(`error: this runs nodes in network namespaces, and needs ${missing}`);
    process.exit(1);
  }

  const scratch = mkdtempSync(join(tmpdir(), "tigerchat-sandbox-"));
  const child = spawnChild([...UNSHARE, process.execPath, ...process.argv.slice(1)], {
    output: "inherit",
    env: { TMPDIR: scratch, SANDBOX_OUTER_NAMESPACES: namespaces().join(" ") },
    timeoutMs,
  });
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
    process.on(signal, () => child.kill(signal));
  }
  const status = await child.exited;
  if (child.signalCode === "SIGKILL") console.error("error: the run was killed, or overran");
  // Its nodes die with it, but may write for a moment more.
  rmSync(scratch, { recursive: true, force: true, maxRetries: 10 });
  process.exit(status);
}
