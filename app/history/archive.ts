import { assert } from "../../net/assert.ts";
import { DecodeError } from "../../net/errors.ts";
import { Command } from "../../net/frame.ts";
import type { EntryId } from "../../storage/entry.ts";
import { type ContentWriter, unpaced } from "../../storage/snapshot/content-writer.ts";
import { FileSet } from "../../storage/snapshot/file-set.ts";
import { contains } from "../../storage/snapshot/framing.ts";
import {
  decodeManifest,
  EMPTY_MANIFEST,
  FILES_MAX,
  STATE_MAX_BYTES,
} from "../../storage/snapshot/manifest.ts";
import { extendPlan } from "../../storage/snapshot/plan.ts";
import { writeRooms } from "../../storage/snapshot/write.ts";
import type { Task } from "../../storage/task.ts";
import { Catalog, type Edition, encodeEdition } from "./catalog.ts";
import { Fetcher } from "./fetcher.ts";
import { Merger } from "./merger.ts";
import { DEFAULT_ARCHIVE_OPTIONS } from "./options.ts";
import { PeerClient } from "./peer-client.ts";
import { PeerServer } from "./peer-server.ts";
import type { Addition, ArchiveSetup, Pin } from "./ports.ts";
import { CHUNK_MAX_BYTES, decodeQuestion } from "./protocol.ts";
import { Repairer } from "./repairer.ts";
import { type Job, Scheduler } from "./scheduler.ts";
import { Scrubber, type ScrubState } from "./scrubber.ts";
import { attempt, type Context, Store } from "./store.ts";
import { Transfer } from "./transfer.ts";

/** How often it looks for new work. At every tick, the looking would show on an idle node. */
const SURVEY_MS = 100;

/** One replica's history on disk. It merges, scrubs and repairs itself as it is ticked. */
export class Archive {
  readonly #context: Context;
  readonly #store: Store;
  readonly #catalog: Catalog;
  readonly #server: PeerServer;
  readonly #client: PeerClient;
  readonly #fetcher: Fetcher;
  readonly #repairer: Repairer;
  readonly #merger: Merger;
  readonly #scrubber: Scrubber;
  readonly #confirming: Job | undefined;
  #adding: Job | undefined;
  #surveyedAtMs = Number.NEGATIVE_INFINITY;
  #isClosed = false;

