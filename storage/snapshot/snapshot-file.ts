import { NO_BYTES } from "../../net/bytes.ts";
import { messageEnd } from "../../net/message.ts";
import { type Damage, DamageError } from "../disk.ts";
import type { BlockCache, CachedBlocks } from "./block-cache.ts";
import { BlockFile, type Folder } from "./block-file.ts";
import {
  type Contents,
  readContents,
  readMessage,
  type StoredRoom,
  type Window,
} from "./format.ts";
import { type FileRecord, sameRecord, snapshotName, Trailer } from "./framing.ts";
import type { ContentSource } from "./scanner.ts";

/** Any further damaged blocks are found again once these are mended. */
const BAD_BLOCKS_MAX = 1024;

/**
 * The content that `record` names, whatever state its file is in. A read that meets damage notes it
 * and throws. The file underneath can be mended or replaced while readers hold this.
 */
export class SnapshotFile implements Window, ContentSource {
  readonly name: string;
  readonly path: string;
  bytes: Uint8Array = NO_BYTES;
  /** The content offsets of blocks known to be damaged. */
  readonly badBlocks = new Set<number>();
  /** Whether the preamble or trailer must be written again. Reads don't depend on them. */
  hasBadEnd = false;
  readonly #folder: Folder;
  readonly #cache: BlockCache;
  readonly #cached: CachedBlocks = new Map();
  readonly #onDamage: (damage: Damage) => void;
  #blocks: BlockFile | undefined;
  #contents: Contents | undefined;
  #whyUnusable = "the file is closed";

  /** `onDamage` hears of each new find. Only a wrong key or an unknown version throws. */
  constructor(
    folder: Folder,
    readonly record: FileRecord,
    cache: BlockCache,
    onDamage: (damage: Damage) => void,
  ) {
    this.name = snapshotName(record);
    this.path = folder.disk.pathOf(this.name);
    this.#folder = folder;
    this.#cache = cache;
    this.#onDamage = onDamage;
    this.reopen();
  }

  /** Undefined if the file is closed, or nothing in it can be used. */
  get blocks(): BlockFile | undefined {
    return this.#blocks;
  }

  get isDamaged(): boolean {
    return !this.#blocks || this.badBlocks.size > 0;
  }

  get contents(): Contents {
    this.#contents ??= readContents(this, this.record.contentBytes);
    return this.#contents;
  }

  /** Switches to whichever file has the name now. */
  reopen(): void {
    this.close();
    this.#blocks = BlockFile.open(this.#folder, this.name, this.record);
    if (this.#blocks) {
      this.#blocks.contentBytes = this.record.contentBytes;
      this.checkEnds();
    } else {
      this.condemn(
        this.#isInFolder() ? "both ends of the file are damaged" : "the file is missing",
      );
    }
  }

  checkEnds(): void {
    const blocks = this.#blocks;
    if (!blocks) return;
    if (!blocks.hasIntactPreamble()) this.noteBadEnd(0, "the preamble is damaged");
    const trailer = blocks.readTrailer();
    const missing = blocks.firstMissingOffset();
    if (missing !== undefined) {
      this.hasBadEnd = true;
      this.noteBadBlock(missing);
    } else if (!trailer) this.noteBadEnd(blocks.trailerAt, "the trailer is damaged");
    else if (!sameRecord(trailer.record, this.record)) {
      this.condemn("the file is not the one that the manifest names");
    }
  }

  /** What is wrong that no read notices and no write in place can mend. */
  outerFlaw(): Damage | undefined {
    const { path, blocks } = this;
    if (!blocks) return undefined;
    if (!this.#isInFolder()) return { path, offset: 0, problem: "the file is missing" };
    const offset = blocks.trailerAt + Trailer.sizeBytes;
    if (blocks.file.sizeBytes() <= offset) return undefined;
    return { path, offset, problem: "bytes follow the trailer" };
  }

  noteBadEnd(storedOffset: number, problem: string): void {
    this.hasBadEnd = true;
    this.#onDamage({ path: this.path, offset: storedOffset, problem });
  }

  noteBadBlock(offset: number): void {
    if (!this.#blocks || this.badBlocks.size >= BAD_BLOCKS_MAX) return;
    const start = offset - (offset % this.#blocks.blockBytes);
    if (this.badBlocks.has(start)) return;
    this.badBlocks.add(start);
    this.#onDamage(this.damageAt(start));
  }

  /** Stops trusting any of the file. */
  condemn(problem: string): void {
    this.close();
    this.#whyUnusable = problem;
    this.#onDamage(this.damageAt(0));
  }

  /** Describes a failure to read the content at `offset`. */
  damageAt(offset: number): Damage {
    const blocks = this.#blocks;
    if (!blocks) return { path: this.path, offset: 0, problem: this.#whyUnusable };
    const isCut = offset >= (blocks.firstMissingOffset() ?? Number.POSITIVE_INFINITY);
    const problem = isCut ? "the file is cut short" : "a block fails its checksum";
    return { path: this.path, offset: blocks.storedOffsetOf(offset), problem };
  }

  /** Reads from the disk up to the first damaged block, and gives the count. */
  readIntact(offset: number, target: Uint8Array): number {
    const count = this.#blocks?.read(offset, target) ?? 0;
    if (count < target.length) this.noteBadBlock(offset + count);
    return count;
  }

  readInto(offset: number, target: Uint8Array): void {
    const count = this.readIntact(offset, target);
    if (count < target.length) throw new DamageError(this.damageAt(offset + count));
  }

  seek(offset: number, length: number): number {
    if (!this.#blocks) throw new DamageError(this.damageAt(offset));
    if (offset < 0 || length < 0 || offset + length > this.record.contentBytes) {
      this.#refuse("an offset in the file points outside it");
    }
    const { blockBytes } = this.#blocks;
    const number = Math.floor(offset / blockBytes);
    const at = offset - number * blockBytes;
    if (at + length <= blockBytes) {
      this.bytes = this.#block(number, blockBytes);
      return at;
    }
    const joined = new Uint8Array(length);
    for (let done = 0, next = number, from = at; done < length; next++, from = 0) {
      const part = this.#block(next, blockBytes).subarray(from, from + length - done);
      joined.set(part, done);
      done += part.length;
    }
    this.bytes = joined;
    return 0;
  }

  /** A copy of a stored compact Message, whose lengths can be relied on. */
  message(room: StoredRoom, roomOp: number): Uint8Array {
    const message = readMessage(this, room, roomOp);
    if (messageEnd(message) !== message.length) this.#refuse("a message does not fill its slot");
    return message;
  }

  close(): void {
    this.#blocks?.close();
    this.#blocks = undefined;
    this.#contents = undefined;
    this.#cache.forget(this.#cached);
    this.#whyUnusable = "the file is closed";
    this.bytes = NO_BYTES;
    this.badBlocks.clear();
    this.hasBadEnd = false;
  }

  /** For content that passes its checksums and can't be right. No one block is to blame. */
  #refuse(problem: string): never {
    this.condemn(problem);
    throw new DamageError(this.damageAt(0));
  }

  #isInFolder(): boolean {
    return this.#folder.disk.list().includes(this.name);
  }

  #block(number: number, blockBytes: number): Uint8Array {
    const cached = this.#cached.get(number);
    if (cached) {
      cached.wasUsed = true;
      return cached.bytes;
    }
    const offset = number * blockBytes;
    const bytes = this.#cache.allocate(Math.min(blockBytes, this.record.contentBytes - offset));
    this.readInto(offset, bytes);
    this.#cache.keep(this.#cached, number, bytes);
    return bytes;
  }
}
