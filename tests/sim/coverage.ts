import { GROUP_EVENTS, SHARDING_EVENTS, SYNC_EVENTS } from "../../app/group/host.ts";
import { ARCHIVE_EVENTS } from "../../app/history/options.ts";
import { REPLICA_EVENTS } from "../../app/vsr/ports.ts";
import { Faults } from "./faults.ts";
import { World } from "./world.ts";

/** Beyond the fault model, or a run's size. Each has a scenario or a unit test instead. */
const OUT_OF_REACH = new Set([
  "recovery_blocked",
  "malformed_frame",
  "snapshot_backlog",
  "snapshot_refused",
  "sync_fork",
  "mirror_piece_refused",
]);

const FAULTS = [
  ...Object.keys(new Faults(new World()).kinds),
  ...["lost", "duplicated", "delayed", "reordered"].map((fate) => `packet ${fate}`),
  "frame corrupted",
  "frame replayed",
];

/** What a long series of runs must reach. */
export const REQUIRED_COVERAGE: readonly string[] = [
  ...FAULTS.map((fault) => `fault: ${fault}`),
  ...[
    ...REPLICA_EVENTS,
    ...GROUP_EVENTS,
    ...SHARDING_EVENTS,
    ...SYNC_EVENTS,
    ...ARCHIVE_EVENTS,
  ].filter((event) => !OUT_OF_REACH.has(event)),
  ...["corrupt", "nonce", "timestamp"].map((reason) => `frame refused: ${reason}`),
  ...["repeat", "key_conflict", "unavailable", "disk_full"].map((outcome) => `send: ${outcome}`),
  "read: unavailable",
  "event erased",
  "message deleted",
  "role changed",
  "retention set",
  "room trimmed",
];
