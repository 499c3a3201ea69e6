// Makes a file whole from peers. A download is the repair of a file that has no blocks yet, which is
// why it resumes after a restart with nothing written down.
import { equalBytes } from "../../net/bytes.ts";
import { OperatorError } from "../../net/errors.ts";
import { BlockFile } from "../../storage/snapshot/block-file.ts";
import { digestOf } from "../../storage/snapshot/content-writer.ts";
import { type FileRecord, sameRecord, snapshotName } from "../../storage/snapshot/framing.ts";
import { SnapshotFile } from "../../storage/snapshot/snapshot-file.ts";
import { synced, type Task } from "../../storage/task.ts";
import type { Hole, PeerClient, Refusals } from "./peer-client.ts";
import type { Context, Holding, Store } from "./store.ts";

/** What became of one window of a file. */
export interface Span {
  /** Whole unless there is a `failure`. */
  readonly content: Uint8Array;
  readonly fetchedBytes: number;
  /** Whether the last block had to be fetched, in which case the damage may go on. */
  readonly endsInHole: boolean;
  /** The first block that no peer gave. */
  readonly failure: { readonly offset: number; readonly refusals: Refusals } | undefined;
}

const NO_REFUSALS: Refusals = new Map();

export class Transfer {
  readonly #context: Context;
  readonly #store: Store;
  readonly #client: PeerClient;

  constructor(context: Context, store: Store, client: PeerClient) {
    this.#context = context;
    this.#store = store;
    this.#client = client;
  }

  /** Reads one window from `offset`, and fetches and writes the blocks that fail. It does not sync. */
  *mendSpan(blocks: BlockFile, record: FileRecord, offset: number): Task<Span> {
    const { blockBytes } = blocks;
    const { options } = this.#context;
    const chunkBytes = Math.max(1, Math.floor(options.chunkBytes / blockBytes)) * blockBytes;
    const length = Math.min(chunkBytes * options.windowChunks, record.contentBytes - offset);
    const content = new Uint8Array(length);
    const missingFrom = blocks.firstMissingOffset() ?? record.contentBytes;
    const holes: Hole[] = [];
    let endsInHole = false;
    for (let at = 0; at < length; at += blockBytes) {
      const block = content.subarray(at, at + blockBytes);
      const last = endsInHole ? holes.at(-1) : undefined;
      endsInHole = offset + at >= missingFrom || blocks.read(offset + at, block) < block.length;
      if (!endsInHole) continue;
      const from = last && last.target.length < chunkBytes ? last.offset - offset : at;
      if (from < at) holes.pop();
      holes.push({
        offset: offset + from,
        target: content.subarray(from, at + blockBytes),
        filledBytes: 0,
      });
    }

    yield* this.#client.fill(record, holes);
    let fetchedBytes = 0;
    let failure: Span["failure"];
    for (const { offset: at, target, filledBytes, refusals } of holes) {
      const wholeBytes = refusals ? filledBytes - (filledBytes % blockBytes) : filledBytes;
      if (wholeBytes > 0 && !blocks.isClosed) blocks.write(at, target.subarray(0, wholeBytes));
      fetchedBytes += wholeBytes;
      if (refusals) failure ??= { offset: at + wholeBytes, refusals };
    }
    return { content, fetchedBytes, endsInHole, failure };
  }

  /** Adds the files of `records` to `holding`, fetching those that are not open here. */
  *obtain(records: readonly FileRecord[], holding: Holding): Task<SnapshotFile[] | Refusals> {
    const files: SnapshotFile[] = [];
    for (const record of records) {
      const file = this.#store.find(record) ?? (yield* this.download(record));
      if (!(file instanceof SnapshotFile)) return file;
      if (!sameRecord(file.record, record)) return this.#refuse(record, "ours has other content");
      files.push(holding.add(file));
    }
    return files;
  }

  /** Fetches a file, checks its digest and signs it. It replaces any open file of that range. */
  download(record: FileRecord): Task<SnapshotFile | Refusals> {
    const name = snapshotName(record, ".part");
    return this.#store.claiming(name, this.#download(name, record));
  }

  *#download(name: string, record: FileRecord): Task<SnapshotFile | Refusals> {
    const { disk, options, scheduler, onEvent } = this.#context;
    const pace = scheduler.pace(options.transferBytesPerSecond);
    const hasher = new Bun.SHA256();
    const blocks = this.#openPart(name, record);
    let fetchedBytes = 0;
    try {
      for (let offset = 0, syncedBytes = 0; offset < record.contentBytes; ) {
        const span = yield* this.mendSpan(blocks, record, offset);
        if (span.failure) return span.failure.refusals;
        hasher.update(span.content);
        offset += span.content.length;
        fetchedBytes += span.fetchedBytes;
        if (fetchedBytes - syncedBytes >= options.syncBytes) {
          syncedBytes = fetchedBytes;
          yield synced(blocks.file);
        }
        yield pace(span.fetchedBytes);
      }
      if (!equalBytes(digestOf(hasher), record.digest)) {
        disk.remove(name);
        return this.#refuse(record, "the content does not match its digest");
      }
      blocks.sign(record, this.#context);
      yield synced(blocks.file);
    } finally {
      blocks.close();
    }
    const file = snapshotName(record);
    onEvent(fetchedBytes > 0 ? "snapshot_fetched" : "snapshot_reused", { file, fetchedBytes });
    return this.#store.adopt(name, record);
  }

  /** Takes up whatever the folder has of the file already, whole or in part. */
  #openPart(name: string, record: FileRecord): BlockFile {
    const { disk, options } = this.#context;
    const whole = snapshotName(record);
    if (!this.#store.find(record) && disk.list().includes(whole)) disk.rename(whole, name);
    let blocks: BlockFile | undefined;
    try {
      blocks = BlockFile.open(this.#context, name, record);
    } catch (error) {
      // It was begun under a key that has since been retired, and peers have all that it holds.
      if (!(error instanceof OperatorError)) throw error;
    }
    blocks ??= BlockFile.create(this.#context, name, record, options.blockBytes);
    blocks.contentBytes = record.contentBytes;
    return blocks;
  }

  #refuse(record: FileRecord, problem: string): Refusals {
    this.#context.onEvent("snapshot_refused", { file: snapshotName(record), problem });
    return NO_REFUSALS;
  }
}
