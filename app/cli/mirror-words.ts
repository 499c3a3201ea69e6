import type { SyncStatus } from "../edge/sync-status.ts";
import { counted } from "./output.ts";

/** How a mirror is doing, to follow "This mirror". */
export function describeMirror(mirror: NonNullable<SyncStatus["mirror"]>): string {
  const { is_filled, is_alone, following } = mirror;
  if (!is_filled) return "has no whole copy yet";
  if (is_alone) return "is out of touch, and serves what it had";
  const unfed = following.find(({ source }) => source === null);
  if (unfed) return `can't follow group ${unfed.group}`;
  const behind = following.reduce((sum, { rooms_behind }) => sum + rooms_behind, 0);
  return behind > 0 ? `is catching up on ${counted(behind, "room")}` : "follows every group";
}
