// Finding what hidden rooms no longer need: uploads that nothing uses, and the notes on events that
// have expired. As with retention, only the primary looks, and what it finds goes through the log.
import { isHiddenRoom, vshardOf } from "../../net/ids.ts";
import { fateOf } from "./blob-notes.ts";
import { collectUploadOrder } from "./blob-writes.ts";
import { encodeItem, ItemType } from "./items.ts";
import { UPLOAD_GRACE_US } from "./limits.ts";
import { Notes } from "./notes.ts";
import { roomIds } from "./retention.ts";
import type { RoomStore } from "./room-store.ts";
import { RoomView } from "./room-view.ts";

/** One pass over every room, in small steps. A step gives a chore if it found one. */
export function* tidy(store: RoomStore, nowUs: number): Generator<Uint8Array | undefined> {
  for (const id of roomIds(store)) {
    const isOwned = (): boolean => store.holdings.owns(vshardOf(id));
    if (!isHiddenRoom(id) && isOwned()) {
      yield trimOfNotes(RoomView.committed(store, id), nowUs);
      continue;
    }
    for (let action = "relink"; action === "relink" && isOwned(); ) {
      action = fateOf(RoomView.committed(store, id), nowUs).action;
      yield action === "keep" ? undefined : collectUploadOrder(id, false).item;
    }
  }
}

/** A young note is kept whatever has expired, because it may hold the claim on an upload. */
function trimOfNotes(room: RoomView, nowUs: number): Uint8Array | undefined {
  if (room.first === 1) return undefined;
  const notes = new Notes(room);
  const first = notes.firstKept(
    ({ roomOp, timestampUs }) => roomOp >= room.first || nowUs - timestampUs < UPLOAD_GRACE_US,
  );
  return first > notes.hidden.first ? encodeItem(ItemType.trim, notes.hidden.id, first) : undefined;
}
