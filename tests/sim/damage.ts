// Damage to stored bytes, kept within the fault model: whatever is committed keeps one good copy.
import { EntryId, viewEntry } from "../../storage/entry.ts";
import { Preamble, RecordType } from "../../storage/wal/record.ts";
import { replayWal } from "../../storage/wal/replay.ts";
import { endOfContent, segmentName } from "../../storage/wal/segment.ts";
import type { Inode, SimDisk } from "./disk.ts";
import type { SimNode } from "./node.ts";
import type { World } from "./world.ts";

export interface StoredRecord {
  readonly name: string;
  readonly offset: number;
  readonly sizeBytes: number;
  /** The entry that it holds. Undefined for a record that only names the head. */
  readonly op: number | undefined;
  readonly commit: number;
}

/** The intact records in a node's WAL, oldest first. */
export function storedRecords(world: World, node: SimNode, group: number): StoredRecord[] {
  const disk = node.disks.get(group) as SimDisk;
  const keyring = world.setup.isEncrypted ? node.keyring() : undefined;
  const { records, segments } = replayWal({ disk, group, keyring }, undefined);
  return records.map(({ position, sizeBytes, type, content }) => {
    const start = segments.findLast((segment) => segment.start <= position)?.start ?? 0;
    const isEntry = type !== RecordType.head && content.length > EntryId.sizeBytes;
    const entry = isEntry ? viewEntry(content) : undefined;
    const place = { name: segmentName(start), offset: position - start, sizeBytes };
    return { ...place, op: entry?.id.op, commit: entry?.commit ?? 0 };
  });
}

interface Wound {
  readonly node: SimNode;
  readonly group: number;
  /** What it spoils. Wounds in different places may be open on several nodes at once. */
  readonly place: string;
  isHealed(): boolean;
}

/** A wound that may have taken anything on its node, so that the others must stay unhurt. */
const ANYWHERE = "anywhere";

export class Damager {
  readonly #world: World;
  #wounds: Wound[] = [];

  constructor(world: World) {
    this.#world = world;
    // Until it has first heard from its peers, a new node is as good as wiped.
    for (const node of world.nodes)
      for (const group of node.disks.keys()) this.#untilSound(node, group);
  }

  /** The places whose damage has not been mended yet. */
  get open(): string[] {
    this.#wounds = this.#wounds.filter((wound) => !wound.isHealed());
    return this.#wounds.map(({ node, place }) => `node ${node.id}: ${place}`);
  }

  /** One bit of an entry that is committed, and that no other node has had damaged. */
  flipCommittedEntry(node: SimNode, group: number): boolean {
    const records = storedRecords(this.#world, node, group);
    const commit = Math.max(0, ...records.map((record) => record.commit));
    const record = this.#world.random.pick(
      records.filter(({ op }) => op !== undefined && op <= commit),
    );
    return !!record && this.#flip(node, group, record, `op ${record.op}`);
  }

