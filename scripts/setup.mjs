// Installs the locked dependencies, Bun among them, unless they are in place already.
// It is plain JavaScript because it runs before there is a Bun to run TypeScript.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

const root = fileURLToPath(new URL("..", import.meta.url));
const stampPath = `${root}node_modules/.installed-lock`;
const lockDigest = createHash("sha256")
  .update(readFileSync(`${root}package-lock.json`))
  .digest("hex");

if (!existsSync(stampPath) || readFileSync(stampPath, "utf8") !== lockDigest) {
  console.error("Installing dependencies…");
  const options = { cwd: root, stdio: ["ignore", 2, 2] };
  // A calling `npm pack --dry-run` hands its flag down.
  const words = ["ci", "--include=dev", "--no-dry-run", "--loglevel=error"];
  let result = spawnSync("npm", words, options);
  if (result.error?.code === "ENOENT") result = spawnSync("bun", ["install", "--no-save"], options);
  if (result.status !== 0) process.exit(result.status ?? 1);
  writeFileSync(stampPath, lockDigest);
}
