// What bad disks do to a node's files.
import * as fs from "node:fs";
import { join } from "node:path";
import { intactRecordAt, Preamble } from "../../storage/wal/record.ts";
import type { NodeProcess } from "./node-process.ts";

export interface Place {
  readonly path: string;
  readonly offset: number;
}

const FILE_NAMES = {
  wal: /^wal-.*\.log$/,
  superblock: /^superblock-[ab]$/,
  snapshot: /^snapshot-\d+-\d+$/,
};

export type FileKind = keyof typeof FILE_NAMES;

/** The paths of a group's files of one kind, in order of name. */
export function filesOf(node: NodeProcess, kind: FileKind, group = 1): string[] {
  const folder = join(node.dataFolder, `group-${group}`);
  const names = fs.readdirSync(folder).filter((name) => FILE_NAMES[kind].test(name));
  return names.sort().map((name) => join(folder, name));
}

/** Where the intact records at the start of a WAL segment lie. */
export function recordsOf(path: string): { offset: number; bytes: Uint8Array }[] {
  const segment = fs.readFileSync(path);
  const records = [];
  for (let offset = Preamble.sizeBytes; ; ) {
    const bytes = intactRecordAt(segment, offset);
    if (!bytes) return records;
    records.push({ offset, bytes });
    offset += bytes.length;
  }
}

/** The segments that hold records, oldest first. The spare that follows them does not. */
export function usedSegmentsOf(node: NodeProcess, group = 1): string[] {
  return filesOf(node, "wal", group).filter((path) => recordsOf(path).length > 0);
}

/** Where `text` first appears in a node's WAL, if it does. */
export function findInWal(node: NodeProcess, text: string): Place | undefined {
  return filesOf(node, "wal")
    .map((path) => ({ path, offset: fs.readFileSync(path).indexOf(text) }))
    .find(({ offset }) => offset !== -1);
}

/** Changes bytes in place, so that a process that has the file open or mapped sees it too. */
export function overwrite({ path, offset }: Place, bytes: Uint8Array): void {
  const fd = fs.openSync(path, "r+");
  fs.writeSync(fd, bytes, 0, bytes.length, offset);
  fs.closeSync(fd);
}

export function flip({ path, offset }: Place, mask = 0x10): void {
  const byte = Buffer.alloc(1);
  const fd = fs.openSync(path, "r+");
  if (fs.readSync(fd, byte, 0, 1, offset) === 1) {
    fs.writeSync(fd, Buffer.of(byte.readUInt8() ^ mask), 0, 1, offset);
  }
  fs.closeSync(fd);
}

/** Empties `data/`, which may be a mount point. */
export function wipe({ dataFolder }: NodeProcess): void {
  for (const name of fs.readdirSync(dataFolder)) {
    fs.rmSync(join(dataFolder, name), { recursive: true });
  }
}

/** Takes all the free space of a small tmpfs, and gives the function that returns it. */
export function fillUp(folder: string): () => void {
  const TMPFS_MAGIC = 0x01021994;
  const { type, bavail, bsize } = fs.statfsSync(folder);
  if (type !== TMPFS_MAGIC || bavail * bsize > 64 * 2 ** 20) {
    throw new Error(`${folder} is not on a small tmpfs, so it will not be filled`);
  }
  const ballast = join(folder, "ballast");
  try {
    for (;;) fs.appendFileSync(ballast, new Uint8Array(2 ** 20));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== "ENOSPC") throw error;
  }
  return () => fs.rmSync(ballast);
}