  /** One bit of a block of a snapshot that every replica has. */
  flipSnapshotBlock(node: SimNode, group: number): boolean {
    const { random, nodes } = this.#world;
    const name = random.pick(this.#namesOf(node, group, /^snapshot-[\d-]+$/));
    const isShared = nodes.every((other) => {
      const files = other.replica(group)?.archive.history.files;
      return !other.disks.has(group) || files?.some((file) => file.name === name);
    });
    const size = name && node.disks.get(group)?.files.get(name)?.size;
    if (!isShared || !name || !size) return false;
    // Each node's damage keeps to its own part of the file, well apart from the others'.
    const sizeBytes = Math.floor(size / 9);
    if (sizeBytes < 2 * (this.#world.setup.storage.archive.blockBytes ?? 4096)) return false;
    const offset = ((node.id - 1) % 3) * 4 * sizeBytes;
    return this.#flip(node, group, { name, offset, sizeBytes }, `${name} of node ${node.id}`);
  }

  /** One bit of one copy of the superblock. */
  flipSuperblock(node: SimNode, group: number): boolean {
    // The other copy is only sure to be whole while no write is under way.
    const disk = node.disks.get(group) as SimDisk;
    const names = this.#namesOf(node, group, /^superblock/);
    const [a, b] = names.map((name) => disk.files.get(name) as Inode);
    if (!a || !b || a.undo.length + b.undo.length > 0 || node.process) return false;
    const name = this.#world.random.pick(names);
    return this.#flip(node, group, { name, offset: 0, sizeBytes: 100 }, ANYWHERE);
  }

  /** One bit of the last records, which may be uncommitted, or of any file at all. */
  flipAnywhere(node: SimNode, group: number): boolean {
    const { random } = this.#world;
    const record = random.pick(storedRecords(this.#world, node, group).slice(-4));
    const name = random.pick(this.#namesOf(node, group, /^(wal-.*log|snapshot-[\d-]+)$/));
    const content = node.disks.get(group)?.files.get(name)?.content ?? new Uint8Array(0);
    const sizeBytes = endOfContent(content, 0, content.length);
    // The random epoch of a segment with no records yet is as good with one bit as with the other.
    const isUsed = sizeBytes > Preamble.sizeBytes;
    const range = random.chance(0.6) ? record : name && isUsed && { name, offset: 0, sizeBytes };
    return !!range && this.#flip(node, group, range, ANYWHERE);
  }

  /** Cuts a file of a stopped node short, or removes it. */
  truncate(node: SimNode, group: number, pattern: RegExp): boolean {
    const { random } = this.#world;
    const disk = node.disks.get(group) as SimDisk;
    const name = random.pick(this.#namesOf(node, group, pattern));
    const inode = name && disk.files.get(name);
    if (!name || !inode || node.process || !this.#mayHurt(node, group, ANYWHERE)) return false;
    if (random.chance(0.4)) disk.lose(name);
    else inode.truncate(random.between(0, Math.max(inode.size - 1, 0)));
    this.#world.note("damage", { node: node.id, name, sizeBytes: disk.files.get(name)?.size });
    this.#untilSound(node, group);
    return true;
  }

  wipe(node: SimNode): boolean {
    const groups = [...node.disks.keys()];
    if (node.process || !groups.every((group) => this.#mayHurt(node, group, ANYWHERE)))
      return false;
    for (const [group, disk] of node.disks) {
      disk.wipe();
      this.#untilSound(node, group);
    }
    return true;
  }

  #flip(
    node: SimNode,
    group: number,
    range: { name: string; offset: number; sizeBytes: number },
    place: string,
  ): boolean {
    if (!this.#mayHurt(node, group, place)) return false;
    const { random } = this.#world;
    const disk = node.disks.get(group) as SimDisk;
    const { name } = range;
    const inode = disk.files.get(name) as Inode;
    const at = range.offset + random.between(0, range.sizeBytes - 1);
    const flipped = (inode.bytes[at] as number) ^ (1 << random.between(0, 7));
    inode.bytes[at] = flipped;
    this.#world.note("damage", { node: node.id, name, at, place });
    // A superblock is rewritten whenever its node starts, perhaps with that very byte.
    const isGone = (): boolean =>
      name.startsWith("superblock") ||
      disk.files.get(name) !== inode ||
      inode.bytes[at] !== flipped;
    this.#wounds.push({ node, group, place, isHealed: () => isGone() && isSound(node, group) });
    return true;
  }

  #mayHurt(node: SimNode, group: number, place: string): boolean {
    void this.open;
    return this.#wounds.every((wound) => {
      if (wound.group !== group) return true;
      return (
        wound.place !== ANYWHERE &&
        place !== ANYWHERE &&
        (wound.place !== place || wound.node === node)
      );
    });
  }

  #untilSound(node: SimNode, group: number): void {
    this.#wounds.push({ node, group, place: ANYWHERE, isHealed: () => isSound(node, group) });
  }

  #namesOf(node: SimNode, group: number, pattern: RegExp): string[] {
    return (node.disks.get(group) as SimDisk).list().filter((name) => pattern.test(name));
  }
}

/** The replica is running, and knows of no damage that it has yet to mend. */
function isSound(node: SimNode, group: number): boolean {
  const local = node.replica(group);
  if (!local || local.replica.role === "recovering") return false;
  return !local.journal.damage && !local.archive.isRepairing;
}
