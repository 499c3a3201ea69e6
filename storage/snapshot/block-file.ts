// The stored form of a snapshot's content: blocks that each check, and perhaps decrypt, alone.
import { assert } from "../../net/assert.ts";
import { equalBytes, NO_BYTES, readU32, writeU32, writeU64 } from "../../net/bytes.ts";
import { crc32c } from "../../net/crc32c.ts";
import { DecodeError, OperatorError } from "../../net/errors.ts";
import type { Layout } from "../../net/layout.ts";
import type { Signer } from "../../net/signing.ts";
import { ByteList } from "../byte-list.ts";
import { type FileCipher, type Keyring, NONCE_BYTES, TAG_BYTES } from "../cipher.ts";
import type { Disk, DiskFile } from "../disk.ts";
import {
  CHECKSUM_BYTES,
  FILE_MAGIC,
  FILE_VERSION,
  type FileRecord,
  hasChecksum,
  type OpRange,
  Preamble,
  SALT_BYTES,
  sameRange,
  signedStatement,
  Trailer,
  withChecksum,
} from "./framing.ts";

/** A folder of snapshots and the keys to read them. */
export interface Folder {
  readonly disk: Disk;
  readonly keyring: Keyring | undefined;
}

/** The node that signs a file. */
export interface Identity {
  readonly nodeId: number;
  readonly signer: Signer;
}

const BLOCK_BITS_MIN = 6;
const BLOCK_BITS_MAX = 16;
/** No block has this number. */
const KEY_CHECK_NONCE = new Uint8Array(NONCE_BYTES).fill(0xff);

// Shared by all files: each use ends within the call that began it.
const scratch = new ByteList();
const nonce = new Uint8Array(NONCE_BYTES);

/** One open file. Offsets count content bytes unless they are called stored. */
export class BlockFile {
  readonly keyId: number;
  /** The content in each block but the last. */
  readonly blockBytes: number;
  /** Infinite while the file is being written and its end is unknown. */
  contentBytes = Number.POSITIVE_INFINITY;
  isClosed = false;
  readonly #preamble: Uint8Array;
  readonly #cipher: FileCipher | undefined;
  readonly #overheadBytes: number;
  readonly #checksumSeed: number;

  private constructor(
    readonly file: DiskFile,
    preamble: Uint8Array,
    cipher: FileCipher | undefined,
  ) {
    const { keyId, blockBits, checksum } = Preamble.decode(preamble);
    this.keyId = keyId;
    this.blockBytes = 1 << blockBits;
    this.#preamble = preamble;
    this.#cipher = cipher;
    this.#overheadBytes = CHECKSUM_BYTES + (cipher ? TAG_BYTES : 0);
    this.#checksumSeed = checksum;
  }

  /** Makes a file with a preamble and no blocks, under the current key and a new salt. */
  static create(folder: Folder, name: string, range: OpRange, blockBytes: number): BlockFile {
    const blockBits = Math.log2(blockBytes);
    assert(isBlockBits(blockBits), "a block is a power of two from 64 to 65,536 bytes");
    const preamble = Preamble.encode({
      magic: FILE_MAGIC,
      version: FILE_VERSION,
      keyId: folder.keyring?.currentId ?? 0,
      blockBits,
      afterOp: range.afterOp,
      untilOp: range.untilOp,
      salt: folder.keyring?.randomBytes(SALT_BYTES) ?? NO_BYTES,
      keyCheck: NO_BYTES,
      checksum: 0,
    });
    const cipher = cipherOf(folder, name, preamble);
    if (cipher) preamble.set(keyCheckOf(cipher), Preamble.at.keyCheck);
    const file = folder.disk.create(name);
    try {
      file.write(0, withChecksum(preamble));
    } catch (error) {
      file.close();
      throw error;
    }
    return new BlockFile(file, preamble, cipher);
  }

