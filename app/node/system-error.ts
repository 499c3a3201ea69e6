import { OperatorError } from "../../net/errors.ts";

const CAUSES: Readonly<Record<string, string>> = {
  EACCES: "permission denied",
  EDQUOT: "the disk quota is used up",
  EEXIST: "it already exists",
  EISDIR: "it is a folder",
  ENOENT: "there is no such file or folder",
  ENOSPC: "the disk is full",
  ENOTDIR: "part of the path is not a folder",
  EPERM: "permission denied",
  EROFS: "the file system is read-only",
};

/** A failed system call as a plain "cannot `action`: cause". Any other error is returned as is. */
export function explainSystemError(error: unknown, action: string): unknown {
  if (!(error instanceof Error && "syscall" in error && "code" in error)) return error;
  return new OperatorError(`cannot ${action}: ${CAUSES[String(error.code)] ?? error.message}`);
}
