// Makes a node's groups the source of backups.
import { z } from "zod";
import { present } from "../../net/assert.ts";
import { ChatError } from "../../net/errors.ts";
import type { Origin } from "../backup/manifest.ts";
import type { PinnableGroup } from "../backup/source.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { defineQuery } from "../rooms/queries.ts";
import { checkpointOrder } from "../rooms/writes.ts";
import { ask, order } from "./group-calls.ts";
import type { Identity } from "./identity.ts";
import type { Ticker } from "./ticker.ts";

const SNAPSHOT_PATIENCE_MS = 30_000;

const appliedOpQuery = defineQuery({
  name: "applied_op",
  args: z.null(),
  run: ({ appliedOp }): number => appliedOp,
});

export function originOf({ clusterId, nodes }: Identity): Origin {
  return {
    cluster_id: clusterId,
    nodes: nodes.map(({ id, name, publicKey }) => ({ id, name, public_key: publicKey.toHex() })),
  };
}

/** A backup holds snapshots only, so pinning first has the group write one, if it has to. */
export function pinnable(group: RoomGroup, ticker: Ticker): PinnableGroup {
  const id = group.config.group;
  return {
    id,
    async pin() {
      const { archive } = present(group.local);
      const logOp = await ask(group, appliedOpQuery, null, "fresh");
      const isArchived = (): boolean => archive.checkpoint.op >= logOp;
      if (!isArchived()) await order(group, checkpointOrder());
      await ticker.until(isArchived, SNAPSHOT_PATIENCE_MS);
      if (isArchived()) return archive.pin();
      const cause = "this node is catching up, or its disk is full";
      throw new ChatError("unavailable", `group ${id} has not written its snapshot: ${cause}`);
    },
  };
}
