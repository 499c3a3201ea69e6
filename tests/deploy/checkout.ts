// What someone who has just cloned the project has: its files, with nothing installed or built.
import { cpSync, existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { run } from "../cluster/executable.ts";

export const ROOT = resolve(import.meta.dir, "../..");

export const SLOW_STEP_MS = 600_000;

/** Runs a program that must succeed in `folder`, and gives its standard output. */
export async function runIn(folder: string, ...command: string[]): Promise<string> {
  const { status, stdout, stderr } = await run(["env", "-C", folder, ...command], SLOW_STEP_MS);
  if (status === 0) return stdout;
  throw new Error(`${command.join(" ")} exited with ${status}:\n${stdout}${stderr}`);
}

/** Makes `folder` a repository of the work tree's files, committed or not. */
export async function copyCheckout(folder: string): Promise<void> {
  const listing = await runIn(ROOT, "git", "ls-files", "-coz", "--exclude-standard");
  const files = listing.split("\0").filter((file) => file !== "" && existsSync(join(ROOT, file)));
  for (const file of files) cpSync(join(ROOT, file), join(folder, file));
  const git = ["git", "-c", "user.name=test", "-c", "user.email=test@localhost"];
  await runIn(folder, ...git, "init", "--quiet");
  await runIn(folder, ...git, "add", ".");
  await runIn(folder, ...git, "commit", "--quiet", "--no-gpg-sign", "--message", "Copy");
}
