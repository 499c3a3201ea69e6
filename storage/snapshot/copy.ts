import { DamageError } from "../disk.ts";
import { folderSynced, type Task } from "../task.ts";
import { type ContentWriter, type Destination, writeTemporary } from "./content-writer.ts";
import { type FileRecord, sameRecord, snapshotName } from "./framing.ts";
import { SCAN_BYTES } from "./scanner.ts";
import type { SnapshotFile } from "./snapshot-file.ts";

/** A file's content in order, from the disk. Each piece is the caller's to keep. Damage throws. */
export function* contentOf(file: SnapshotFile, fromOffset = 0): Generator<Uint8Array> {
  const { contentBytes } = file.record;
  for (let offset = fromOffset; offset < contentBytes; offset += SCAN_BYTES) {
    const piece = new Uint8Array(Math.min(SCAN_BYTES, contentBytes - offset));
    file.readInto(offset, piece);
    yield piece;
  }
}

export function* copyContent(out: ContentWriter, file: SnapshotFile): Task {
  for (const piece of contentOf(file)) yield* out.append(piece);
}

/**
 * Stores the content that `fill` appends as a durable snapshot, under the destination's key and
 * signature. Unless it is the content that `record` names, a `DamageError` names `sourcePath`.
 */
export function* storeSnapshot(
  destination: Destination,
  record: FileRecord,
  sourcePath: string,
  fill: (out: ContentWriter) => Task,
): Task {
  const { disk } = destination;
  const temporary = snapshotName(record, ".tmp");
  try {
    if (!sameRecord(yield* writeTemporary(destination, record, fill), record)) {
      const problem = "the content does not match its digest";
      throw new DamageError({ path: sourcePath, offset: 0, problem });
    }
    disk.rename(temporary, snapshotName(record));
  } finally {
    disk.remove(temporary);
  }
  yield folderSynced;
}
