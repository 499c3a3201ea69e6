// A one-node RoomGroup on a simulated disk and clock. Nothing happens until a test lets it.
import { RoomGroup } from "../app/group/room-group.ts";
import { pageQuery } from "../app/rooms/queries.ts";
import { checkpointOrder } from "../app/rooms/writes.ts";
import { toUtf8 } from "../net/bytes.ts";
import { authorNamed, roomNamed } from "../net/ids.ts";
import { signerFromSeed, verifierFor } from "../net/signing.ts";
import { BlockCache } from "../storage/snapshot/block-cache.ts";
import { runTask } from "../storage/task.ts";
import { SimDisk } from "./sim/disk.ts";
import { Random } from "./sim/random.ts";

const SIGNER = signerFromSeed(new Uint8Array(32).fill(1));
const VERIFIER = verifierFor(SIGNER.publicKey);
const TICK_MS = 10;
const PATIENCE_MS = 20_000;

export const GENERAL = roomNamed("general");

export class GroupFixture {
  /** The running `RoomGroup`. `restart` replaces it. */
  group;
  /** What the group has noted: `{ name, ...fields }`. */
  notes = [];
  nowUs = Date.UTC(2026, 0, 1) * 1000;
  random = new Random(1);

  #options;
  #waiting = [];
  #isPumping = false;
  #sequence = 0n;

  /**
   * `config` and `storage` override parts of `GroupConfig` and `StorageConfig`. With `isLive`, the
   * group's callbacks run by themselves on the event loop, for code that awaits; time still stands.
   */
  constructor({ config = {}, storage = {}, isLive = false } = {}) {
    this.#options = { config, storage, isLive };
    this.disk = new SimDisk("data", { later: (_kind, callback) => this.#later(callback) });
    this.restart();
  }

  get machine() {
    return this.group.local.machine;
  }

  /** Kills the process, if there is one, and starts another on the same disk. */
  restart() {
    const { config, storage } = this.#options;
    this.#waiting = [];
    this.group = new RoomGroup(
      {
        group: 1,
        members: [0],
        self: 0,
        heartbeatMs: 50,
        failureTimeoutMs: 200,
        pipelineOps: 3,
        batchBytes: 256 * 1024,
        acceptsDataLoss: false,
        ...config,
      },
      {
        clusterId: new Uint8Array(16).fill(7),
        signer: SIGNER,
        keyring: undefined,
        cache: new BlockCache(8 * 1024 * 1024),
        verifierOf: () => VERIFIER,
        send() {},
        isLinked: () => false,
        defer: (callback) => this.#later(callback),
        nowUs: () => this.nowUs,
        randomU32: () => this.random.between(0, 2 ** 32 - 1),
        note: (_group, name, fields) => this.notes.push({ name, ...fields }),
      },
    );
    const opening = this.group.open(this.disk, {
      segmentBytes: 1024 * 1024,
      snapshotOps: 10_000,
      snapshotBytes: 32 * 1024 * 1024,
      eraseWithinMs: 2000,
      ...storage,
      archive: { scrubIntervalMs: 3_600_000, scrubBytesPerSecond: 0, ...storage.archive },
    });
    runTask(this.disk, opening);
    return this.until(() => this.group.local?.replica.role === "primary");
  }

  /** Runs whatever is waiting, with no time passing. */
  settle() {
    while (this.#waiting.length > 0) this.#waiting.shift()();
    return this;
  }

  /** Lets `elapsedMs` pass, in at most 1000 ticks. */
  advance(elapsedMs) {
    const stepMs = Math.max(TICK_MS, elapsedMs / 1000);
    for (let passedMs = 0; passedMs < elapsedMs; passedMs += stepMs) {
      this.nowUs += Math.round(stepMs * 1000);
      this.group.tick(stepMs);
      this.settle();
    }
    return this;
  }

  /** Lets time pass until `isDone()`, and throws if it never is. */
  until(isDone) {
    this.settle();
    for (let passedMs = 0; !isDone(); passedMs += TICK_MS) {
      if (passedMs > PATIENCE_MS) throw new Error(`this never came true: ${isDone}`);
      this.advance(TICK_MS);
    }
    return this;
  }

  /** A `Draft` with a fresh id and key. `author` is a name; the rest are a draft's own fields. */
  draft(body, { author = "alice", ...fields } = {}) {
    return {
      room: GENERAL,
      author: authorNamed(author),
      id: this.random.bytes(16),
      sequence: ++this.#sequence,
      parentId: undefined,
      flags: 0,
      body,
      ...fields,
    };
  }

  /** Writes all in one turn, and gives each one's `Receipt` or `ChatError`. */
  writeAll(writes) {
    const outcomes = [];
    for (const write of writes) this.group.write(write, (outcome) => outcomes.push(outcome));
    this.until(() => outcomes.length === writes.length);
    return outcomes;
  }

  /** Gives the `Receipt`, or throws the `ChatError`. */
  write(write) {
    return orThrow(this.writeAll([write])[0]);
  }

  send(body, fields = {}) {
    return this.write(this.draft(body, fields));
  }

  /** Gives the query's result, or throws the `ChatError`. */
  read(query, args, freshness = "fresh") {
    const outcomes = [];
    this.group.read(query, args, freshness, (outcome) => outcomes.push(outcome));
    this.until(() => outcomes.length > 0);
    return orThrow(outcomes[0]);
  }

  page(room = GENERAL, after = 0, limit = 1000) {
    return this.read(pageQuery, { roomId: room.id, after, limit });
  }

  /** Moves all that is committed from memory into a snapshot. */
  checkpoint() {
    this.write(checkpointOrder());
    return this.until(() => this.group.local.archive.checkpoint.op === this.machine.appliedOp);
  }

  /** The names of the files that hold `text`, or these bytes. */
  filesWith(text) {
    const wanted = typeof text === "string" ? toUtf8(text) : text;
    return this.disk.list().filter((name) => {
      const { buffer, byteOffset, length } = this.disk.files.get(name).content;
      return Buffer.from(buffer, byteOffset, length).includes(wanted);
    });
  }

  #later(callback) {
    this.#waiting.push(callback);
    if (!this.#options.isLive || this.#isPumping) return;
    this.#isPumping = true;
    setImmediate(() => {
      this.#isPumping = false;
      this.settle();
    });
  }
}

function orThrow(outcome) {
  if (outcome instanceof Error) throw outcome;
  return outcome;
}
