// All that storage asks of a file system. Completions are callbacks, not promises, so that the
// simulator decides exactly when each one happens.
import { OperatorError } from "../net/errors.ts";

/** One flat folder. A new, renamed or removed name is durable only after `syncFolder`. */
export interface Disk {
  /** File names, sorted. */
  list(): string[];
  open(name: string): DiskFile | undefined;
  /** Makes an empty file, replacing any of that name. Throws `DiskFullError`. */
  create(name: string): DiskFile;
  rename(from: string, to: string): void;
  /** Does nothing if there is no such file. */
  remove(name: string): void;
  syncFolder(done: () => void): void;
  /** Calls back once the event loop has served whatever else is waiting. */
  defer(callback: () => void): void;
  /** The name as an operator should see it. */
  pathOf(name: string): string;
}

export interface DiskFile {
  sizeBytes(): number;
  /** Reads into `target`; gives the count, which is short at the end or on a read error. */
  read(offset: number, target: Uint8Array): number;
  /** The whole file through a memory mapping. Look, copy what is needed, and let go. */
  map(): Uint8Array;
  /** Visible at once, durable after `sync`. Growing the file may throw `DiskFullError`. */
  write(offset: number, bytes: Uint8Array): void;
  /** Makes earlier writes durable, off the event loop. A failure stops the process. */
  sync(done: () => void): void;
  close(): void;
}

export class DiskFullError extends OperatorError {
  override readonly name = "DiskFullError";

  constructor(path: string) {
    super(`cannot write ${path}: the disk is full`, "Free some space.");
  }
}

/** Where stored bytes are not what was written. */
export interface Damage {
  readonly path: string;
  readonly offset: number;
  readonly problem: string;
}

export function describeDamage({ path, offset, problem }: Damage): string {
  return `${path} at offset ${offset}: ${problem}`;
}

/** Thrown by a read that meets damage, before it has changed or returned anything. */
export class DamageError extends OperatorError {
  override readonly name = "DamageError";

  constructor(readonly damage: Damage) {
    super(describeDamage(damage));
  }
}
