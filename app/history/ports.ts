// What an archive is given, and what it hands out.
import type { Signer } from "../../net/signing.ts";
import type { Keyring } from "../../storage/cipher.ts";
import type { Damage, Disk } from "../../storage/disk.ts";
import type { EntryId } from "../../storage/entry.ts";
import type { BlockCache } from "../../storage/snapshot/block-cache.ts";
import type { FileSet } from "../../storage/snapshot/file-set.ts";
import type { RoomChange } from "../../storage/snapshot/history.ts";
import type { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import type { VerifierOf } from "../../storage/snapshot/verify.ts";
import type { Save } from "./catalog.ts";
import type { ArchiveOptions, OnEvent } from "./options.ts";
import type { Send } from "./protocol.ts";

/** None of the callbacks is called from within `add` or `fetch`. */
export interface ArchiveSetup {
  readonly disk: Disk;
  readonly cache: BlockCache;
  readonly keyring: Keyring | undefined;
  readonly nodeId: number;
  readonly signer: Signer;
  /** It must know this node too. */
  readonly verifierOf: VerifierOf;
  /** The other nodes of the group. */
  readonly peers: readonly number[];
  /** As last saved. */
  readonly manifest: Uint8Array | undefined;
  readonly send: Send;
  /** Called for one manifest at a time, with a checkpoint that never goes back. */
  readonly save: Save;
  /** History is now a peer's. A repair can bring this about too, with no call of `fetch`. */
  readonly onInstall: (checkpoint: EntryId, state: Uint8Array) => void;
  /** It may be called from the constructor, and must not call the archive. */
  readonly onEvent: OnEvent;
  readonly onUnrepairable: (damage: Damage) => void;
  readonly options?: Partial<ArchiveOptions>;
}

/** What the log did since the last checkpoint. Every replica must add the very same. */
export interface Addition {
  readonly checkpoint: EntryId;
  /** At most `STATE_MAX_BYTES`. */
  readonly state: Uint8Array;
  /** The seed of the files' hashes: a u32 that never changes within a group. */
  readonly seed: number;
  /** In the order of `compareRooms`. It is iterated again if a write fails. */
  readonly rooms: Iterable<RoomChange>;
  /** vShards that were emptied. `rooms` has only what came to them since, and at least one each. */
  readonly cleared?: ReadonlySet<number>;
  /** Every range with ops past this one joins the new range, which applies tombstones to it. */
  readonly compactAfterOp: number | undefined;
  /** How much should have been written by now, whatever the pace. By default, all of it. */
  dueBytes?(): number;
}

/** History as it was at one moment. Its files stay on disk until `release`. */
export interface Pin {
  readonly checkpoint: EntryId;
  readonly state: Uint8Array;
  readonly manifest: Uint8Array;
  readonly files: readonly SnapshotFile[];
  readonly history: FileSet;
  release(): void;
}
