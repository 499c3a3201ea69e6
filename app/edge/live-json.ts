// Presence, typing and receipts as items of the JSON protocol.
import type { Room } from "../../net/ids.ts";
import type { RoomUpdate } from "../live/audiences.ts";

export const PRESENT_NAMES_MAX = 500;

/** The lists of which a reader has missed an update. */
export interface Gaps {
  readonly presence: boolean;
  readonly reads: boolean;
}

let last: { update: RoomUpdate; room: string; json: string } | undefined;

/** One or more items, without the array's brackets. A room's watchers share one encoding. */
export function updateJson({ name: room }: Room, update: RoomUpdate, gaps?: Gaps): string {
  if (gaps) return encode(room, update, gaps);
  if (last?.update !== update || last.room !== room) {
    last = { update, room, json: encode(room, update, undefined) };
  }
  return last.json;
}

function encode(room: string, { presence, typing, reads }: RoomUpdate, gaps?: Gaps): string {
  const items: object[] = [];
  if (presence) {
    const { count, joined, left, isPartial } = presence;
    const partial = gaps?.presence || isPartial;
    items.push({ type: "presence", room, count, joined, left, partial });
  }
  if (typing) items.push({ type: "typing", room, users: typing });
  if (reads) {
    const partial = gaps?.reads || reads.isPartial;
    items.push({ type: "read", room, markers: reads.markers, partial });
  }
  return JSON.stringify(items).slice(1, -1);
}
