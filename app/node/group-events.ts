import type { Logger } from "../../net/logger.ts";
import type { GroupEvent, Host } from "../group/host.ts";

/** What an operator should hear of. Every other event is logged at debug level under its name. */
const NOTABLE: Partial<Record<GroupEvent, [level: keyof Logger, message: string]>> = {
  view_started: ["info", "leading"],
  view_joined: ["info", "following"],
  stepped_down: ["info", "no longer leading"],
  recovery_started: ["info", "asking the peers before taking part"],
  recovered: ["info", "recovered"],
  recovery_blocked: [
    "error",
    "a majority has lost its data; put it back, restore a backup, or set cluster.accept_data_loss",
  ],
  disk_full_refusal: ["warn", "refusing writes: the disk is full"],
  malformed_frame: ["warn", "dropped a malformed frame"],
  wal_damaged: ["warn", "found damage in the log"],
  wal_rewritten: ["info", "rewrote the log"],
  snapshot_damaged: ["warn", "found damage in a snapshot"],
  snapshot_blocks_repaired: ["info", "repaired a snapshot"],
  snapshot_ends_repaired: ["info", "repaired a snapshot"],
  snapshot_file_repaired: ["info", "repaired a snapshot"],
  snapshot_cover_repaired: ["info", "repaired a snapshot"],
  snapshot_disk_full: ["warn", "cannot write a snapshot: the disk is full"],
  snapshot_refused: ["warn", "refused a peer's snapshot"],
  snapshot_installed: ["info", "caught up from a peer's snapshots"],
  migration_started: ["info", "moving vShards"],
  migration_resumed: ["info", "resuming a move"],
  migration_resumed_fenced: ["info", "resuming a cut-over"],
  migration_fenced: ["info", "cutting over"],
  migration_finished: ["info", "moved vShards"],
  migration_failed: ["warn", "a move failed, and will be tried again"],
  migration_given_up: ["error", "gave up a move"],
  leadership_shed: ["info", "handing over, to spread the primaries"],
  sync_mended: ["info", "mended this node's copy from a peer's"],
  sync_timed_out: ["warn", "a comparison with a peer timed out"],
  sync_fork: ["error", "a room's history differs from a peer's"],
  mirror_feed_lost: ["info", "the mirror has lost its feed"],
  mirror_caught_up: ["info", "the mirror has caught up"],
  mirror_piece_refused: ["warn", "the mirror refused unsound events"],
};

/** These can come with every frame or retry, and are logged once in this time. */
const REPEATING: ReadonlySet<GroupEvent> = new Set([
  "disk_full_refusal",
  "malformed_frame",
  "snapshot_disk_full",
  "snapshot_refused",
  "migration_failed",
  "migration_given_up",
  "mirror_caught_up",
  "mirror_piece_refused",
]);
const REPEAT_MS = 10_000;

export function logGroupEvents(logger: Logger): Host["note"] {
  const loggedAtMs = new Map<GroupEvent, number>();
  return (group, event, fields) => {
    if (REPEATING.has(event)) {
      if (performance.now() - (loggedAtMs.get(event) ?? -REPEAT_MS) < REPEAT_MS) return;
      loggedAtMs.set(event, performance.now());
    }
    const [level, message] = NOTABLE[event] ?? ["debug", event];
    logger[level](message, { group, ...fields });
  };
}
