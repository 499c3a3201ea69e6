import { equalBytes, equalRanges } from "../../net/bytes.ts";
import { hashMessage } from "../../net/chain.ts";
import { formatUuid } from "../../net/ids.ts";
import { HASH_BYTES, prevHashAt } from "../../net/message.ts";
import type { Verifier } from "../../net/signing.ts";
import { type Damage, DamageError } from "../disk.ts";
import { breathe, type Task } from "../task.ts";
import { BlockCache } from "./block-cache.ts";
import type { Folder } from "./block-file.ts";
import { DEFAULT_WRITE_OPTIONS, digestOf, type Pace } from "./content-writer.ts";
import { FileSet } from "./file-set.ts";
import { messageAt, readRoom, readState } from "./format.ts";
import { type FileRecord, signedStatement } from "./framing.ts";
import { roomsAfter } from "./lookup.ts";
import { SnapshotFile } from "./snapshot-file.ts";

/** The public key of a node, or undefined for a stranger. */
export type VerifierOf = (nodeId: number) => Verifier | undefined;

const CACHE_BYTES = 8 * 1024 * 1024;
const HASHES_PER_WAIT = 512;

/**
 * Reads every block from the disk, then checks the digest and the signature. What it finds is noted
 * on `file`. It stops early if the file is closed or replaced.
 */
export function* checkFile(
  file: SnapshotFile,
  verifierOf: VerifierOf,
  sliceBytes: number,
  pace: Pace,
): Task {
  const { blocks, record } = file;
  if (!blocks) return;
  const hasher = new Bun.SHA256();
  const buffer = new Uint8Array(Math.min(sliceBytes, record.contentBytes));
  let isIntact = true;
  for (let offset = 0; offset < record.contentBytes; ) {
    const slice = buffer.subarray(0, record.contentBytes - offset);
    const count = file.readIntact(offset, slice);
    const start = offset;
    offset += count;
    if (count === slice.length) hasher.update(slice);
    else {
      isIntact = false;
      if (offset >= (blocks.firstMissingOffset() ?? record.contentBytes)) break;
      offset = Math.min(
        record.contentBytes,
        offset + blocks.blockBytes - (offset % blocks.blockBytes),
      );
    }
    yield pace(offset - start);
    if (blocks.isClosed) return;
  }
  if (isIntact && !equalBytes(digestOf(hasher), record.digest)) {
    file.condemn("the content does not match its digest");
    return;
  }
  if (!file.hasBadEnd) file.checkEnds();
  const trailer = file.blocks?.readTrailer();
  if (trailer && !verifierOf(trailer.nodeId)?.verify(signedStatement(record), trailer.signature)) {
    file.noteBadEnd(blocks.trailerAt, `the signature is not that of node ${trailer.nodeId}`);
  }
}

export interface Verification extends Folder {
  /** A manifest's files. */
  readonly files: readonly FileRecord[];
  readonly verifierOf: VerifierOf;
  /** Told of each further stretch of content that has been checked. */
  readonly onProgress?: (sizeBytes: number) => void;
}

/**
 * Checks every block, digest and signature, and each room's hash chain within and across files.
 * It writes nothing. A wrong or missing key throws an `OperatorError`.
 */
export function* verifySnapshots(verification: Verification): Task<Damage[]> {
  const found: Damage[] = [];
  const cache = new BlockCache(CACHE_BYTES);
  const files: SnapshotFile[] = [];
  const pace: Pace = (sizeBytes) => {
    verification.onProgress?.(sizeBytes);
    return breathe;
  };
  try {
    for (const record of verification.files) {
      const file = new SnapshotFile(verification, record, cache, (damage) => found.push(damage));
      const older = files.some((other) => other.isDamaged) ? undefined : new FileSet([...files]);
      files.push(file);
      yield* checkFile(file, verification.verifierOf, DEFAULT_WRITE_OPTIONS.sliceBytes, pace);
      const flaw = file.outerFlaw();
      if (flaw) found.push(flaw);
      if (file.isDamaged) continue;
      try {
        const broken = yield* checkChains(file, older);
        if (broken) found.push(broken);
      } catch (error) {
        // Damage that has appeared since the blocks were checked. The file has reported it.
        if (!(error instanceof DamageError)) throw error;
      }
    }
    return found;
  } finally {
    for (const file of files) file.close();
  }
}

/** The first break in a chain. Links to earlier files are checked if `older` is given. */
function* checkChains(file: SnapshotFile, older: FileSet | undefined): Task<Damage | undefined> {
  let steps = 0;
  function breakAt(offset: number, problem: string): Damage {
    return { ...file.damageAt(offset), problem };
  }

  const shards = file.contents.shards.values();
  for (const { id, entryAt } of shards.flatMap((shard) => roomsAfter(file, shard, undefined))) {
    const room = readRoom(file, file, entryAt);
    const name = `room ${formatUuid(id)}`;
    // Where events have expired, the chain has no earlier link to be checked against.
    let hash: Uint8Array | undefined;
    if (room.firstStored === 1) hash = new Uint8Array(HASH_BYTES);
    else if (older && room.firstStored === room.base + 1) {
      const before = older.room(id, 0);
      if (before?.head === room.base) hash = before.headHash;
      else if (room.first <= room.base) {
        return breakAt(room.roomAt, `${name} does not go on from the file before`);
      }
    }
    for (let op = room.firstStored; op <= room.head; op++) {
      const message = file.message(room, op);
      if (hash && !equalRanges(message, prevHashAt(message), hash, 0, HASH_BYTES)) {
        return breakAt(messageAt(file, room, op), `the chain of ${name} breaks at op ${op}`);
      }
      hash = hashMessage(message);
      if (++steps % HASHES_PER_WAIT === 0) yield breathe;
    }
    if (hash && !equalBytes(hash, readState(file, room, id).headHash)) {
      return breakAt(room.roomAt, `the chain of ${name} does not end in its head's hash`);
    }
    if (++steps % HASHES_PER_WAIT === 0) yield breathe;
  }
  return undefined;
}
