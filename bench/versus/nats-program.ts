import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync } from "node:fs";
import { join, resolve } from "node:path";
import { present } from "../../net/assert.ts";

const CACHE = resolve(import.meta.dir, "../../node_modules/.cache/nats-server");

function runIn(cwd: string, ...command: string[]): void {
  const { success, stderr } = Bun.spawnSync(command, { cwd });
  if (!success) throw new Error(`${command.join(" ")} failed: ${stderr.toString().trim()}`);
}

/** The `nats-server` on PATH, or else Debian's, unpacked into a cache. Nothing is installed. */
export function natsProgram(): string {
  const cached = join(CACHE, "nats-server");
  const found = Bun.which("nats-server") ?? (existsSync(cached) ? cached : undefined);
  if (found) return found;
  if (!Bun.which("apt-get") || !Bun.which("dpkg")) {
    throw new Error("nats-server is not on PATH, and there is no apt-get to fetch it with");
  }
  console.error(`Fetching Debian's nats-server into ${CACHE}`);
  mkdirSync(CACHE, { recursive: true });
  const scratch = mkdtempSync(join(CACHE, "download-"));
  try {
    runIn(scratch, "apt-get", "download", "nats-server");
    runIn(scratch, "dpkg", "-x", present(readdirSync(scratch)[0], "the package"), "files");
    renameSync(join(scratch, "files/usr/sbin/nats-server"), cached);
    return cached;
  } finally {
    rmSync(scratch, { recursive: true });
  }
}
