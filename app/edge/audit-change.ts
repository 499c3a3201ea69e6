import { formatUuid } from "../../net/ids.ts";
import { kindOf } from "../../net/message.ts";
import type { Caller } from "./auth/access.ts";
import type { Draft, Receipt } from "./chat.ts";
import type { Services } from "./services.ts";

/**
 * Reports an admin's edit or delete that came as a send, under the name of the route that does the
 * same. An import's edits are left out: they change nothing that was here, and would fill the log.
 */
export function auditChange(
  { onAdminAction }: Services,
  { caller, address }: { readonly caller: Caller; readonly address: string | undefined },
  { room, flags, parentId, isIdChosen }: Draft,
  { isRepeat }: Receipt,
): void {
  if (!caller.isAdmin || !parentId || isRepeat) return;
  const kind = kindOf(flags);
  if (kind !== "delete" && (kind !== "edit" || isIdChosen)) return;
  const details = { room: room.name, id: formatUuid(parentId) };
  onAdminAction?.({ user: caller.user.name, address, action: `${kind}Message`, details });
}
