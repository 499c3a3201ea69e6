// Archives on simulated disks, joined by a network that loses, repeats and reorders.
import { Archive } from "../app/history/archive.ts";
import { signerFromSeed, verifierFor } from "../net/signing.ts";
import { keyringFor } from "../storage/keyring.ts";
import { BlockCache } from "../storage/snapshot/block-cache.ts";
import { SEED } from "./history-model.ts";
import { SimDisk } from "./sim/disk.ts";
import { Random } from "./sim/random.ts";

export const SIGNERS = [0, 1, 2].map((node) => signerFromSeed(new Uint8Array(32).fill(node + 1)));
const VERIFIERS = SIGNERS.map((signer) => verifierFor(signer.publicKey));
export const verifierOf = (nodeId) => VERIFIERS[nodeId];

export const SMALL_OPTIONS = {
  blockBytes: 256,
  sliceBytes: 1024,
  syncBytes: 2048,
  chunkBytes: 1024,
  windowChunks: 2,
  fanIn: 3,
  retryMs: 40,
  leaseMs: 300,
  scrubBytesPerSecond: 0,
};

export function masterKeys(...ids) {
  return {
    currentId: ids.at(-1),
    keys: ids.map((id) => ({ id, key: new Uint8Array(32).fill(id) })),
  };
}

export class Crash extends Error {}

class Node {
  events = [];
  installs = [];
  unrepairable = [];
  waiting = [];
  manifest = undefined;
  isCutOff = false;
  /** Counts down at each change to the disk and each completion; at 0 the process dies. */
  stepsToCrash = Number.POSITIVE_INFINITY;

  constructor(group, id, { keys, options }) {
    Object.assign(this, { group, id, keys, options });
    this.disk = new SimDisk(`node-${id}`, {
      later: (_kind, callback) => this.waiting.push(callback),
      beforeWrite: () => this.countStep(),
    });
  }

  countStep() {
    if (--this.stepsToCrash <= 0) throw new Crash();
  }

  get keyring() {
    return this.keys && keyringFor(this.keys, this.id, (length) => this.group.random.bytes(length));
  }

  /** Starts the process, or starts it afresh. */
  start() {
    const { group, id } = this;
    this.waiting = [];
    this.isAdding = false;
    this.stepsToCrash = Number.POSITIVE_INFINITY;
    this.archive = new Archive({
      disk: this.disk,
      cache: new BlockCache(4096),
      keyring: this.keyring,
      nodeId: id,
      signer: SIGNERS[id],
      verifierOf,
      peers: group.nodes.map((node) => node.id).filter((other) => other !== id),
      manifest: this.manifest,
      options: { ...SMALL_OPTIONS, ...this.options },
      send: (to, command, body) => group.send(id, to, command, body),
      save: (_checkpoint, manifest, done) =>
        this.waiting.push(() => {
          this.manifest = manifest;
          this.waiting.push(done);
        }),
      onInstall: (checkpoint, state) => {
        this.isAdding = false;
        this.installs.push({ op: checkpoint.op, state: [...state] });
      },
      onEvent: (name, fields) => this.events.push({ name, ...fields }),
      onUnrepairable: (damage) => this.unrepairable.push(damage),
    });
    return this;
  }

  get op() {
    return this.archive.checkpoint.op;
  }

  get names() {
    return this.disk.list();
  }

  count(name) {
    return this.events.filter((event) => event.name === name).length;
  }

  /** Begins to add the model's next checkpoint. */
  beginAdd(model, compactAfterOp = undefined, dueBytes = undefined) {
    const op = this.op + 1;
    const target = model.compactions[op];
    const addition = {
      checkpoint: { op, view: 1, checksum: op },
      state: Uint8Array.of(op),
      dueBytes,
      seed: SEED,
      rooms: model.changes(op - 1, op),
      compactAfterOp:
        compactAfterOp ?? (target && this.archive.planStartOf(target.room.id, target.roomOp)),
    };
    this.isAdding = true;
    this.archive.add(addition, () => {
      this.isAdding = false;
    });
  }

  /** Adds checkpoints with no tick between them, and so with no merge. */
  addUpTo(model, op = model.op) {
    while (this.op < op) {
      this.beginAdd(model);
      while (this.isAdding) this.work(1);
    }
    return this;
  }

  work(steps) {
    for (let step = 0; step < steps && this.waiting.length > 0; step++) {
      this.countStep();
      this.waiting.shift()();
    }
  }

  flip(name, offset) {
    const { content } = this.disk.files.get(name);
    content[offset < 0 ? content.length + offset : offset] ^= 0x10;
  }

  holdsText(text) {
    return [...this.disk.files.values()].some((file) => Buffer.from(file.content).includes(text));
  }
}

export class Group {
  nowMs = 0;
  packets = [];
  /** Changes packets on their way. */
  tamper = (packet) => packet;

  constructor(size, { seed = 1, loss = 0, ...setup } = {}) {
    this.random = new Random(seed);
    this.loss = loss;
    this.nodes = Array.from({ length: size }, (_, id) => new Node(this, id, setup));
    for (const node of this.nodes) node.start();
  }

  send(from, to, command, body) {
    const { random, loss } = this;
    if (random.chance(loss)) return;
    for (let copies = random.chance(loss) ? 2 : 1; copies > 0; copies--) {
      const dueMs = this.nowMs + (random.chance(loss) ? random.between(0, 100) : 0);
      this.packets.push(this.tamper({ from, to, command, body: body.slice(), dueMs }));
    }
  }

  /** Ten milliseconds. */
  step() {
    this.nowMs += 10;
    const due = this.packets.filter((packet) => packet.dueMs <= this.nowMs);
    this.packets = this.packets.filter((packet) => packet.dueMs > this.nowMs);
    for (const { from, to, command, body } of due) {
      if (this.nodes[from].isCutOff || this.nodes[to].isCutOff) continue;
      this.nodes[to].archive.onPacket(from, command, body);
    }
    for (const node of this.nodes) {
      node.archive.tick(this.nowMs);
      node.work(this.random.between(0, 12));
    }
  }

  runUntil(isDone, stepsMax = 20_000) {
    for (let step = 0; !isDone(); step++) {
      if (step === stepsMax) throw new Error(`still waiting for ${isDone}`);
      this.step();
    }
  }

  runFor(durationMs) {
    const endMs = this.nowMs + durationMs;
    this.runUntil(() => this.nowMs >= endMs);
  }

  settle() {
    this.runUntil(() =>
      this.nodes.every(
        ({ archive, isAdding }) =>
          !isAdding && archive.isSettled && !archive.isRepairing && !archive.isFetching,
      ),
    );
  }
}

/** Runs a task that only computes and reads. */
export function drain(task) {
  for (;;) {
    const next = task.next();
    if (next.done) return next.value;
  }
}
