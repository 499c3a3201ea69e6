// The bodies of `drain_start` and `drain_status`.
import { DecodeError } from "../../net/errors.ts";
import { bigU64, type Field, layout, reserved, u32, u64 } from "../../net/layout.ts";

const STATUSES = ["in_progress", "drained", "timeout"] as const;

const status: Field<(typeof STATUSES)[number]> = {
  sizeBytes: u32.sizeBytes,
  write: (bytes, at, name) => u32.write(bytes, at, STATUSES.indexOf(name)),
  read(bytes, at) {
    const name = STATUSES[u32.read(bytes, at)];
    if (name === undefined) throw new DecodeError("a drain's status is unknown");
    return name;
  },
};

export const DrainStart = layout("drain_start", {
  operatorId: bigU64,
  timeoutMs: u32,
  padding: reserved(4),
});

/** The ops are sums over the groups that the node holds. */
export const DrainStatus = layout("drain_status", {
  status,
  pendingOps: u32,
  lastOp: u64,
  lastCommit: u64,
});

export type DrainStatus = ReturnType<typeof DrainStatus.decode>;
