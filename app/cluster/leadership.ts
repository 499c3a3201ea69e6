import type { RoomGroup } from "../group/room-group.ts";

/** The view in which this node is the group's primary, if it is. */
export function ledView({ local }: RoomGroup): number | undefined {
  return local?.replica.role === "primary" ? local.replica.view : undefined;
}

/** Whether this node is the group's primary, and a majority still follows it. */
export function isLeading(group: RoomGroup): boolean {
  return ledView(group) !== undefined && group.local?.replica.hasLeader === true;
}
