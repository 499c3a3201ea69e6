// Times the archive alone on a real disk: bun bench/snapshots.ts [ROOMS] [CHECKPOINTS] [--encrypt]
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { Archive } from "../app/history/archive.ts";
import { present } from "../net/assert.ts";
import { NO_BYTES, writeU32 } from "../net/bytes.ts";
import { NO_ID, roomNamed } from "../net/ids.ts";
import { encodeMessage, HASH_BYTES, MessageHead } from "../net/message.ts";
import { generateSigningSeed, signerFromSeed, verifierFor } from "../net/signing.ts";
import { FileDisk } from "../storage/file-disk.ts";
import { keyringFor, withNewKey } from "../storage/keyring.ts";
import { BlockCache } from "../storage/snapshot/block-cache.ts";
import { compareRooms } from "../storage/snapshot/format.ts";
import { parseSnapshotName } from "../storage/snapshot/framing.ts";
import type { RoomChange } from "../storage/snapshot/history.ts";

const EVENTS_PER_CHECKPOINT = 100_000;

const { positionals, values } = parseArgs({
  allowPositionals: true,
  options: { encrypt: { type: "boolean" } },
});
const [roomCount = 10, checkpoints = 23] = positionals.map(Number);
const perRoom = Math.ceil(EVENTS_PER_CHECKPOINT / roomCount);
const rooms = Array.from({ length: roomCount }, (_, index) => roomNamed(`room-${index}`));
rooms.sort((a, b) => compareRooms(a.id, b.id));
const headHash = new Uint8Array(HASH_BYTES);
const template = encodeMessage({
  roomId: NO_ID,
  id: NO_ID,
  authorId: 1n,
  parentId: NO_ID,
  timestampUs: 1,
  sequence: 0n,
  flags: 0,
  body: new Uint8Array(100),
  prevHash: headHash,
  author: "1",
});

function messageOf(roomId: Uint8Array, roomOp: number): Uint8Array {
  template.set(roomId, MessageHead.at.roomId);
  writeU32(template, MessageHead.at.id, roomOp);
  writeU32(template, MessageHead.at.sequence, roomOp);
  return template;
}

function* changesAt(op: number): Generator<RoomChange> {
  for (const { id, nameBytes: name } of rooms) {
    yield {
      state: { id, name, head: op * perRoom, headHash, first: 1, attributes: NO_BYTES },
      count: perRoom,
      message: (index) => messageOf(id, (op - 1) * perRoom + index + 1),
      loggedAtMs: () => op,
      erasures: [],
    };
  }
}

const folder = mkdtempSync(join(tmpdir(), "tigerchat-bench-"));
const signer = signerFromSeed(generateSigningSeed());
const keyring = values.encrypt ? keyringFor(withNewKey(), 0) : undefined;
let manifest: Uint8Array | undefined;
let writtenBytes = 0;
let mergedBytes = 0;
let mergedEvents = 0;

function open(): Archive {
  return new Archive({
    disk: new FileDisk(folder),
    cache: new BlockCache(),
    keyring,
    nodeId: 0,
    signer,
    verifierOf: () => verifierFor(signer.publicKey),
    peers: [],
    manifest,
    options: { scrubBytesPerSecond: 0, mergeBytesPerSecond: Number.POSITIVE_INFINITY },
    send() {},
    save(_checkpoint, bytes, done) {
      manifest = bytes;
      done();
    },
    onInstall() {},
    onUnrepairable: console.error,
    onEvent(name, { file, sizeBytes }) {
      if (name === "snapshot_written") writtenBytes += Number(sizeBytes);
      if (name !== "snapshot_merged") return;
      const { afterOp, untilOp } = present(parseSnapshotName(String(file)));
      mergedEvents += (untilOp - afterOp) * perRoom * roomCount;
      mergedBytes += Number(sizeBytes);
    },
  });
}

/** Processor time of all threads, the kernel's included. */
async function cpuUsOf(work: () => Promise<void>): Promise<number> {
  const before = process.cpuUsage();
  await work();
  const { user, system } = process.cpuUsage(before);
  return user + system;
}

function report(what: string, value: number, unit: string): void {
  console.log(`${what.padEnd(28)}${value.toFixed(2).padStart(9)} ${unit}`);
}

function timeReads(what: string, count: number, read: (id: Uint8Array, op: number) => void): void {
  const run = (): void => {
    for (let i = 0; i < count; i++) {
      const { id } = present(rooms[Math.floor(Math.random() * roomCount)]);
      read(id, 1 + Math.floor(Math.random() * checkpoints * perRoom));
    }
  };
  run();
  const before = process.cpuUsage();
  run();
  const { user, system } = process.cpuUsage(before);
  report(what, (user + system) / count, "µs");
}

try {
  const writer = open();
  let writeUs = 0;
  let mergeUs = 0;
  for (let op = 1; op <= checkpoints; op++) {
    const addition = {
      checkpoint: { op, view: 0, checksum: 0 },
      state: NO_BYTES,
      seed: 1,
      rooms: { [Symbol.iterator]: () => changesAt(op) },
      compactAfterOp: undefined,
    };
    writeUs += await cpuUsOf(() => new Promise((resolve) => writer.add(addition, resolve)));
    mergeUs += await cpuUsOf(async () => {
      for (; !writer.isSettled; await Bun.sleep(10)) writer.tick(performance.now());
    });
  }
  writer.close();
  const events = checkpoints * perRoom * roomCount;
  const startMs = performance.now();
  const archive = open();
  const { history } = archive;
  history.findByKey(template, 0);
  const openMs = performance.now() - startMs;
  const storedBytes = history.files.reduce((sum, file) => sum + file.record.contentBytes, 0);

  console.log(`${events} events of ${template.length} bytes in ${history.files.length} files`);
  report("write", writeUs / events, "µs an event");
  if (mergedEvents > 0) report("merge", mergeUs / mergedEvents, "µs an event");
  report("stored", storedBytes / events, "bytes an event");
  report("written", (writtenBytes + mergedBytes) / storedBytes, "bytes a byte stored");
  report("open and first look-up", openMs, "ms");
  timeReads("new key", 300_000, (id, op) => history.findByKey(messageOf(id, op + 2 ** 31), 0));
  timeReads("known key", 10_000, (id, op) => history.findByKey(messageOf(id, op), 0));
  timeReads("room", 10_000, (id) => history.room(id, 0));
  timeReads("page of 100", 2000, (id, op) => history.events(id, op, 100));
  report("resident", process.memoryUsage.rss() / 2 ** 20, "MiB");
  archive.close();
} finally {
  rmSync(folder, { recursive: true });
}
