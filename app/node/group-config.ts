// How a node's settings become those of its groups.
import { join } from "node:path";
import { present } from "../../net/assert.ts";
import { parseUuid } from "../../net/ids.ts";
import type { Owner } from "../../storage/superblock.ts";
import type { StorageConfig } from "../group/host.ts";
import type { RosterGroup } from "../roster/roster.ts";
import type { GroupConfig } from "../vsr/ports.ts";
import type { NodeFolder } from "./folder.ts";

export function groupPath({ dataPath }: NodeFolder, group: number): string {
  return join(dataPath, `group-${group}`);
}

/** Whose name the superblock of one of this node's groups must bear. */
export function ownerOf({ identity, self }: NodeFolder, group: number): Owner {
  return { clusterId: present(parseUuid(identity.clusterId)), group, node: self.id };
}

export function groupConfig(
  { settings, self }: NodeFolder,
  group: Pick<RosterGroup, "id" | "members">,
): GroupConfig {
  const { failure_timeout_ms, accept_data_loss } = settings.cluster;
  // No send waits for the control group, so it can fail over more slowly and cost less when idle.
  const failureTimeoutMs = failure_timeout_ms * (group.id === 0 ? 4 : 1);
  return {
    group: group.id,
    members: group.members,
    self: self.id,
    heartbeatMs: failureTimeoutMs / 4,
    failureTimeoutMs,
    pipelineOps: 3,
    batchBytes: 256 * 1024,
    acceptsDataLoss: accept_data_loss,
  };
}

export function storageConfig({ settings: { storage } }: NodeFolder): StorageConfig {
  return {
    segmentBytes: storage.segment_bytes,
    snapshotOps: storage.snapshot_ops,
    snapshotBytes: storage.snapshot_bytes,
    eraseWithinMs: storage.erase_within_seconds * 1000,
    archive: {
      scrubIntervalMs: storage.scrub_interval_seconds * 1000,
      scrubBytesPerSecond: storage.scrub_bytes_per_second,
    },
  };
}
