// A node's side of a backup. It knows nothing of HTTP, and needs only pinned history, so anything
// that holds a copy can be a source.
import { present } from "../../net/assert.ts";
import { ChatError } from "../../net/errors.ts";
import type { Keyring } from "../../storage/cipher.ts";
import { DamageError } from "../../storage/disk.ts";
import { keyCheckValue, keyringFor, type MasterKeys } from "../../storage/keyring.ts";
import type { Identity } from "../../storage/snapshot/block-file.ts";
import type { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import type { Pin } from "../history/ports.ts";
import {
  BACKUP_NODE_ID,
  type BackupManifest,
  backupFileName,
  fingerprintOf,
  MANIFEST_FORMAT,
  type Origin,
  type StoredFile,
  signManifest,
} from "./manifest.ts";
import type { BackupOffer, BackupSource } from "./ports.ts";
import { sealedCopy } from "./sealed-copy.ts";

const RUNNING_MAX = 4;
/** A backup that has been left alone this long lets go of its files. */
const IDLE_MS = 60_000;

export interface PinnableGroup {
  readonly id: number;
  /** History with every write acknowledged before the call. Rejects with a `ChatError`. */
  pin(): Promise<Pin>;
}

export interface SourceOptions extends Identity {
  readonly origin: Origin;
  readonly keys: MasterKeys | undefined;
  readonly groups: readonly PinnableGroup[];
}

interface Running {
  readonly createdAt: string;
  readonly pins: Map<number, Pin>;
  readonly files: Map<string, SnapshotFile>;
  /** What the receiver has: from before, or from a copy that ran to its end. */
  readonly stored: Map<string, StoredFile>;
  readonly expiry: Timer;
}

/** The backups that are being taken from this node. */
export class LocalBackupSource implements BackupSource {
  readonly #options: SourceOptions;
  readonly #key: BackupManifest["key"];
  readonly #keyring: Keyring | undefined;
  readonly #running = new Map<string, Running>();
  #beginning = 0;

  constructor(options: SourceOptions) {
    const { keys } = options;
    const current = keys?.keys.find(({ id }) => id === keys.currentId);
    this.#options = options;
    this.#key = current ? { id: current.id, check: keyCheckValue(current).toHex() } : null;
    this.#keyring = keys && keyringFor(keys, BACKUP_NODE_ID);
  }

  async begin(held: readonly StoredFile[]): Promise<BackupOffer> {
    if (this.#running.size + this.#beginning >= RUNNING_MAX) {
      throw new ChatError(
        "rate_limited",
        `${RUNNING_MAX} backups are running on this node`,
        IDLE_MS,
      );
    }
    const createdAt = new Date().toISOString();
    const pins = await this.#pinAll();
    const files = new Map<string, SnapshotFile>();
    for (const [group, pin] of pins) {
      for (const file of pin.files) files.set(backupFileName(group, file.record, this.#key), file);
    }
    const stored = new Map(held.filter(({ name }) => files.has(name)).map((f) => [f.name, f]));
    const id = crypto.randomUUID();
    const expiry = setTimeout(() => this.#release(id), IDLE_MS).unref();
    this.#running.set(id, { createdAt, pins, files, stored, expiry });
    return {
      id,
      fingerprint: fingerprintOf(this.#options.origin),
      missing: [...files]
        .filter(([name]) => !stored.has(name))
        .map(([name, file]) => ({ name, content_bytes: file.record.contentBytes })),
    };
  }

  async read(id: string, name: string): Promise<AsyncIterable<Uint8Array>> {
    const file = this.#find(id).files.get(name);
    if (!file) throw new ChatError("not_found", "this backup has no such file");
    return this.#copy(id, name, file);
  }

  async finish(id: string): Promise<string> {
    const { createdAt, pins, files, stored } = this.#find(id);
    const names = [...files.keys()];
    const missing = names.find((name) => !stored.has(name));
    if (missing) throw new ChatError("invalid", `${missing} has not been read to its end`);
    const { origin, nodeId, signer } = this.#options;
    const manifest: BackupManifest = {
      format: MANIFEST_FORMAT,
      cluster_id: origin.cluster_id,
      created_at: createdAt,
      nodes: origin.nodes,
      signer: nodeId,
      key: this.#key,
      groups: [...pins].map(([group, pin]) => ({ id: group, snapshots: pin.manifest.toBase64() })),
      files: names.map((name) => present(stored.get(name))),
    };
    this.#release(id);
    return signManifest(manifest, signer);
  }

  async cancel(id: string): Promise<void> {
    this.#release(id);
  }

  /** Ends every backup. Call it before the groups close. */
  close(): void {
    for (const id of this.#running.keys()) this.#release(id);
  }

  async #pinAll(): Promise<Map<number, Pin>> {
    const pins = this.#options.groups.map(async (group) => [group.id, await group.pin()] as const);
    this.#beginning++;
    const outcomes = await Promise.allSettled(pins);
    this.#beginning--;
    const taken = outcomes.flatMap((one) => (one.status === "fulfilled" ? [one.value] : []));
    const failure = outcomes.find((one) => one.status === "rejected");
    if (!failure) return new Map(taken);
    for (const [, pin] of taken) pin.release();
    throw failure.reason;
  }

  async *#copy(id: string, name: string, file: SnapshotFile): AsyncGenerator<Uint8Array> {
    const hasher = new Bun.SHA256();
    let sizeBytes = 0;
    try {
      this.#find(id);
      for (const piece of sealedCopy(file, this.#keyring, this.#options)) {
        hasher.update(piece);
        sizeBytes += piece.length;
        yield piece;
        // A fast reader must not keep the event loop from heartbeats and sends.
        await new Promise(setImmediate);
        this.#find(id);
      }
    } catch (error) {
      // The read has told the archive, which mends the file from a peer.
      throw error instanceof DamageError ? new ChatError("unavailable", error.message) : error;
    }
    this.#find(id).stored.set(name, { name, size_bytes: sizeBytes, sha256: hasher.digest("hex") });
  }

  /** Every use counts as a sign of life. */
  #find(id: string): Running {
    const running = this.#running.get(id);
    if (!running) throw new ChatError("not_found", "this node is not running such a backup");
    running.expiry.refresh();
    return running;
  }

  #release(id: string): void {
    const running = this.#running.get(id);
    this.#running.delete(id);
    clearTimeout(running?.expiry);
    for (const pin of running?.pins.values() ?? []) pin.release();
  }
}
