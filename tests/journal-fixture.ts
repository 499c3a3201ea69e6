// A WAL and a journal on a simulated disk. Nothing is synced until a test calls `settle`.
import { toUtf8 } from "../net/bytes.ts";
import { ENTRY_HEADER_BYTES, sealEntry } from "../storage/entry.ts";
import { Journal } from "../storage/journal.ts";
import { keyringFor } from "../storage/keyring.ts";
import { runTask } from "../storage/task.ts";
import { encodeRecord, RecordType } from "../storage/wal/record.ts";
import { replayWal } from "../storage/wal/replay.ts";
import { segmentName, segmentStarts } from "../storage/wal/segment.ts";
import { Wal } from "../storage/wal/wal.ts";
import { manualDisk } from "./sim/disk.ts";
import { Random } from "./sim/random.ts";

export const OWNER = { clusterId: new Uint8Array(16).fill(7), group: 1, node: 2 };
export const SEGMENT_BYTES = 8192;

/** Keys 1 to `currentId`. Two keyrings with the same `fill` have the same keys. */
export function testKeyring(currentId = 1, fill = 0) {
  const random = new Random(currentId);
  const keys = Array.from({ length: currentId }, (_, index) => ({
    id: index + 1,
    key: new Uint8Array(32).fill(fill + index),
  }));
  return keyringFor({ currentId, keys }, OWNER.node, (length) => random.bytes(length));
}

export function entryAfter(parent, body, { view = 1, commit = 0 } = {}) {
  const content = typeof body === "string" ? toUtf8(body) : body;
  const bytes = new Uint8Array(ENTRY_HEADER_BYTES + content.length);
  bytes.set(content, ENTRY_HEADER_BYTES);
  return sealEntry(bytes, { parent, commit, timestampUs: 1, view });
}

class Folder {
  group = OWNER.group;
  segmentBytes = SEGMENT_BYTES;
  keyring;
  #random = new Random(1);
  randomU32 = () => this.#random.u32();
  onProgress = () => {};

  constructor(options = {}) {
    Object.assign(this, manualDisk(), options);
  }

  /** Starts `task`. What this gives has its `result` once it has ended. */
  start(task) {
    const outcome = {};
    function* noting() {
      outcome.result = yield* task;
    }
    runTask(this.disk, noting());
    return outcome;
  }

  /** Runs `task` to its end, and gives its result. */
  finish(task) {
    const outcome = this.start(task);
    this.settle();
    return outcome.result;
  }

  /** Ends the process, and drops every write that was not synced. */
  cutPower() {
    this.kill();
    this.disk.losePower({ pick: () => 0, chance: () => false, between: (min) => min });
  }

  replay(bounds = { walStart: 0, syncedPosition: 0 }) {
    return replayWal(this, bounds);
  }

  /** The segment that holds a position: its name, its stored file, and the offset in it. */
  locate(position) {
    const start = segmentStarts(this.disk).findLast((start) => start <= position);
    const name = segmentName(start);
    return { name, inode: this.disk.files.get(name), offset: position - start };
  }

  flip(position, mask = 1) {
    const { inode, offset } = this.locate(position);
    inode.bytes[offset] ^= mask;
  }

  zero(position, length) {
    const { inode, offset } = this.locate(position);
    inode.bytes.fill(0, offset, offset + length);
  }

  holds(text) {
    return [...this.disk.files.values()].some(({ content }) => Buffer.from(content).includes(text));
  }
}

export class WalFixture extends Folder {
  constructor(options) {
    super(options);
    this.reopen();
  }

  reopen() {
    this.kill();
    const replay = replayWal(this, undefined);
    this.wal = new Wal(this, replay.lastLsn + 1);
    this.finish(this.wal.resume(replay, 0));
  }

  /** Writes a record with no sync, and gives its position. */
  write(content, type = RecordType.append) {
    return this.wal.write(type, typeof content === "string" ? toUtf8(content) : content);
  }

  /** Writes a record and syncs it. */
  commit(content, type) {
    const position = this.write(content, type);
    this.wal.sync();
    this.settle();
    return position;
  }
}

export class JournalFixture extends Folder {
  owner = OWNER;
  /** What the journal has reported since it was last opened. */
  damage = [];
  onDamage = (damage) => this.damage.push(damage);

  /** A journal that has been through recovery, and so has no doubt. */
  constructor(options) {
    super(options);
    this.reopen();
    this.save({ view: 1, lastNormalView: 1, doubt: "none" });
  }

  /** Kills the process, and opens the journal in another. */
  reopen() {
    this.kill();
    this.damage = [];
    this.journal = this.finish(Journal.open(this));
    return this.journal;
  }

  /** Appends each body as an entry with a sync of its own, and gives the entries. */
  append(...bodies) {
    return bodies.map((body) => {
      const entry = entryAfter(this.journal.head, body);
      this.journal.append(entry);
      this.settle();
      return entry;
    });
  }

  save(changes = {}) {
    this.journal.save(changes, () => {});
    this.settle();
  }

  /** Adds a record behind the journal's back, as another release might have. */
  appendRecord(type, content) {
    const { end, lastLsn } = this.replay();
    const position = end.segment.start + end.offset;
    const head = { type, lsn: lastLsn + 1, position, syncedPosition: position };
    end.segment.file.write(end.offset, encodeRecord(end.segment, head, content));
  }

  /** Where the newest copy of an entry's bytes begins, in a WAL in the clear. */
  positionOf(entry) {
    for (const start of segmentStarts(this.disk).reverse()) {
      const at = Buffer.from(this.locate(start).inode.content).lastIndexOf(entry.bytes);
      if (at >= 0) return start + at;
    }
    throw new Error(`op ${entry.id.op} is in no segment`);
  }
}
