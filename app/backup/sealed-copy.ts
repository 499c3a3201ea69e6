// A snapshot as a backup stores it. It is made afresh from checked content and not copied from the
// node's file, which may be damaged, or be rewritten under another key while it is read.
import { assert } from "../../net/assert.ts";
import { concatBytes, equalBytes } from "../../net/bytes.ts";
import type { Keyring } from "../../storage/cipher.ts";
import { DamageError, type Disk, type DiskFile } from "../../storage/disk.ts";
import { BlockFile, type Identity } from "../../storage/snapshot/block-file.ts";
import { DEFAULT_WRITE_OPTIONS, digestOf } from "../../storage/snapshot/content-writer.ts";
import { contentOf } from "../../storage/snapshot/copy.ts";
import type { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";

/** All that writing a snapshot from start to end needs of a disk. */
class Pipe implements Pick<Disk, "create" | "pathOf">, Pick<DiskFile, "write"> {
  #pieces: Uint8Array[] = [];
  #sizeBytes = 0;

  create(): DiskFile {
    return this as Pick<DiskFile, "write"> as DiskFile;
  }

  pathOf(name: string): string {
    return name;
  }

  write(offset: number, bytes: Uint8Array): void {
    // Signing writes the same preamble once more.
    if (offset === 0 && this.#sizeBytes > 0) return;
    assert(offset === this.#sizeBytes, "a pipe is written in order");
    this.#pieces.push(new Uint8Array(bytes));
    this.#sizeBytes += bytes.length;
  }

  take(): Uint8Array {
    return concatBytes(this.#pieces.splice(0));
  }
}

/** The bytes of a whole file, a piece at a time. Damage in `file` throws a `DamageError`. */
export function* sealedCopy(
  file: SnapshotFile,
  keyring: Keyring | undefined,
  identity: Identity,
): Generator<Uint8Array, void> {
  const { record, name, path } = file;
  const pipe = new Pipe();
  const folder = { disk: pipe as Pick<Disk, "create" | "pathOf"> as Disk, keyring };
  const blocks = BlockFile.create(folder, name, record, DEFAULT_WRITE_OPTIONS.blockBytes);
  blocks.contentBytes = record.contentBytes;
  const hasher = new Bun.SHA256();
  let offset = 0;
  for (const piece of contentOf(file)) {
    hasher.update(piece);
    blocks.write(offset, piece);
    offset += piece.length;
    yield pipe.take();
  }
  if (!equalBytes(digestOf(hasher), record.digest)) {
    throw new DamageError({ path, offset: 0, problem: "the content does not match its digest" });
  }
  blocks.sign(record, identity);
  yield pipe.take();
}