  /** Changes nothing on disk. Damage does not throw; a wrong or missing key is an `OperatorError`. */
  constructor(setup: ArchiveSetup) {
    const { disk, cache, keyring, nodeId, signer, verifierOf, send, onEvent } = setup;
    const options = { ...DEFAULT_ARCHIVE_OPTIONS, ...setup.options };
    assert(options.fanIn >= 2 && options.chunkBytes <= CHUNK_MAX_BYTES, "the options are in range");
    const scheduler = new Scheduler(disk);
    const context = { disk, cache, keyring, nodeId, signer, options, scheduler, onEvent };
    const store = new Store(context);
    let catalog: Catalog;
    try {
      const manifest = setup.manifest ? decodeManifest(setup.manifest) : EMPTY_MANIFEST;
      catalog = new Catalog(context, store, manifest, setup.save);
      if (!setup.manifest) store.checkKeysOfStrays();
    } catch (error) {
      store.close();
      throw error;
    }
    const client = new PeerClient(context, setup.peers, send, verifierOf);
    const remote = { client, transfer: new Transfer(context, store, client) };
    const fetcher = new Fetcher(context, store, catalog, remote, () => this.#onInstall(setup));
    const merger = new Merger(context, store, catalog);
    this.#context = context;
    this.#store = store;
    this.#catalog = catalog;
    this.#client = client;
    this.#fetcher = fetcher;
    this.#merger = merger;
    this.#server = new PeerServer(context, store, catalog, send);
    this.#repairer = new Repairer(
      context,
      store,
      catalog,
      { ...remote, fetcher },
      setup.onUnrepairable,
    );
    this.#scrubber = new Scrubber(context, catalog, verifierOf, (file) => merger.rewrite(file));
    if (options.scrubBytesPerSecond > 0) scheduler.start(this.#scrubber.run());
    if (store.strays().some((stray) => stray.untilOp <= this.checkpoint.op)) {
      this.#confirming = scheduler.start(this.#confirm());
    }
  }

  /** One object for the archive's life, which always reads the current files. */
  get history(): FileSet {
    return this.#catalog.history;
  }

  get checkpoint(): EntryId {
    return this.#catalog.current.checkpoint;
  }

  get state(): Uint8Array {
    return this.#catalog.current.state;
  }

  /** Whether the files match the plan, and those that they replaced have left the folder. */
  get isSettled(): boolean {
    const holdsNoOthers = this.#store.files.length === this.history.files.length;
    return this.#merger.isSettled && this.#store.isSwept && holdsNoOthers;
  }

  get isFetching(): boolean {
    return this.#fetcher.isFetching;
  }

  /** Whether damage has been found and is not mended yet. */
  get isRepairing(): boolean {
    return this.#repairer.isRepairing;
  }

  get scrubState(): ScrubState {
    return this.#scrubber.state;
  }

  /** Writes the next file. `done` is called in the turn in which `history` comes to include it. */
  add(addition: Addition, done: () => void): void {
    assert(!this.#adding?.isRunning && !this.#isClosed, "an open archive adds one file at a time");
    assert(addition.checkpoint.op > this.checkpoint.op, "checkpoints rise");
    assert(addition.state.length <= STATE_MAX_BYTES, "the state fits a manifest");
    this.#adding = this.#context.scheduler.start(this.#add(addition, done));
  }

  /**
   * The `compactAfterOp` that reaches this event, or undefined if it was logged after the
   * checkpoint. It comes from the plan, so replicas agree on it however far their merges are.
   */
  planStartOf(roomId: Uint8Array, roomOp: number): number | undefined {
    const file = this.history.fileOf(roomId, roomOp);
    return (
      file && this.#catalog.current.plan.find((range) => contains(range, file.record))?.afterOp
    );
  }

  /** Starts a state transfer unless one is running. It ends quietly if `peer` has nothing newer. */
  fetch(peer: number): void {
    if (!this.#isClosed) this.#fetcher.start(peer);
  }

  pin(): Pin {
    const { current } = this.#catalog;
    const { checkpoint, state, files } = current;
    const holding = this.#store.hold(files);
    const manifest = encodeEdition(current);
    const history = new FileSet(files);
    return { checkpoint, state, manifest, files, history, release: () => holding.release() };
  }

  /** The keys that open files are under, in rising order. 0 stands for none. */
  keyIdsInUse(): number[] {
    const ids = [
      ...this.#store.files.map((file) => file.blocks?.keyId),
      this.#merger.retiringKeyId,
    ];
    return [...new Set(ids.filter((id) => id !== undefined))].sort((a, b) => a - b);
  }

  /** Bad bytes throw a `DecodeError`, and change nothing. */
  onPacket(from: number, command: number, body: Uint8Array): void {
    if (this.#isClosed) return;
    if (command === Command.requestSnapshot) this.#server.onQuestion(from, decodeQuestion(body));
    else if (command === Command.snapshotChunk) this.#client.onAnswer(from, body);
    else throw new DecodeError(`command ${command} is not about snapshots`);
  }

  tick(nowMs: number): void {
    if (this.#isClosed) return;
    this.#context.scheduler.tick(nowMs);
    this.#client.tick();
    if (this.#isClosed || nowMs - this.#surveyedAtMs < SURVEY_MS) return;
    this.#surveyedAtMs = nowMs;
    this.#server.tick();
    if (!this.#store.isSwept && !this.#confirming?.isRunning) {
      this.#store.sweep(this.checkpoint.op, this.isFetching || this.isRepairing);
    }
    this.#repairer.tick();
    this.#merger.tick();
  }

  close(): void {
    this.#isClosed = true;
    this.#catalog.close();
    this.#context.scheduler.close();
    this.#store.close();
  }

  /** After a crash, the manifest that was read may not be durable, and the one before needs files. */
  *#confirm(): Task {
    yield* this.#catalog.commit((current) => current);
  }

  *#add(addition: Addition, done: () => void): Task {
    const { scheduler, options, onEvent } = this.#context;
    const { checkpoint, state, seed, rooms, cleared, compactAfterOp, dueBytes } = addition;
    const range = { afterOp: this.checkpoint.op, untilOp: checkpoint.op };
    const fill = (out: ContentWriter): Task => {
      const newest = this.history.files.at(-1);
      assert(!newest || newest.isDamaged || newest.contents.seed === seed, "the seed is constant");
      return writeRooms(out, seed, rooms, cleared);
    };
    const pace = scheduler.paceUnlessDue(options.writeBytesPerSecond, dueBytes);
    let written = yield* attempt(this.#context, this.#store.write(range, fill, pace));
    while (!written) {
      yield scheduler.sleep(options.retryMs);
      written = yield* attempt(this.#context, this.#store.write(range, fill, unpaced));
    }
    const file = written;
    onEvent("snapshot_written", { file: file.name, sizeBytes: file.record.contentBytes });
    function change({ files, plan }: Edition): Edition | undefined {
      if (files.length >= FILES_MAX) return undefined;
      const extended = extendPlan(plan, checkpoint.op, compactAfterOp, options.fanIn);
      return { checkpoint, state, plan: extended, files: [...files, file] };
    }
    const holding = this.#store.hold([file]);
    try {
      while (!(yield* this.#catalog.commit(change, done))) {
        onEvent("snapshot_backlog", { files: FILES_MAX });
        yield scheduler.sleep(options.retryMs);
      }
    } finally {
      holding.release();
    }
  }

  #onInstall(setup: ArchiveSetup): void {
    const { op } = this.checkpoint;
    if (this.#adding?.isRunning) setup.onEvent("snapshot_add_cancelled", { op });
    this.#adding?.cancel();
    setup.onEvent("snapshot_installed", { op });
    setup.onInstall(this.checkpoint, this.state);
  }
}
