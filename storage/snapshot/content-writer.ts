import { ByteList } from "../byte-list.ts";
import { DamageError } from "../disk.ts";
import { breathe, synced, type Task, type Wait } from "../task.ts";
import { BlockFile, type Folder, type Identity } from "./block-file.ts";
import { type FileRecord, type OpRange, snapshotName } from "./framing.ts";
import type { ContentSource } from "./scanner.ts";

export interface WriteOptions {
  /** The content in one block: a power of two from 64 to 65,536. */
  readonly blockBytes: number;
  /** How much to handle between two waits. */
  readonly sliceBytes: number;
  /** How much to write between two syncs, so that no sync is long enough to hold up the WAL's. */
  readonly syncBytes: number;
}

export const DEFAULT_WRITE_OPTIONS: WriteOptions = {
  blockBytes: 4096,
  sliceBytes: 256 * 1024,
  syncBytes: 4 * 1024 * 1024,
};

/** Where, by whom and how snapshots are written. */
export interface Destination extends Folder, Identity {
  readonly options: WriteOptions;
}

/** Gives the wait that follows so many bytes of work. */
export type Pace = (sizeBytes: number) => Wait;

export const unpaced: Pace = () => breathe;

/** Takes content in order. Add to `pending`, and run `flush` whenever `isDue`. */
export class ContentWriter implements ContentSource {
  readonly pending = new ByteList();
  readonly #blocks: BlockFile;
  readonly #path: string;
  readonly #options: WriteOptions;
  readonly #pace: Pace;
  readonly #hasher = new Bun.SHA256();
  #writtenBytes = 0;
  #syncedBytes = 0;
  /** The offset at the last wait, less the work that has been charged since. */
  #sliceStart = 0;

  constructor(blocks: BlockFile, path: string, options: WriteOptions, pace: Pace) {
    this.#blocks = blocks;
    this.#path = path;
    this.#options = options;
    this.#pace = pace;
  }

  /** The content offset of the next byte. */
  get offset(): number {
    return this.#writtenBytes + this.pending.length;
  }

  get isDue(): boolean {
    return this.offset - this.#sliceStart >= this.#options.sliceBytes;
  }

  /** Counts work that wrote nothing, as so many bytes, towards the next wait. */
  charge(sizeBytes: number): void {
    this.#sliceStart -= sizeBytes;
  }

  /** Adds `count` zeros, and gives their position in `pending.bytes`. */
  zeros(count: number): number {
    const at = this.pending.reserve(count);
    this.pending.bytes.fill(0, at, at + count);
    return at;
  }

  /** Adds any number of bytes, with the waits that they need. */
  *append(bytes: Uint8Array): Task {
    const { sliceBytes } = this.#options;
    for (let at = 0; at < bytes.length; at += sliceBytes) {
      this.pending.append(bytes.subarray(at, at + sliceBytes));
      if (this.isDue) yield* this.flush();
    }
  }

  *flush(): Task {
    const workBytes = this.offset - this.#sliceStart;
    this.#sliceStart = this.offset;
    this.#write(this.pending.length - (this.pending.length % this.#blocks.blockBytes));
    if (this.#writtenBytes - this.#syncedBytes >= this.#options.syncBytes) {
      this.#syncedBytes = this.#writtenBytes;
      yield synced(this.#blocks.file);
    }
    yield this.#pace(workBytes);
  }

  /** Reads back what was added earlier. */
  readInto(offset: number, target: Uint8Array): void {
    const onDisk = target.subarray(0, Math.max(0, this.#writtenBytes - offset));
    const count = onDisk.length > 0 ? this.#blocks.read(offset, onDisk) : 0;
    if (count < onDisk.length) {
      const at = this.#blocks.storedOffsetOf(offset + count);
      throw new DamageError({
        path: this.#path,
        offset: at,
        problem: "a new block reads back wrong",
      });
    }
    if (count === target.length) return;
    const from = offset + count - this.#writtenBytes;
    target.set(this.pending.bytes.subarray(from, from + target.length - count), count);
  }

  /** Writes the last block, and gives the digest. */
  end(): Uint8Array {
    this.#blocks.contentBytes = this.offset;
    this.#write(this.pending.length);
    return digestOf(this.#hasher);
  }

  #write(count: number): void {
    if (count === 0) return;
    const { pending } = this;
    const content = pending.bytes.subarray(0, count);
    this.#hasher.update(content);
    this.#blocks.write(this.#writtenBytes, content);
    pending.bytes.copyWithin(0, count, pending.length);
    pending.length -= count;
    this.#writtenBytes += count;
  }
}

export function digestOf(hasher: Bun.SHA256): Uint8Array {
  const digest = new Uint8Array(Bun.SHA256.byteLength);
  hasher.digest(digest);
  return digest;
}

/** Writes, signs and syncs the `.tmp` file of `range`, with the content that `fill` gives. */
export function* writeTemporary(
  destination: Destination,
  range: OpRange,
  fill: (out: ContentWriter) => Task,
  pace: Pace = unpaced,
): Task<FileRecord> {
  const { disk, options } = destination;
  const name = snapshotName(range, ".tmp");
  const blocks = BlockFile.create(destination, name, range, options.blockBytes);
  try {
    const out = new ContentWriter(blocks, disk.pathOf(name), options, pace);
    yield* fill(out);
    const { afterOp, untilOp } = range;
    const record = { afterOp, untilOp, contentBytes: out.offset, digest: out.end() };
    blocks.sign(record, destination);
    yield synced(blocks.file);
    return record;
  } finally {
    blocks.close();
  }
}
