// A replica's few durable facts, kept in two checksummed copies that are rewritten in turn.
import { equalBytes, readU16, readU32, writeU32 } from "../net/bytes.ts";
import { crc32c } from "../net/crc32c.ts";
import { DecodeError, OperatorError } from "../net/errors.ts";
import { formatUuid } from "../net/ids.ts";
import { bool, layout, oneOf, raw, u8, u16, u32, u64, type ValueOf } from "../net/layout.ts";
import type { Damage, Disk, DiskFile } from "./disk.ts";
import { EntryId } from "./entry.ts";
import { folderSynced, synced, type Task } from "./task.ts";

const MAGIC = 0x4b4c4253;
const VERSION = 1;
const COPIES = ["superblock-a", "superblock-b"];

/** Each copy is made at its full size, so that it can be rewritten on a full disk. */
export const SUPERBLOCK_BYTES = 32 * 1024;

/**
 * Why a replica can't vouch for the head of its log:
 * - `lost`: the end of its WAL is damaged or gone.
 * - `amnesia`: it has no superblock, so it has forgotten its view too.
 */
export const Doubt = oneOf("none", "lost", "amnesia");
export type Doubt = ValueOf<typeof Doubt>;

const Owner = layout("a superblock's owner", { clusterId: raw(16), group: u32, node: u8 });
export type Owner = ValueOf<typeof Owner>;

const Facts = layout("a superblock", {
  view: u32,
  lastNormalView: u32,
  doubt: Doubt,
  /** The process stopped cleanly, so `head` is exact whatever has happened to the WAL since. */
  isClosed: bool,
  /** The head of the log as of `syncedPosition`. */
  head: EntryId,
  checkpoint: EntryId,
  walStart: u64,
  syncedPosition: u64,
  nextLsn: u64,
});

const Envelope = layout("a superblock", {
  magic: u32,
  checksum: u32,
  sizeBytes: u32,
  version: u16,
  sequence: u64,
  owner: Owner,
  facts: Facts,
  keyCheckBytes: u16,
});

export interface SuperblockState extends Readonly<ValueOf<typeof Facts>> {
  /** Tells the right encryption keys from wrong ones. Empty when nothing is encrypted. */
  readonly keyChecks: Uint8Array;
  /** Lists the snapshot files of `checkpoint`. Empty before the first. */
  readonly manifest: Uint8Array;
}

interface Copy {
  readonly sequence: number;
  readonly owner: Owner;
  readonly state: SuperblockState;
}

export function encodeSuperblock({ sequence, owner, state }: Copy): Uint8Array {
  const { keyChecks, manifest } = state;
  const sizeBytes = Envelope.sizeBytes + keyChecks.length + manifest.length;
  const bytes = new Uint8Array(sizeBytes);
  const fixed = { magic: MAGIC, checksum: 0, version: VERSION, keyCheckBytes: keyChecks.length };
  Envelope.write(bytes, 0, { ...fixed, sizeBytes, sequence, owner, facts: state });
  bytes.set(keyChecks, Envelope.sizeBytes);
  bytes.set(manifest, Envelope.sizeBytes + keyChecks.length);
  writeU32(bytes, Envelope.at.checksum, crc32c(bytes.subarray(Envelope.at.sizeBytes)));
  return bytes;
}

export function decodeSuperblock(stored: Uint8Array, path: string): Copy {
  const bytes = stored.subarray(0, readU32(stored, Envelope.at.sizeBytes));
  const isIntact =
    bytes.length >= Envelope.at.sequence &&
    readU32(bytes, Envelope.at.magic) === MAGIC &&
    readU32(bytes, Envelope.at.checksum) === crc32c(bytes.subarray(Envelope.at.sizeBytes));
  if (!isIntact) throw new DecodeError("the superblock fails its checksum");
  const version = readU16(bytes, Envelope.at.version);
  if (version !== VERSION) {
    throw new OperatorError(
      `cannot read ${path}: it has format version ${version}, which is unknown here`,
      "It was written by a newer TigerChat. Run that version.",
    );
  }
  const { sequence, owner, facts, keyCheckBytes } = Envelope.decode(bytes);
  const manifestAt = Envelope.sizeBytes + keyCheckBytes;
  const keyChecks = bytes.subarray(Envelope.sizeBytes, manifestAt);
  return { sequence, owner, state: { ...facts, keyChecks, manifest: bytes.subarray(manifestAt) } };
}

export class Superblock {
  /** The newest intact copy's state when the folder was opened. */
  readonly found: SuperblockState | undefined;
  readonly damage: Damage[] = [];

  readonly #disk: Disk;
  readonly #owner: Owner;
  #sequence = 0;

  /** Reads both copies. Throws an `OperatorError` if they belong to someone other than `owner`. */
  constructor(disk: Disk, owner: Owner) {
    this.#disk = disk;
    this.#owner = owner;
    for (const name of COPIES) {
      const copy = this.#readCopy(name);
      if (!copy || copy.sequence < this.#sequence) continue;
      this.#sequence = copy.sequence;
      this.found = copy.state;
    }
  }

  /** One copy is whole at every moment, and both are by the end. Throws `DiskFullError`. */
  *write(state: SuperblockState): Task {
    const bytes = encodeSuperblock({ sequence: ++this.#sequence, owner: this.#owner, state });
    // A damaged copy goes first: until it is mended, the other is the only one.
    const isDamaged = (name: string): number =>
      Number(this.damage.some(({ path }) => path === this.#disk.pathOf(name)));
    for (const name of COPIES.toSorted((a, b) => isDamaged(b) - isDamaged(a))) {
      const existing = this.#disk.open(name);
      const file = existing ?? this.#disk.create(name);
      try {
        yield* this.#writeCopy(file, bytes);
      } finally {
        file.close();
      }
    }
  }

  *#writeCopy(file: DiskFile, bytes: Uint8Array): Task {
    const sizeBytes = file.sizeBytes();
    if (sizeBytes < SUPERBLOCK_BYTES) {
      file.write(sizeBytes, new Uint8Array(SUPERBLOCK_BYTES - sizeBytes));
    }
    file.write(0, bytes);
    yield synced(file);
    if (sizeBytes < SUPERBLOCK_BYTES) yield folderSynced;
  }

  #readCopy(name: string): Copy | undefined {
    const path = this.#disk.pathOf(name);
    const file = this.#disk.open(name);
    try {
      if (!file) throw new DecodeError("the file is missing");
      const bytes = new Uint8Array(SUPERBLOCK_BYTES);
      file.read(0, bytes);
      const copy = decodeSuperblock(bytes, path);
      checkOwner(copy.owner, this.#owner, path);
      return copy;
    } catch (error) {
      if (!(error instanceof DecodeError)) throw error;
      this.damage.push({ path, offset: 0, problem: error.message });
      return undefined;
    } finally {
      file?.close();
    }
  }
}

function checkOwner(found: Owner, expected: Owner, path: string): void {
  const hint = "Put the right data folder back, or move this one away to refill it from the peers.";
  if (!equalBytes(found.clusterId, expected.clusterId)) {
    const [theirs, ours] = [formatUuid(found.clusterId), formatUuid(expected.clusterId)];
    throw new OperatorError(`${path} is from another cluster (${theirs}, not ${ours})`, hint);
  }
  if (found.node !== expected.node || found.group !== expected.group) {
    const name = ({ node, group }: Owner): string => `node ${node}, group ${group}`;
    throw new OperatorError(`${path} belongs to ${name(found)}, not to ${name(expected)}`, hint);
  }
}
