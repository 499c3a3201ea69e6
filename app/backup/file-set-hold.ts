// One store's snapshots, kept for a backup by the node that has them.
import { ChatError } from "../../net/errors.ts";
import { DamageError } from "../../storage/disk.ts";
import { keyCheckValue, keyringFor, type MasterKeys } from "../../storage/keyring.ts";
import type { Identity } from "../../storage/snapshot/block-file.ts";
import type { Pin } from "../history/ports.ts";
import { BACKUP_NODE_ID, type BackupManifest } from "./manifest.ts";
import { sealedCopy } from "./sealed-copy.ts";
import type { Holder } from "./shares.ts";

/** What the store is to the cluster. */
export interface Role extends Holder {
  /** The ids, as UUIDs, of the control group's rooms in it. */
  readonly controlRooms: readonly string[];
}

export interface FileSetFacts extends Role {
  /** The store's own manifest. */
  readonly snapshots: Uint8Array;
  /** What its files are sealed under and signed by, as they are read. */
  readonly key: BackupManifest["key"];
  readonly signedBy: string;
}

/** On this node, or on a peer. */
export interface FileSetHold {
  readonly facts: FileSetFacts;
  /** A file as a backup stores it, by its place in `snapshots`. It fails with a `ChatError`. */
  read(index: number): AsyncGenerator<Uint8Array, void>;
  release(): void;
}

export interface Sealer extends Identity {
  readonly keys: MasterKeys | undefined;
}

/** Takes `pin` over. */
export function holdPin(pin: Pin, options: Role & Sealer): FileSetHold {
  const { id, holdings, controlRooms, keys, signer } = options;
  const current = keys?.keys.find((key) => key.id === keys.currentId);
  const key = current ? { id: current.id, check: keyCheckValue(current).toHex() } : null;
  const keyring = keys && keyringFor(keys, BACKUP_NODE_ID);
  const signedBy = signer.publicKey.toHex();
  let isReleased = false;

  function checkHeld(): void {
    if (isReleased) throw new ChatError("not_found", "the backup has ended");
  }

  return {
    facts: { id, holdings, controlRooms, snapshots: pin.manifest, key, signedBy },
    async *read(index) {
      const file = pin.files[index];
      if (!file) throw new ChatError("not_found", "this backup has no such file");
      try {
        checkHeld();
        for (const piece of sealedCopy(file, keyring, options)) {
          yield piece;
          // A fast reader must not keep the event loop from heartbeats and sends.
          await new Promise(setImmediate);
          checkHeld();
        }
      } catch (error) {
        // The read has told the archive, which mends the file from a peer.
        throw error instanceof DamageError ? new ChatError("unavailable", error.message) : error;
      }
    },
    release() {
      if (!isReleased) pin.release();
      isReleased = true;
    },
  };
}
