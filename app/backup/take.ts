// The receiving side of a backup. The manifest is replaced in one step, after its files are durable
// and before any other is removed, so the folder holds one whole backup at every moment.
import { toUtf8 } from "../../net/bytes.ts";
import { OperatorError } from "../../net/errors.ts";
import type { Disk } from "../../storage/disk.ts";
import { checkStored, readManifest } from "./backup-folder.ts";
import {
  type BackupManifest,
  FILE_NAME,
  fingerprintOf,
  MANIFEST_FILE,
  parseManifest,
  type StoredFile,
} from "./manifest.ts";
import type { BackupOffer, BackupSource } from "./ports.ts";

const DRAFT_FILE = "tigerchat-backup.part";
/** Syncing as it goes keeps the last sync short, so the source does not take it for silence. */
const SYNC_BYTES = 64 * 1024 * 1024;

export interface TakeObserver {
  onChecked(doneBytes: number, totalBytes: number): void;
  onCopied(doneBytes: number, totalBytes: number): void;
  onNotice(text: string): void;
}

export interface TakenBackup {
  readonly manifest: BackupManifest;
  readonly copied: readonly StoredFile[];
  readonly removedCount: number;
}

/** Brings the backup in `disk` up to date. The caller sees to it that nobody else writes there. */
export async function takeBackup(
  source: BackupSource,
  disk: Disk,
  observer: TakeObserver,
): Promise<TakenBackup> {
  const earlier = earlierManifest(disk);
  const offer = await source.begin(intactFiles(disk, earlier?.files ?? [], observer));
  try {
    if (earlier && fingerprintOf(earlier) !== offer.fingerprint) {
      throw new OperatorError(
        `${disk.pathOf("")} holds the backup of another cluster (${earlier.cluster_id})`,
        "Nothing was changed. Choose another folder.",
      );
    }
    const copied = await copyMissing(source, offer, disk, observer);
    const text = await source.finish(offer.id);
    const manifest = parseManifest(text, "the manifest that the node sent");
    const listed = new Map(manifest.files.map(({ name, sha256 }) => [name, sha256]));
    const garbled = copied.find(({ name, sha256 }) => listed.get(name) !== sha256);
    if (garbled) throw new OperatorError(`${garbled.name} was changed on its way`, "Try again.");
    await store(disk, MANIFEST_FILE, [toUtf8(text)], () => {});

    const unneeded = disk.list().filter((name) => FILE_NAME.test(name) && !listed.has(name));
    for (const name of unneeded) disk.remove(name);
    return { manifest, copied, removedCount: unneeded.length };
  } catch (error) {
    disk.remove(DRAFT_FILE);
    // A source that can't be told lets go by itself.
    await source.cancel(offer.id).catch(() => {});
    throw error;
  }
}

function earlierManifest(disk: Disk): BackupManifest | undefined {
  try {
    return readManifest(disk);
  } catch (error) {
    if (!(error instanceof OperatorError)) throw error;
    // It can't say whose files these are, and they may be the only copy.
    throw new OperatorError(
      error.message,
      error.hint ?? "Nothing was changed. Choose another folder.",
    );
  }
}

/** A file that has rotted since it was copied must not be vouched for again. */
function intactFiles(
  disk: Disk,
  files: readonly StoredFile[],
  observer: TakeObserver,
): StoredFile[] {
  const totalBytes = files.reduce((sum, file) => sum + file.size_bytes, 0);
  let doneBytes = 0;
  return files.filter((file) => {
    const damage = checkStored(disk, file, (sizeBytes) => {
      doneBytes += sizeBytes;
      observer.onChecked(doneBytes, totalBytes);
    });
    if (damage) observer.onNotice(`Replacing ${damage.path}: ${damage.problem}.`);
    return !damage;
  });
}

async function copyMissing(
  source: BackupSource,
  { id, missing }: BackupOffer,
  disk: Disk,
  observer: TakeObserver,
): Promise<StoredFile[]> {
  const totalBytes = missing.reduce((sum, file) => sum + file.content_bytes, 0);
  const copied: StoredFile[] = [];
  let doneBytes = 0;
  for (const { name } of missing) {
    if (!FILE_NAME.test(name))
      throw new OperatorError("the node offered a file that is no backup's");
    const stored = await store(disk, name, await source.read(id, name), (sizeBytes) => {
      doneBytes += sizeBytes;
      observer.onCopied(Math.min(doneBytes, totalBytes), totalBytes);
    });
    copied.push(stored);
  }
  return copied;
}

/** Writes a file under a draft's name, and gives it its own once it is durable. */
async function store(
  disk: Disk,
  name: string,
  pieces: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  onBytes: (sizeBytes: number) => void,
): Promise<StoredFile> {
  const hasher = new Bun.SHA256();
  const file = disk.create(DRAFT_FILE);
  const sync = (): Promise<void> => new Promise((done) => file.sync(done));
  let sizeBytes = 0;
  let syncedBytes = 0;
  try {
    for await (const piece of pieces) {
      file.write(sizeBytes, piece);
      hasher.update(piece);
      sizeBytes += piece.length;
      onBytes(piece.length);
      if (sizeBytes - syncedBytes < SYNC_BYTES) continue;
      syncedBytes = sizeBytes;
      await sync();
    }
    await sync();
  } finally {
    file.close();
  }
  disk.rename(DRAFT_FILE, name);
  await new Promise<void>((done) => disk.syncFolder(done));
  return { name, size_bytes: sizeBytes, sha256: hasher.digest("hex") };
}
