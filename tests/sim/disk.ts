import { type Disk, type DiskFile, DiskFullError } from "../../storage/disk.ts";
import type { Random } from "./random.ts";

const SECTOR_BYTES = 512;

/** The bytes of one file as a process sees them, and what is needed to undo unsynced writes. */
export class Inode {
  bytes = new Uint8Array(0);
  size = 0;
  durableSize = 0;
  /** Unsynced writes, oldest first, each with the bytes that it replaced. */
  undo: { offset: number; length: number; old: Uint8Array; serial: number }[] = [];
  writes = 0;

  get content(): Uint8Array {
    return this.bytes.subarray(0, this.size);
  }

  write(offset: number, bytes: Uint8Array): void {
    const end = offset + bytes.length;
    if (end > this.bytes.length) {
      const grown = new Uint8Array(Math.max(end, this.bytes.length * 2));
      grown.set(this.content);
      this.bytes = grown;
    }
    const old = this.bytes.slice(offset, Math.min(end, this.size));
    this.undo.push({ offset, length: bytes.length, old, serial: ++this.writes });
    this.bytes.set(bytes, offset);
    this.size = Math.max(this.size, end);
  }

  truncate(size: number): void {
    this.bytes.fill(0, size);
    this.size = size;
    this.durableSize = Math.min(this.durableSize, size);
  }

  /** Each sector keeps some prefix of its unsynced writes, whatever its neighbours keep. */
  losePower(random: Random, keepChance: number): void {
    const settled = new Set<number>();
    for (const { offset, length, old } of this.undo.reverse()) {
      for (let at = offset; at < offset + length; ) {
        const sector = Math.floor(at / SECTOR_BYTES);
        const end = Math.min((sector + 1) * SECTOR_BYTES, offset + length);
        if (random.chance(keepChance)) settled.add(sector);
        if (!settled.has(sector)) {
          this.bytes.fill(0, at, end);
          this.bytes.set(old.subarray(at - offset, end - offset), at);
        }
        at = end;
      }
    }
    if (this.size > this.durableSize && !random.chance(keepChance)) {
      this.truncate(random.between(this.durableSize, this.size));
    }
    this.undo = [];
    this.durableSize = this.size;
  }
}

export interface DiskHost {
  /** Runs `callback` later, unless the process has died by then. */
  later(kind: "sync" | "defer", callback: () => void): void;
  /** Called before each change; throws to crash the process there. */
  beforeWrite?(): void;
}

/** A folder in memory that tells what is durable from what is merely written. */
export class SimDisk implements Disk {
  files = new Map<string, Inode>();
  isFull = false;
  #durableFiles = new Map<string, Inode>();
  /** Unsynced changes of names, oldest first. Each is atomic. */
  #renames: { from?: string; to?: string; inode: Inode }[] = [];

  constructor(
    readonly path: string,
    readonly host: DiskHost,
  ) {}

  list(): string[] {
    return [...this.files.keys()].sort();
  }

  open(name: string): DiskFile | undefined {
    const inode = this.files.get(name);
    return inode && this.#handle(name, inode);
  }

  create(name: string): DiskFile {
    if (this.isFull) throw new DiskFullError(this.pathOf(name));
    const inode = new Inode();
    this.#rename({ to: name, inode });
    return this.#handle(name, inode);
  }

  rename(from: string, to: string): void {
    const inode = this.files.get(from);
    if (!inode) throw new Error(`${this.pathOf(from)} was renamed but does not exist`);
    this.#rename({ from, to, inode });
  }

  remove(name: string): void {
    const inode = this.files.get(name);
    if (inode) this.#rename({ from: name, inode });
  }

  syncFolder(done: () => void): void {
    const covered = new Set(this.#renames);
    this.host.later("sync", () => {
      for (const change of this.#renames)
        if (covered.has(change)) apply(this.#durableFiles, change);
      this.#renames = this.#renames.filter((change) => !covered.has(change));
      done();
    });
  }

  defer(callback: () => void): void {
    this.host.later("defer", callback);
  }

  pathOf(name: string): string {
    return `${this.path}/${name}`;
  }

  /** Drops, tears and reorders whatever was not synced. */
  losePower(random: Random): void {
    const keepChance = random.pick([0, 0.3, 0.7, 0.95]);
    for (const change of this.#renames) {
      if (random.chance(keepChance)) apply(this.#durableFiles, change);
    }
    this.#renames = [];
    this.files = new Map(this.#durableFiles);
    for (const inode of this.files.values()) inode.losePower(random, keepChance);
  }

  /** Makes a file vanish, as an operator's `rm` would. */
  lose(name: string): void {
    this.files.delete(name);
    this.#durableFiles.delete(name);
    this.#renames = this.#renames.filter((change) => change.to !== name);
  }

  wipe(): void {
    this.files.clear();
    this.#durableFiles.clear();
    this.#renames = [];
  }

  #rename(change: { from?: string; to?: string; inode: Inode }): void {
    this.host.beforeWrite?.();
    apply(this.files, change);
    this.#renames.push(change);
  }

  #handle(name: string, inode: Inode): DiskFile {
    let isClosed = false;
    const opened = (): Inode => {
      if (isClosed) throw new Error(`${this.pathOf(name)} was used after it was closed`);
      return inode;
    };
    return {
      sizeBytes: () => opened().size,
      map: () => opened().content,
      read(offset, target) {
        const found = opened().content.subarray(offset, offset + target.length);
        target.set(found);
        return found.length;
      },
      write: (offset, bytes) => {
        this.host.beforeWrite?.();
        if (this.isFull && offset + bytes.length > inode.size) {
          throw new DiskFullError(this.pathOf(name));
        }
        opened().write(offset, bytes);
      },
      sync: (done) => {
        const { writes, size } = opened();
        this.host.later("sync", () => {
          inode.undo = inode.undo.filter((write) => write.serial > writes);
          inode.durableSize = Math.max(inode.durableSize, Math.min(size, inode.size));
          done();
        });
      },
      close() {
        isClosed = true;
      },
    };
  }
}

function apply(files: Map<string, Inode>, change: { from?: string; to?: string; inode: Inode }) {
  if (change.from !== undefined && files.get(change.from) === change.inode) {
    files.delete(change.from);
  }
  if (change.to !== undefined) files.set(change.to, change.inode);
}

/** A disk whose callbacks wait until `settle` is called: for tests of one storage part. */
export function manualDisk(path = "data") {
  const waiting: (() => void)[] = [];
  const disk = new SimDisk(path, { later: (_kind, callback) => waiting.push(callback) });
  return {
    disk,
    /** Runs waiting callbacks, at most `steps` of them. */
    settle(steps = Number.POSITIVE_INFINITY): void {
      for (let step = 0; step < steps && waiting.length > 0; step++) waiting.shift()?.();
    },
    /** Forgets the waiting callbacks, as the death of the process would. */
    kill(): void {
      waiting.length = 0;
    },
  };
}
