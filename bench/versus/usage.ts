// What a process uses, from Linux's /proc.
import { readdirSync, readFileSync } from "node:fs";
import { present } from "../../net/assert.ts";

/** `USER_HZ` is 100 on every architecture that Bun runs on. */
const TICK_SECONDS = 0.01;

/** User and system time, of all its threads. */
export function cpuSeconds(pid: number): number {
  const stat = readFileSync(`/proc/${pid}/stat`, "utf8");
  const [user, system] = stat
    .slice(stat.lastIndexOf(")") + 2)
    .split(" ")
    .slice(11, 13);
  return (Number(user) + Number(system)) * TICK_SECONDS;
}

/** Gives the function that tells how much CPU time each process has used since. */
export function watchCpu(pids: readonly number[]): () => number[] {
  const before = pids.map(cpuSeconds);
  return () => pids.map((pid, index) => cpuSeconds(pid) - present(before[index]));
}

/** `RssAnon`: resident memory, without the mapped files that the kernel can take back. */
export function anonymousBytes(pid: number): number {
  const status = readFileSync(`/proc/${pid}/status`, "utf8");
  return 1024 * Number(present(/^RssAnon:\s*(\d+)/m.exec(status))[1]);
}

export function descriptors(pid: number): number {
  return readdirSync(`/proc/${pid}/fd`).length;
}
