// Which files make up history at a checkpoint.
import { assert } from "../../net/assert.ts";
import { concatBytes, NO_BYTES } from "../../net/bytes.ts";
import { DecodeError } from "../../net/errors.ts";
import { decodeAll, encodeAll, layout, u16, u32, u64 } from "../../net/layout.ts";
import { EntryId, ROOT_ID } from "../entry.ts";
import { Footer } from "./format.ts";
import { CHECKSUM_BYTES, FileRecord, hasChecksum, type OpRange, withChecksum } from "./framing.ts";
import type { PlannedRange } from "./plan.ts";

export interface Manifest {
  readonly checkpoint: EntryId;
  /** The state machine's group-wide state at the checkpoint. */
  readonly state: Uint8Array;
  readonly plan: readonly PlannedRange[];
  /** Oldest first. Like the plan, they cover the log up to the checkpoint with no gap. */
  readonly files: readonly FileRecord[];
}

export const EMPTY_MANIFEST: Manifest = {
  checkpoint: ROOT_ID,
  state: NO_BYTES,
  plan: [],
  files: [],
};

export const MANIFEST_MAX_BYTES = 24 * 1024;
export const STATE_MAX_BYTES = 2048;
/** With the longest plan and state, this many files still fit. */
export const FILES_MAX = 256;

const MANIFEST_VERSION = 1;

const Header = layout("a manifest", {
  version: u16,
  stateBytes: u16,
  planCount: u16,
  fileCount: u16,
  checkpoint: EntryId,
});

const PlanEntry = layout("a planned range", { afterOp: u64, untilOp: u64, weight: u32 });

export function encodeManifest({ checkpoint, state, plan, files }: Manifest): Uint8Array {
  const counts = { stateBytes: state.length, planCount: plan.length, fileCount: files.length };
  const bytes = concatBytes([
    Header.encode({ version: MANIFEST_VERSION, ...counts, checkpoint }, state),
    encodeAll(PlanEntry, plan),
    encodeAll(FileRecord, files),
    new Uint8Array(CHECKSUM_BYTES),
  ]);
  assert(bytes.length <= MANIFEST_MAX_BYTES, "a manifest fits the superblock");
  assert(tiles(plan, checkpoint.op) && tiles(files, checkpoint.op), "a manifest has no gap");
  return withChecksum(bytes);
}

/** The result shares no memory with `encoded`. */
export function decodeManifest(encoded: Uint8Array): Manifest {
  if (encoded.length > MANIFEST_MAX_BYTES) throw new DecodeError("a manifest is too large");
  if (!hasChecksum(encoded)) throw new DecodeError("a manifest fails its checksum");
  const bytes = new Uint8Array(encoded);
  const { version, stateBytes, planCount, fileCount, checkpoint } = Header.decode(bytes);
  if (version !== MANIFEST_VERSION) throw new DecodeError(`manifest format ${version} is unknown`);
  const planAt = Header.sizeBytes + stateBytes;
  const filesAt = planAt + planCount * PlanEntry.sizeBytes;
  const end = filesAt + fileCount * FileRecord.sizeBytes;
  if (end + CHECKSUM_BYTES !== bytes.length) throw new DecodeError("a manifest has the wrong size");
  if (stateBytes > STATE_MAX_BYTES || Math.max(planCount, fileCount) > FILES_MAX) {
    throw new DecodeError("a manifest is over its limits");
  }
  const plan = decodeAll(PlanEntry, bytes.subarray(planAt, filesAt));
  const files = decodeAll(FileRecord, bytes.subarray(filesAt, end));
  if (!tiles(plan, checkpoint.op) || !tiles(files, checkpoint.op)) {
    throw new DecodeError("a manifest's ranges do not cover the log up to its checkpoint");
  }
  if (files.some((file) => file.contentBytes < Footer.sizeBytes)) {
    throw new DecodeError("a manifest names a file that is too small");
  }
  return { checkpoint, state: bytes.subarray(Header.sizeBytes, planAt), plan, files };
}

function tiles(ranges: readonly OpRange[], untilOp: number): boolean {
  let reached = 0;
  for (const range of ranges) {
    if (range.afterOp !== reached || range.untilOp <= reached) return false;
    reached = range.untilOp;
  }
  return reached === untilOp;
}
