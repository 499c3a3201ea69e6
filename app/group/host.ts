// What a group needs from the node that it runs on. The simulator provides the same.
import type { Packet } from "../../net/frame.ts";
import type { LogFields } from "../../net/logger.ts";
import type { Signer, Verifier } from "../../net/signing.ts";
import type { Keyring } from "../../storage/cipher.ts";
import type { BlockCache } from "../../storage/snapshot/block-cache.ts";
import type { ArchiveEvent, ArchiveOptions } from "../history/options.ts";
import type { ReplicaEvent } from "../vsr/ports.ts";

export const GROUP_EVENTS = [
  "wal_damaged",
  "wal_rewritten",
  "read_forwarded",
  "malformed_frame",
] as const;

/** These take several groups, or a node with no replica. */
export const SHARDING_EVENTS = [
  "leader_sought",
  "replica_lagging",
  "feed_attached",
  "feed_lost",
  "feed_overflowed",
  "write_rerouted",
  "read_rerouted",
  "reroute_expired",
  "route_lost",
  "migration_started",
  "migration_resumed",
  "migration_resumed_fenced",
  "migration_chunk_resent",
  "migration_erasures_copied",
  "migration_fenced",
  "migration_finished",
  "migration_failed",
  "migration_given_up",
  "copy_dropped",
  "ghost_kept",
  "ghost_removed",
  "leadership_shed",
] as const;

/** These take anti-entropy, or a mirror. */
export const SYNC_EVENTS = [
  "sync_agreed",
  "sync_mended",
  "sync_timed_out",
  "sync_fork",
  "mirror_feed_lost",
  "mirror_gap",
  "mirror_skipped_expired",
  "mirror_caught_up",
  "mirror_piece_refused",
] as const;

export type GroupEvent =
  | ReplicaEvent
  | ArchiveEvent
  | (typeof GROUP_EVENTS)[number]
  | (typeof SHARDING_EVENTS)[number]
  | (typeof SYNC_EVENTS)[number];

export interface Host {
  readonly clusterId: Uint8Array;
  readonly signer: Signer;
  readonly keyring: Keyring | undefined;
  readonly cache: BlockCache;
  verifierOf(node: number): Verifier | undefined;
  /** To another node. Best effort, and in order. */
  send(to: number, packet: Packet): void;
  isLinked(node: number): boolean;
  /** Calls back once the event loop has served whatever else is waiting. */
  defer(callback: () => void): void;
  nowUs(): number;
  randomU32(): number;
  note(group: number, event: GroupEvent, fields?: LogFields): void;
}

export interface StorageConfig {
  readonly segmentBytes: number;
  readonly snapshotOps: number;
  readonly snapshotBytes: number;
  readonly eraseWithinMs: number;
  /** For the stores of a mirror. */
  readonly isMirror?: boolean;
  readonly archive: Partial<ArchiveOptions> & Pick<ArchiveOptions, "scrubIntervalMs">;
}
