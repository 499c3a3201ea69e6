import type { LogFields } from "../../net/logger.ts";
import { DEFAULT_WRITE_OPTIONS, type WriteOptions } from "../../storage/snapshot/content-writer.ts";

export interface ArchiveOptions extends WriteOptions {
  /** How many ranges of one tier join into one. It must be the same on every node of a group. */
  readonly fanIn: number;
  /** The pace of a checkpoint's file while it is not due. */
  readonly writeBytesPerSecond: number;
  /** The pace of each merge, and of each rewrite under a new key. */
  readonly mergeBytesPerSecond: number;
  readonly transferBytesPerSecond: number;
  /** The content asked for in one packet: at most 512 KiB. */
  readonly chunkBytes: number;
  /** How many chunks a transfer has in flight. */
  readonly windowChunks: number;
  /** The first wait for an answer, and the pause before failed work is tried again. */
  readonly retryMs: number;
  /** How long files stay on disk for a peer after it last read one. */
  readonly leaseMs: number;
  /** 0 turns scrubbing off. */
  readonly scrubBytesPerSecond: number;
  /** The rest between two passes. */
  readonly scrubIntervalMs: number;
}

const MIB = 1024 * 1024;

export const DEFAULT_ARCHIVE_OPTIONS: ArchiveOptions = {
  ...DEFAULT_WRITE_OPTIONS,
  fanIn: 8,
  writeBytesPerSecond: 8 * MIB,
  mergeBytesPerSecond: 32 * MIB,
  transferBytesPerSecond: 128 * MIB,
  chunkBytes: 256 * 1024,
  windowChunks: 4,
  retryMs: 200,
  leaseMs: 10_000,
  scrubBytesPerSecond: 4 * MIB,
  scrubIntervalMs: 24 * 60 * 60 * 1000,
};

/** Everything that an archive reports, for logs, metrics and the simulator's coverage. */
export const ARCHIVE_EVENTS = [
  "snapshot_written",
  "snapshot_merged",
  "snapshot_merge_discarded",
  "snapshot_rewritten",
  "snapshot_removed",
  "snapshot_disk_full",
  "snapshot_backlog",
  "snapshot_damaged",
  "snapshot_blocks_repaired",
  "snapshot_ends_repaired",
  "snapshot_file_repaired",
  "snapshot_cover_repaired",
  "snapshot_cover_ahead",
  "snapshot_fetched",
  "snapshot_reused",
  "snapshot_refused",
  "snapshot_peer_silent",
  "snapshot_fetch_abandoned",
  "snapshot_installed",
  "snapshot_add_cancelled",
  "snapshot_scrubbed",
] as const;

export type ArchiveEvent = (typeof ARCHIVE_EVENTS)[number];

export type OnEvent = (name: ArchiveEvent, fields: LogFields) => void;
