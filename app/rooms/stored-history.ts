import { vshardOf } from "../../net/ids.ts";
import { FileSet } from "../../storage/snapshot/file-set.ts";
import type { History } from "../../storage/snapshot/history.ts";

const NO_HISTORY = new FileSet([]);

/** The history on disk, less the vShards that have been dropped since its newest file. */
export class StoredHistory {
  readonly #archive: { readonly history: History };
  /** Each with the number of checkpoints before it was dropped. */
  readonly #cleared = new Map<number, number>();

  constructor(archive: { readonly history: History }) {
    this.#archive = archive;
  }

  vshards(): Set<number> {
    return this.#archive.history.vshards();
  }

  of(vshard: number): History {
    return this.#cleared.has(vshard) ? NO_HISTORY : this.#archive.history;
  }

  /** For the room whose id is at `at`. */
  ofRoom(bytes: Uint8Array, at = 0): History {
    return this.#cleared.size === 0 ? this.#archive.history : this.of(vshardOf(bytes, at));
  }

  clear(vshard: number, checkpoints: number): void {
    this.#cleared.set(vshard, checkpoints);
  }

  /** The vShards that were dropped since checkpoint number `checkpoints`. */
  clearedAfter(checkpoints: number): Set<number> {
    return new Set(this.#cleared.keys().filter((at) => this.#cleared.get(at) === checkpoints));
  }

  /** The files now cover so many checkpoints, and so have those vShards' marks. */
  onArchived(checkpoints: number): void {
    for (const [vshard, after] of this.#cleared) {
      if (after < checkpoints) this.#cleared.delete(vshard);
    }
  }
}
