// A node's side of a backup. It knows nothing of HTTP, and needs only held file sets, so anything
// that has a copy, or can reach one, can be a source.
import { present } from "../../net/assert.ts";
import { ChatError } from "../../net/errors.ts";
import type { Signer } from "../../net/signing.ts";
import { decodeManifest } from "../../storage/snapshot/manifest.ts";
import type { FileSetHold } from "./file-set-hold.ts";
import {
  type BackupManifest,
  backupFileName,
  fingerprintOf,
  MANIFEST_FORMAT,
  type StoredFile,
  signManifest,
} from "./manifest.ts";
import type { BackupOffer, BackupSource } from "./ports.ts";
import { encodeShare, sharesOf } from "./shares.ts";

const RUNNING_MAX = 4;
/** A backup that has been left alone this long lets go of its files. */
const IDLE_MS = 60_000;
const CUTS_MAX = 3;

/** The node that signs manifests. */
export interface Issuer {
  readonly fields: Pick<BackupManifest, "cluster_id" | "nodes" | "signer" | "certification">;
  readonly signer: Signer;
}

export interface SourceOptions {
  readonly issuer: Issuer;
  /** Each store, with all that it acknowledged before the call. A refusal is a `ChatError`. */
  holdAll(): readonly Promise<FileSetHold>[];
  onClose?(): void;
}

interface Cut {
  readonly holds: readonly FileSetHold[];
  readonly key: BackupManifest["key"];
  readonly groups: BackupManifest["groups"];
}

interface HeldFile {
  readonly hold: FileSetHold;
  readonly index: number;
  readonly contentBytes: number;
}

interface Running extends Cut {
  readonly createdAt: string;
  readonly files: Map<string, HeldFile>;
  /** What the receiver has: from before, or from a copy that ran to its end. */
  readonly stored: Map<string, StoredFile>;
  readonly expiry: Timer;
}

/** The backups that are being taken through this node. */
export class LocalBackupSource implements BackupSource {
  readonly #options: SourceOptions;
  readonly #running = new Map<string, Running>();
  #beginning = 0;

  constructor(options: SourceOptions) {
    this.#options = options;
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
    this.#beginning++;
    const cut = await this.#cut().finally(() => this.#beginning--);
    const files = filesOf(cut);
    const stored = new Map(held.filter(({ name }) => files.has(name)).map((f) => [f.name, f]));
    const id = crypto.randomUUID();
    const expiry = setTimeout(() => this.#release(id), IDLE_MS).unref();
    this.#running.set(id, { ...cut, createdAt, files, stored, expiry });
    return {
      id,
      fingerprint: fingerprintOf(this.#options.issuer.fields),
      missing: [...files]
        .filter(([name]) => !stored.has(name))
        .map(([name, file]) => ({ name, content_bytes: file.contentBytes })),
    };
  }

  async read(id: string, name: string): Promise<AsyncIterable<Uint8Array>> {
    const file = this.#find(id).files.get(name);
    if (!file) throw new ChatError("not_found", "this backup has no such file");
    return this.#copy(id, name, file);
  }

  async finish(id: string): Promise<string> {
    const { createdAt, key, groups, files, stored } = this.#find(id);
    const names = [...files.keys()];
    const missing = names.find((name) => !stored.has(name));
    if (missing) throw new ChatError("invalid", `${missing} has not been read to its end`);
    const { fields, signer } = this.#options.issuer;
    const { cluster_id, ...signers } = fields;
    const manifest: BackupManifest = {
      format: MANIFEST_FORMAT,
      cluster_id,
      created_at: createdAt,
      ...signers,
      key,
      groups,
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
    this.#options.onClose?.();
  }

  async #cut(): Promise<Cut> {
    for (let count = 0; count < CUTS_MAX; count++) {
      const outcomes = await Promise.allSettled(this.#options.holdAll());
      const holds = outcomes.flatMap((one) => (one.status === "fulfilled" ? one.value : []));
      let cut: Cut | undefined;
      try {
        for (const one of outcomes) if (one.status === "rejected") throw one.reason;
        cut = cutOf(holds);
        if (cut) return cut;
      } finally {
        if (!cut) for (const hold of holds) hold.release();
      }
    }
    const cause = "vShards are moving, or this node has not heard of a new group";
    throw new ChatError("unavailable", `some vShard was whole in no group: ${cause}`, 1000);
  }

  async *#copy(id: string, name: string, { hold, index }: HeldFile): AsyncGenerator<Uint8Array> {
    const hasher = new Bun.SHA256();
    let sizeBytes = 0;
    for await (const piece of hold.read(index)) {
      this.#find(id);
      hasher.update(piece);
      sizeBytes += piece.length;
      yield piece;
    }
    const file = { name, size_bytes: sizeBytes, sha256: hasher.digest("hex") };
    this.#find(id).stored.set(name, { ...file, signed_by: hold.facts.signedBy });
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
    for (const hold of running?.holds ?? []) hold.release();
  }
}

/** Undefined if the stores were cut on either side of a move. */
function cutOf(holds: readonly FileSetHold[]): Cut | undefined {
  const sets = holds.map(({ facts }) => facts);
  const { key, id } = present(sets[0]);
  const other = sets.find((set) => set.key?.check !== key?.check);
  if (other) {
    const cause = `the nodes of groups ${id} and ${other.id} encrypt with different keys`;
    throw new ChatError("unavailable", `${cause}: give every node the same key file`);
  }
  const groups = sharesOf(sets)?.map((vshards, index) => {
    const { id, snapshots, controlRooms } = present(sets[index]);
    const share = { vshards: encodeShare(vshards), control_rooms: [...controlRooms] };
    return { id, snapshots: snapshots.toBase64(), ...share };
  });
  return groups && { holds, key, groups };
}

function filesOf({ holds, key }: Cut): Map<string, HeldFile> {
  const files = new Map<string, HeldFile>();
  for (const hold of holds) {
    for (const [index, record] of decodeManifest(hold.facts.snapshots).files.entries()) {
      const name = backupFileName(key, hold.facts.id, record);
      files.set(name, { hold, index, contentBytes: record.contentBytes });
    }
  }
  return files;
}
