// One process per folder. The lock is `flock` on the folder itself: the kernel releases it however
// the process ends, it needs no free space, and there is no lock file to delete or to copy.
import { dlopen, read } from "bun:ffi";
import { closeSync, openSync } from "node:fs";
import { constants } from "node:os";
import { getSystemErrorName } from "node:util";
import { present } from "../../net/assert.ts";
import { OperatorError } from "../../net/errors.ts";

const LOCK_EX = 2;
const LOCK_NB = 4;

export interface FolderLock {
  release(): void;
}

/** Tries for an exclusive lock without waiting. Returns 0, or the error's number. */
function flock(fd: number): number {
  const isMac = process.platform === "darwin";
  const errnoSymbol = isMac ? "__error" : "__errno_location";
  const libc = isMac ? "libSystem.B.dylib" : "libc.so.6";
  const locks = dlopen(libc, { flock: { args: ["i32", "i32"], returns: "i32" } });
  const errors = dlopen(libc, { [errnoSymbol]: { returns: "ptr" } });
  const errno = present(errors.symbols[errnoSymbol]?.(), "errno");
  return locks.symbols.flock(fd, LOCK_EX | LOCK_NB) === 0 ? 0 : read.i32(errno);
}

/**
 * Takes the folder for this process, or throws an `OperatorError` if another has it. With
 * `ifSupported`, a file system that has no such locks, as NFS may not, is no failure.
 */
export function lockFolder(path: string, { ifSupported = false } = {}): FolderLock {
  const fd = openSync(path, "r");
  const errno = flock(fd);
  if (errno === 0 || (ifSupported && errno !== constants.errno.EWOULDBLOCK)) {
    return { release: () => closeSync(fd) };
  }

  closeSync(fd);
  if (errno === constants.errno.EWOULDBLOCK) {
    throw new OperatorError(
      `the folder ${path} is in use by another TigerChat process`,
      "Stop that process, or pass another folder.",
    );
  }
  throw new OperatorError(
    `cannot lock the folder ${path}: ${getSystemErrorName(-errno)}`,
    "Keep a node's folder on a local file system.",
  );
}
