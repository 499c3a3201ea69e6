import { FILES_MAX, type Manifest } from "../../storage/snapshot/manifest.ts";
import type { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import type { Task } from "../../storage/task.ts";
import { type Catalog, type Edition, substitute } from "./catalog.ts";
import type { PeerClient } from "./peer-client.ts";
import type { Job } from "./scheduler.ts";
import { attempt, type Context, type Holding, type Store } from "./store.ts";
import type { Transfer } from "./transfer.ts";

/** How many times each peer is tried before a fetch is given up. */
const ROUNDS = 2;

/** The parts of an archive that talk to peers on its behalf. */
export interface Remote {
  readonly client: PeerClient;
  readonly transfer: Transfer;
}

/** State transfer: takes over a peer's newer checkpoint. */
export class Fetcher {
  readonly #context: Context;
  readonly #store: Store;
  readonly #catalog: Catalog;
  readonly #remote: Remote;
  readonly #onInstall: () => void;
  #job: Job | undefined;

  constructor(
    context: Context,
    store: Store,
    catalog: Catalog,
    remote: Remote,
    onInstall: () => void,
  ) {
    this.#context = context;
    this.#store = store;
    this.#catalog = catalog;
    this.#remote = remote;
    this.#onInstall = onInstall;
  }

  get isFetching(): boolean {
    return this.#job?.isRunning ?? false;
  }

  start(peer: number): void {
    if (!this.isFetching) this.#job = this.#context.scheduler.start(this.#fetch(peer));
  }

  *#fetch(firstPeer: number): Task {
    const { scheduler, options, onEvent } = this.#context;
    const { client } = this.#remote;
    const peers = [...new Set([firstPeer, ...client.peers])];
    // Kept from one try to the next, so that a change of peer fetches nothing twice.
    const holding = this.#store.hold();
    try {
      for (let round = 0; round < ROUNDS; round++) {
        for (const peer of peers) {
          const offer = yield* client.manifestOf(peer);
          if (!offer || !this.#isNewer(offer)) {
            if (offer && peer === firstPeer) return;
            continue;
          }
          if (yield* attempt(this.#context, this.#install(offer, holding))) return;
          yield scheduler.sleep(options.retryMs);
        }
      }
      onEvent("snapshot_fetch_abandoned", { peer: firstPeer });
    } finally {
      holding.release();
    }
  }

  #isNewer(offer: Manifest): boolean {
    return offer.checkpoint.op > this.#catalog.current.checkpoint.op;
  }

  /** False if some file could not be had. */
  *#install(offer: Manifest, holding: Holding): Task<boolean> {
    const kept = sharedPrefix(this.#catalog.current.files, offer).map((file) => holding.add(file));
    const keptOp = kept.at(-1)?.record.untilOp ?? 0;
    const wanted = offer.files.filter((record) => record.afterOp >= keptOp);
    const fetched = yield* this.#remote.transfer.obtain(wanted, holding);
    if (!Array.isArray(fetched)) return false;
    const change = (current: Edition): Edition | undefined => {
      if (!this.#isNewer(offer)) return undefined;
      let files = [...kept, ...fetched];
      // Merges here may have gone on meanwhile, and their work need not be lost.
      for (const own of current.files) {
        const merged = own.isDamaged ? undefined : substitute(files, [own]);
        files = merged ?? files;
      }
      return { ...offer, files };
    };
    yield* this.#catalog.commit(change, this.#onInstall);
    return true;
  }
}

/** Our oldest files, as far as they are intact and end where one of the offered files ends. */
function sharedPrefix(own: readonly SnapshotFile[], offer: Manifest): SnapshotFile[] {
  let count = 0;
  for (const [index, file] of own.entries()) {
    if (file.isDamaged) break;
    const last = offer.files.findIndex((record) => record.untilOp === file.record.untilOp);
    if (last >= 0 && index + offer.files.length - last <= FILES_MAX) count = index + 1;
  }
  return own.slice(0, count);
}
