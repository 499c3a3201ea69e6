import { Database, SQLiteError } from "bun:sqlite";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { OperatorError } from "../../../net/errors.ts";

const HINT = "Set TMPDIR to a folder with free space.";

/**
 * Tables for what would outgrow memory. The file is unlinked at once, so that no message is left
 * behind however the process ends.
 */
export function openScratchDatabase(schema: string): Database {
  let folder: string;
  try {
    folder = mkdtempSync(join(tmpdir(), "tigerchat-"));
  } catch {
    throw new OperatorError(`cannot make a temporary file in ${tmpdir()}`, HINT);
  }
  try {
    const database = new Database(join(folder, "scratch.db"), { strict: true });
    // One transaction that never ends: pages reach the disk only when the 32 MiB cache is full.
    database.run(`PRAGMA journal_mode = OFF; PRAGMA cache_size = -32768; BEGIN; ${schema}`);
    return database;
  } finally {
    rmSync(folder, { recursive: true });
  }
}

/** A full disk under a scratch database as a plain error. Any other error is returned as is. */
export function explainScratchError(error: unknown): unknown {
  if (!(error instanceof SQLiteError && error.code === "SQLITE_FULL")) return error;
  return new OperatorError(`the temporary folder ${tmpdir()} is full`, HINT);
}