  /**
   * Undefined if the file is missing or neither copy of its preamble is intact. A wrong key or an
   * unknown version is not damage, and throws an `OperatorError`.
   */
  static open(folder: Folder, name: string, range: OpRange): BlockFile | undefined {
    const file = folder.disk.open(name);
    if (!file) return undefined;
    let opened: BlockFile | undefined;
    try {
      const preamble = findPreamble(file, range, folder.disk.pathOf(name));
      if (!preamble) return undefined;
      const cipher = cipherOf(folder, name, preamble);
      const { keyId, keyCheck } = Preamble.decode(preamble);
      if (cipher && !equalBytes(keyCheck, keyCheckOf(cipher))) {
        throw new OperatorError(
          `cannot read ${folder.disk.pathOf(name)}: key ${keyId} is not the key that encrypted it`,
          "Use the key file that belongs to this node. Nothing was changed.",
        );
      }
      opened = new BlockFile(file, preamble, cipher);
      return opened;
    } finally {
      if (!opened) file.close();
    }
  }

  /** Where the block that holds `offset` is stored. */
  storedOffsetOf(offset: number): number {
    const block = Math.floor(offset / this.blockBytes);
    return Preamble.sizeBytes + block * (this.blockBytes + this.#overheadBytes);
  }

  get trailerAt(): number {
    return Preamble.sizeBytes + this.#storedBytes(this.contentBytes);
  }

  /** The offset of the first block that the file is too short to hold, if any. */
  firstMissingOffset(): number | undefined {
    const sizeBytes = this.file.sizeBytes();
    if (sizeBytes >= this.trailerAt) return undefined;
    const blocks = (sizeBytes - Preamble.sizeBytes) / (this.blockBytes + this.#overheadBytes);
    return Math.max(0, Math.floor(blocks)) * this.blockBytes;
  }

  /** Fills `target` up to the first damaged block, and gives the count. */
  read(offset: number, target: Uint8Array): number {
    const { blockBytes } = this;
    const end = offset + target.length;
    assert(offset >= 0 && end <= this.contentBytes, "a read stays within the content");
    const from = offset - (offset % blockBytes);
    const to = Math.min(this.contentBytes, Math.ceil(end / blockBytes) * blockBytes);
    const stored = scratch.borrow(this.#storedBytes(to - from));
    const readBytes = this.file.read(this.storedOffsetOf(from), stored);
    for (let start = from, at = 0; start < end; start += blockBytes) {
      const next = at + Math.min(blockBytes, to - start) + this.#overheadBytes;
      const text = next <= readBytes && this.#openBlock(start / blockBytes, stored, at, next);
      if (!text) return Math.max(0, start - offset);
      if (start >= offset && start + text.length <= end) target.set(text, start - offset);
      else {
        const part = text.subarray(Math.max(0, offset - start), end - start);
        target.set(part, Math.max(0, start - offset));
      }
      at = next;
    }
    return target.length;
  }

  /** Writes whole blocks. A block only ever gets one text, so its number is a safe nonce. */
  write(offset: number, content: Uint8Array): void {
    const { blockBytes } = this;
    const isWhole =
      content.length % blockBytes === 0 || offset + content.length === this.contentBytes;
    assert(offset % blockBytes === 0 && isWhole, "blocks are written whole");
    const stored = scratch.borrow(this.#storedBytes(content.length));
    for (let start = 0, at = 0; start < content.length; start += blockBytes) {
      const block = (offset + start) / blockBytes;
      const text = content.subarray(start, start + blockBytes);
      const sealed = this.#cipher?.seal(nonceOf(block), text, NO_BYTES) ?? text;
      stored.set(sealed, at);
      writeU32(stored, at + sealed.length, this.#checksumOf(block, sealed));
      at += sealed.length + CHECKSUM_BYTES;
    }
    this.file.write(this.storedOffsetOf(offset), stored);
  }

  hasIntactPreamble(): boolean {
    const stored = readChecked(this.file, 0, Preamble.sizeBytes);
    return stored !== undefined && equalBytes(stored, this.#preamble);
  }

  /** The trailer, if its checksum holds. Its signature is for the caller to check. */
  readTrailer(): Trailer | undefined {
    const stored = readChecked(this.file, this.trailerAt, Trailer.sizeBytes);
    return stored && decodedOrNot(Trailer, stored);
  }

  /** Writes both ends, and so vouches that the content is that of `record`. */
  sign(record: FileRecord, { nodeId, signer }: Identity): void {
    const signature = signer.sign(signedStatement(record));
    const trailer = { preamble: this.#preamble, record, nodeId, signature, checksum: 0 };
    this.file.write(0, this.#preamble);
    this.file.write(this.trailerAt, withChecksum(Trailer.encode(trailer)));
  }

  close(): void {
    if (!this.isClosed) this.file.close();
    this.isClosed = true;
  }

  #storedBytes(contentBytes: number): number {
    return contentBytes + Math.ceil(contentBytes / this.blockBytes) * this.#overheadBytes;
  }

  /** Seeded with the preamble's checksum and the block's number, so a misplaced block fails. */
  #checksumOf(block: number, sealed: Uint8Array): number {
    return crc32c(sealed, (this.#checksumSeed ^ block) >>> 0);
  }

  #openBlock(block: number, stored: Uint8Array, at: number, end: number): Uint8Array | undefined {
    const sealed = stored.subarray(at, end - CHECKSUM_BYTES);
    if (readU32(stored, end - CHECKSUM_BYTES) !== this.#checksumOf(block, sealed)) return undefined;
    return this.#cipher ? this.#cipher.open(nonceOf(block), sealed, NO_BYTES) : sealed;
  }
}

function isBlockBits(bits: number): boolean {
  return Number.isInteger(bits) && bits >= BLOCK_BITS_MIN && bits <= BLOCK_BITS_MAX;
}

function nonceOf(block: number): Uint8Array {
  writeU64(nonce, 0, block);
  return nonce;
}

function keyCheckOf(cipher: FileCipher): Uint8Array {
  return cipher.seal(KEY_CHECK_NONCE, NO_BYTES, NO_BYTES);
}

function cipherOf(folder: Folder, name: string, preamble: Uint8Array): FileCipher | undefined {
  const { keyId } = Preamble.decode(preamble);
  if (keyId === 0) return undefined;
  const path = folder.disk.pathOf(name);
  if (!folder.keyring) {
    throw new OperatorError(
      `cannot read ${path}: it is encrypted with key ${keyId}, and no key file was given`,
      "Give the node its key file. Nothing was changed.",
    );
  }
  return folder.keyring.cipherFor(keyId, preamble.subarray(0, Preamble.at.keyCheck), path);
}

function readChecked(file: DiskFile, at: number, sizeBytes: number): Uint8Array | undefined {
  const bytes = new Uint8Array(sizeBytes);
  return at >= 0 && file.read(at, bytes) === sizeBytes && hasChecksum(bytes) ? bytes : undefined;
}

/** An end with an impossible field is damage, whatever its checksum says. */
function decodedOrNot<T>(end: Layout<T>, bytes: Uint8Array): T | undefined {
  try {
    return end.decode(bytes);
  } catch (error) {
    if (error instanceof DecodeError) return undefined;
    throw error;
  }
}

function findPreamble(file: DiskFile, range: OpRange, path: string): Uint8Array | undefined {
  for (const at of [0, file.sizeBytes() - Trailer.sizeBytes]) {
    const bytes = readChecked(file, at, Preamble.sizeBytes);
    if (!bytes || readU32(bytes, Preamble.at.magic) !== FILE_MAGIC) continue;
    const preamble = decodedOrNot(Preamble, bytes);
    if (!preamble) continue;
    if (preamble.version !== FILE_VERSION) {
      throw new OperatorError(
        `cannot read ${path}: snapshot format ${preamble.version} is unknown`,
        "Run the release that wrote it, or a newer one.",
      );
    }
    if (sameRange(preamble, range) && isBlockBits(preamble.blockBits)) return bytes;
  }
  return undefined;
}
