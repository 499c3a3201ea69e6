import * as fs from "node:fs";
import { dirname, join, resolve } from "node:path";
import { NO_BYTES } from "../net/bytes.ts";
import { OperatorError } from "../net/errors.ts";
import { type Disk, type DiskFile, DiskFullError } from "./disk.ts";

/** A folder of the real file system. */
export class FileDisk implements Disk {
  readonly #folder: string;
  readonly #isReadOnly: boolean;

  /** Makes the folder, durably, unless it is only to be read. */
  constructor(folder: string, options: { readOnly?: boolean } = {}) {
    this.#folder = resolve(folder);
    this.#isReadOnly = options.readOnly ?? false;
    if (!this.#isReadOnly) makeFolder(this.#folder);
  }

  list(): string[] {
    return fs.existsSync(this.#folder) ? fs.readdirSync(this.#folder).sort() : [];
  }

  open(name: string): DiskFile | undefined {
    const path = this.pathOf(name);
    if (!fs.existsSync(path)) return undefined;
    const fd = explained(path, () => fs.openSync(path, this.#isReadOnly ? "r" : "r+"));
    return new RealFile(path, fd);
  }

  create(name: string): DiskFile {
    const path = this.pathOf(name);
    // Never truncated in place: the old file may be mapped, or open in a reader.
    this.remove(name);
    const fd = explained(path, () => fs.openSync(path, "wx+", 0o600));
    return new RealFile(path, fd);
  }

  rename(from: string, to: string): void {
    explained(this.pathOf(to), () => fs.renameSync(this.pathOf(from), this.pathOf(to)));
  }

  remove(name: string): void {
    fs.rmSync(this.pathOf(name), { force: true });
  }

  syncFolder(done: () => void): void {
    const fd = fs.openSync(this.#folder, "r");
    fs.fsync(fd, (error) => {
      if (error) throw syncFailure(this.#folder, error);
      fs.closeSync(fd);
      done();
    });
  }

  defer(callback: () => void): void {
    setImmediate(callback);
  }

  pathOf(name: string): string {
    return join(this.#folder, name);
  }
}

class RealFile implements DiskFile {
  readonly #path: string;
  readonly #fd: number;
  #mapping: Uint8Array | undefined;
  #syncsRunning = 0;
  #isClosed = false;

  constructor(path: string, fd: number) {
    this.#path = path;
    this.#fd = fd;
  }

  sizeBytes(): number {
    return fs.fstatSync(this.#fd).size;
  }

  read(offset: number, target: Uint8Array): number {
    try {
      return fs.readSync(this.#fd, target, 0, target.length, offset);
    } catch (error) {
      // A bad sector is damage like any other, and is repaired from a peer.
      if (codeOf(error) === "EIO") return 0;
      throw error;
    }
  }

  map(): Uint8Array {
    // Touching a mapping past the end of its file kills the process, so the size is checked first.
    const { size, nlink } = fs.fstatSync(this.#fd);
    if (size === 0 || nlink === 0) return NO_BYTES;
    if (this.#mapping?.length !== size) this.#mapping = Bun.mmap(this.#path);
    return this.#mapping;
  }

  write(offset: number, bytes: Uint8Array): void {
    explained(this.#path, () => {
      for (let done = 0; done < bytes.length; ) {
        done += fs.writeSync(this.#fd, bytes, done, bytes.length - done, offset + done);
      }
    });
  }

  sync(done: () => void): void {
    this.#syncsRunning++;
    fs.fdatasync(this.#fd, (error) => {
      if (error) throw syncFailure(this.#path, error);
      if (--this.#syncsRunning === 0 && this.#isClosed) this.#release();
      done();
    });
  }

  close(): void {
    if (this.#isClosed) return;
    this.#isClosed = true;
    if (this.#syncsRunning === 0) this.#release();
  }

  #release(): void {
    this.#mapping = undefined;
    if (fs.fstatSync(this.#fd).nlink > 0) {
      fs.closeSync(this.#fd);
      return;
    }
    // A mapping lives until it is collected and would keep a removed file's blocks, so they are
    // given back here, off the event loop: freeing a large file is slow.
    fs.ftruncate(this.#fd, 0, () => fs.close(this.#fd, () => {}));
  }
}

function makeFolder(folder: string): void {
  if (fs.existsSync(folder)) return;
  makeFolder(dirname(folder));
  explained(folder, () => fs.mkdirSync(folder, { mode: 0o700 }));
  const parent = fs.openSync(dirname(folder), "r");
  fs.fsyncSync(parent);
  fs.closeSync(parent);
}

/** After a failed sync the kernel may have dropped the pages, so a retry would prove nothing. */
function syncFailure(path: string, cause: Error): OperatorError {
  return new OperatorError(
    `cannot sync ${path}: ${cause.message}`,
    "Check the disk, then start the node again: it repairs itself from its peers.",
  );
}

function explained<Result>(path: string, action: () => Result): Result {
  try {
    return action();
  } catch (error) {
    const code = codeOf(error);
    if (code === "ENOSPC" || code === "EDQUOT") throw new DiskFullError(path);
    if (code === undefined) throw error;
    throw new OperatorError(`cannot use ${path}: ${code}`, "Check the disk and the permissions.");
  }
}

function codeOf(error: unknown): string | undefined {
  return error instanceof Error && "code" in error ? String(error.code) : undefined;
}
