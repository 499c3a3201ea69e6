// Small files that must be whole after a crash. They may hold secrets, so only the owner reads them.
import { closeSync, fsyncSync, openSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { explainSystemError } from "./system-error.ts";

/** Makes the names in a folder durable. */
export function syncFolder(path: string): void {
  const fd = openSync(path, "r");
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

/** Fails if the file exists. */
export function writePrivateFile(path: string, text: string): void {
  writeFileSync(path, text, { flag: "wx", mode: 0o600, flush: true });
}

/** A crash leaves the old text or the new. Throws an `OperatorError`. */
export function replacePrivateFile(path: string, text: string): void {
  const draft = `${path}.new`;
  try {
    rmSync(draft, { force: true });
    writePrivateFile(draft, text);
    renameSync(draft, path);
    syncFolder(dirname(path));
  } catch (error) {
    throw explainSystemError(error, `write ${path}`);
  }
}
