import type { Damage } from "../../storage/disk.ts";
import type { BlockFile } from "../../storage/snapshot/block-file.ts";
import { overlaps, sameRange } from "../../storage/snapshot/framing.ts";
import { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import { folderSynced, synced, type Task } from "../../storage/task.ts";
import type { Catalog } from "./catalog.ts";
import type { Fetcher, Remote } from "./fetcher.ts";
import type { Refusals } from "./peer-client.ts";
import type { Job } from "./scheduler.ts";
import { attempt, type Context, type Store } from "./store.ts";

/** "lost" means that every peer has answered, and none has a good copy. */
type Outcome = "progress" | "retry" | "lost";

/** A peer with a bad copy may be about to mend it from a third, so one round is no verdict. */
const LOST_ROUNDS = 5;

/** Mends whatever damage a file has noted, whoever met it. */
export class Repairer {
  readonly #context: Context;
  readonly #store: Store;
  readonly #catalog: Catalog;
  readonly #remote: Remote & { readonly fetcher: Fetcher };
  readonly #onUnrepairable: (damage: Damage) => void;
  readonly #jobs = new Map<SnapshotFile, Job>();

  constructor(
    context: Context,
    store: Store,
    catalog: Catalog,
    remote: Remote & { readonly fetcher: Fetcher },
    onUnrepairable: (damage: Damage) => void,
  ) {
    this.#context = context;
    this.#store = store;
    this.#catalog = catalog;
    this.#remote = remote;
    this.#onUnrepairable = onUnrepairable;
  }

  get isRepairing(): boolean {
    return this.#jobs.size > 0 || this.#store.files.some((file) => this.#needsRepair(file));
  }

  tick(): void {
    for (const [file, job] of this.#jobs) {
      if (this.#store.find(file.record) !== file) job.cancel();
      if (!job.isRunning) this.#jobs.delete(file);
    }
    for (const file of this.#store.files) {
      if (!this.#needsRepair(file) || this.#jobs.has(file)) continue;
      this.#jobs.set(file, this.#context.scheduler.start(this.#repair(file)));
    }
  }

  #isCurrent(file: SnapshotFile): boolean {
    return this.#catalog.current.files.includes(file);
  }

  /** A file that is only pinned or leased is worth a few blocks, but not a download. */
  #needsRepair(file: SnapshotFile): boolean {
    return file.blocks ? file.isDamaged || file.hasBadEnd : this.#isCurrent(file);
  }

  *#repair(file: SnapshotFile): Task {
    const { scheduler, options } = this.#context;
    const verdictRounds = this.#remote.client.peers.length > 0 ? LOST_ROUNDS : 1;
    const pace = scheduler.pace(options.transferBytesPerSecond);
    for (let lostRounds = 0; this.#needsRepair(file); ) {
      const outcome = yield* attempt(this.#context, this.#step(file));
      if (outcome === "progress") {
        lostRounds = 0;
        yield pace(options.chunkBytes * options.windowChunks);
        continue;
      }
      const isLost = outcome === "lost" && file.isDamaged && this.#isCurrent(file);
      if (isLost && ++lostRounds === verdictRounds) {
        const damage = file.damageAt(firstBadBlock(file));
        // In a wait, and so outside this task, since the owner may close the archive.
        yield (resume) => {
          this.#onUnrepairable(damage);
          resume();
        };
      }
      yield scheduler.sleep(options.retryMs);
    }
  }

  *#step(file: SnapshotFile): Task<Outcome> {
    const { blocks, record } = file;
    const { onEvent } = this.#context;
    if (!blocks) {
      const result = yield* this.#remote.transfer.download(record);
      if (!(result instanceof SnapshotFile)) return yield* this.#cover(file, result);
      yield folderSynced;
      onEvent("snapshot_file_repaired", { path: file.path });
      return "progress";
    }
    if (file.isDamaged) return yield* this.#mendBlocks(file, blocks);
    blocks.sign(record, this.#context);
    file.hasBadEnd = false;
    yield synced(blocks.file);
    onEvent("snapshot_ends_repaired", { path: file.path });
    return "progress";
  }

  *#mendBlocks(file: SnapshotFile, blocks: BlockFile): Task<Outcome> {
    const { record, badBlocks } = file;
    const offset = firstBadBlock(file);
    const span = yield* this.#remote.transfer.mendSpan(blocks, record, offset);
    if (blocks.isClosed) return "progress";
    const { content, fetchedBytes, endsInHole, failure } = span;
    const end = offset + content.length;
    for (const bad of badBlocks) if (bad >= offset && bad < end) badBlocks.delete(bad);
    if (failure) badBlocks.add(failure.offset);
    if (endsInHole && end < record.contentBytes) badBlocks.add(end);
    if (fetchedBytes === 0)
      return failure ? yield* this.#cover(file, failure.refusals) : "progress";
    // A file that was cut short while open has lost its trailer too.
    if (!blocks.readTrailer()) file.hasBadEnd = true;
    yield synced(blocks.file);
    this.#context.onEvent("snapshot_blocks_repaired", { path: file.path, fetchedBytes });
    return "progress";
  }

  /** No peer gave the block. Those that lack the file may hold the same ops in other files. */
  *#cover(file: SnapshotFile, refusals: Refusals): Task<Outcome> {
    let isLost = true;
    for (const peer of this.#remote.client.peers) {
      const said = refusals.get(peer);
      if (said === "damaged") continue;
      if (!file.isDamaged || !this.#isCurrent(file)) return "retry";
      const outcome = said === "absent" ? yield* this.#coverFrom(peer, file) : "retry";
      if (outcome === "progress") return outcome;
      isLost &&= outcome === "lost";
    }
    return isLost ? "lost" : "retry";
  }

  *#coverFrom(peer: number, file: SnapshotFile): Task<Outcome> {
    const { client, transfer, fetcher } = this.#remote;
    const { scheduler, options, onEvent } = this.#context;
    const offer = yield* client.manifestOf(peer);
    if (!offer || offer.checkpoint.op < file.record.untilOp) return "retry";
    const records = offer.files.filter((record) => overlaps(record, file.record));
    if (records.some((record) => sameRange(record, file.record))) return "retry";
    const holding = this.#store.hold();
    try {
      const cover = yield* transfer.obtain(records, holding);
      if (!Array.isArray(cover)) {
        const isLost = cover.get(peer) === "damaged" && client.peers.every((one) => cover.has(one));
        return isLost ? "lost" : "retry";
      }
      if (yield* this.#catalog.replace(cover)) {
        onEvent("snapshot_cover_repaired", { path: file.path, peer });
        return "progress";
      }
      // The cover reaches past our checkpoint, so it can only come with the peer's.
      onEvent("snapshot_cover_ahead", { path: file.path, peer });
      fetcher.start(peer);
      while (fetcher.isFetching) yield scheduler.sleep(options.retryMs);
      return "retry";
    } finally {
      holding.release();
    }
  }
}

function firstBadBlock(file: SnapshotFile): number {
  return file.badBlocks.size > 0 ? Math.min(...file.badBlocks) : 0;
}
