// The parts of a file's content that a new file and a merge write in the same way.
import { assert } from "../../net/assert.ts";
import { readU32, writeBigU64, writeU16, writeU32, writeU64 } from "../../net/bytes.ts";
import { encodeAll, type ValueOf } from "../../net/layout.ts";
import { ByteList } from "../byte-list.ts";
import type { Task } from "../task.ts";
import type { ContentWriter } from "./content-writer.ts";
import {
  ALIGNMENT_BYTES,
  CLEARED_BIT,
  DirectoryEntry,
  Footer,
  RoomHeader,
  SECTION_MAGIC,
  SECTION_VERSION,
  SectionHeader,
  ShardEntry,
  TableEntry,
  type TableName,
  u48,
  writeU48,
} from "./format.ts";
import { addToLine, FILTER_LINE_BYTES, filterLineCount, filterLineOf } from "./hashing.ts";
import type { RoomState } from "./history.ts";
import { Scanner } from "./scanner.ts";
import { ENTRY_COST_BYTES, mergeTables, type TableCursor } from "./table-merge.ts";

/** What handling a room costs beyond its bytes, in bytes that take as long. */
const ROOM_COST_BYTES = 512;

const SECTION_TEMPLATE = new Uint8Array(SectionHeader.sizeBytes);
writeBigU64(SECTION_TEMPLATE, SectionHeader.at.magic, SECTION_MAGIC);
writeU16(SECTION_TEMPLATE, SectionHeader.at.version, SECTION_VERSION);

/**
 * For each room, call `beginRoom`, add its Messages, call `beginSlots` and add its slots. After each
 * vShard's rooms run `endShard`, and at last `end`.
 */
export class ContentBuilder {
  readonly #out: ContentWriter;
  readonly #directory = new ByteList();
  readonly #shards: ValueOf<typeof ShardEntry>[] = [];
  #eventCount = 0;

  constructor(out: ContentWriter) {
    this.#out = out;
  }

  /**
   * Writes all that comes before the room's Messages, and gives the first one's ordinal. `base` is
   * the room's head before the file's range. Of `erasures`, those aimed at older files are kept.
   */
  beginRoom(state: RoomState, base: number, erasures: readonly number[]): number {
    const { id, name, attributes, head, first } = state;
    assert(name.length <= 255 && attributes.length <= 255, "a room's name and attributes fit");
    assert(base >= 0 && base <= head && first <= head + 1, "a room's ops are in order");
    const count = head + 1 - Math.max(base + 1, first);
    const carried =
      erasures.length > 0 ? erasures.filter((op) => op >= first && op <= base) : erasures;
    const ordinal = this.#eventCount;
    this.#eventCount += count;
    assert(this.#eventCount < 2 ** 32, "a vShard has fewer than 2^32 events in one file");

    const entry = this.#directory.reserve(DirectoryEntry.sizeBytes);
    this.#directory.bytes.set(id, entry + DirectoryEntry.at.id);
    writeU48(this.#directory.bytes, entry + DirectoryEntry.at.roomAt, this.#out.offset);
    writeU32(this.#directory.bytes, entry + DirectoryEntry.at.ordinal, ordinal);

    const { pending } = this.#out;
    const header = pending.reserve(RoomHeader.sizeBytes);
    writeU48(pending.bytes, header + RoomHeader.at.base, base);
    writeU48(pending.bytes, header + RoomHeader.at.head, head);
    writeU48(pending.bytes, header + RoomHeader.at.first, first);
    pending.bytes.set(state.headHash, header + RoomHeader.at.headHash);
    writeU32(pending.bytes, header + RoomHeader.at.erasureCount, carried.length);
    pending.bytes[header + RoomHeader.at.nameBytes] = name.length;
    pending.bytes[header + RoomHeader.at.attributeBytes] = attributes.length;
    pending.append(name);
    pending.append(attributes);
    if (carried.length > 0) pending.append(encodeAll(u48, carried));

    const section = pending.length;
    pending.append(SECTION_TEMPLATE);
    pending.bytes.set(id, section + SectionHeader.at.roomId);
    writeU64(pending.bytes, section + SectionHeader.at.op, head);
    writeU64(pending.bytes, section + SectionHeader.at.messageCount, count);
    this.#out.charge(ROOM_COST_BYTES);
    return ordinal;
  }

  beginSlots(): void {
    const entry = this.#directory.length - DirectoryEntry.sizeBytes;
    writeU48(this.#directory.bytes, entry + DirectoryEntry.at.slotsAt, this.#out.offset);
  }

  /** Writes the vShard's directory, and each table from the sorted runs that `runsOf` gives. */
  *endShard(vshard: number, isCleared: boolean, runsOf: (table: TableName) => TableCursor[]): Task {
    const out = this.#out;
    this.#align();
    const directoryAt = out.offset;
    yield* out.append(this.#directory.bytes.subarray(0, this.#directory.length));
    const eventCount = yield* mergeTables(out, runsOf("keys"));
    const idCount = yield* mergeTables(out, runsOf("ids"));
    const replyCount = yield* mergeTables(out, runsOf("parents"));
    assert(eventCount === this.#eventCount && idCount === eventCount, "every event is indexed");
    const roomCount = this.#directory.length / DirectoryEntry.sizeBytes;
    const marked = isCleared ? vshard | CLEARED_BIT : vshard;
    this.#shards.push({ vshard: marked, directoryAt, roomCount, eventCount, replyCount });
    this.#directory.length = 0;
    this.#eventCount = 0;
  }

  /** Filters lie together at the end, where they take up the fewest blocks of the cache. */
  *end(seed: number): Task {
    const out = this.#out;
    this.#align();
    const filtersAt = out.offset;
    const written = new Scanner(out, 0);
    for (const { directoryAt, roomCount, eventCount } of this.#shards) {
      const keysAt = directoryAt + roomCount * DirectoryEntry.sizeBytes;
      written.limit = keysAt + eventCount * TableEntry.sizeBytes;
      const lineCount = filterLineCount(eventCount);
      for (let line = 0, next = keysAt; line < lineCount; line++) {
        const lineEnd = this.#addLine(written, next, line, lineCount);
        out.charge(((lineEnd - next) / TableEntry.sizeBytes) * ENTRY_COST_BYTES);
        next = lineEnd;
        if (out.isDue) yield* out.flush();
      }
      out.charge(ROOM_COST_BYTES);
    }
    out.pending.append(encodeAll(ShardEntry, this.#shards));
    out.pending.append(Footer.encode({ filtersAt, shardCount: this.#shards.length, seed }));
  }

  /** Makes one line from the key table's entries at `from`, and gives where the next line's start. */
  #addLine(keys: Scanner, from: number, line: number, lineCount: number): number {
    const lineAt = this.#out.zeros(FILTER_LINE_BYTES);
    let next = from;
    for (; next < keys.limit; next += TableEntry.sizeBytes) {
      const at = keys.seek(next, TableEntry.sizeBytes);
      const hash = readU32(keys.bytes, at + TableEntry.at.hash);
      if (filterLineOf(hash, lineCount) !== line) break;
      addToLine(this.#out.pending.bytes, lineAt, hash);
    }
    return next;
  }

  #align(): void {
    this.#out.zeros((ALIGNMENT_BYTES - (this.#out.offset % ALIGNMENT_BYTES)) % ALIGNMENT_BYTES);
  }
}
