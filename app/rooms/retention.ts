// Finding what has expired. Only the primary looks, and what it finds goes through the log, so that
// every replica drops the same events whatever its clock says.
import { isHiddenRoom, vshardOf } from "../../net/ids.ts";
import { timestampUsOf } from "../../net/message.ts";
import { encodeItem, ItemType, Retention } from "./items.ts";
import type { RoomFacts, RoomStore } from "./room-store.ts";

const ROOMS_PER_PAGE = 64;
const EVENTS_PER_STEP = 256;

export function retentionOf(room: RoomFacts, ofCluster: Retention): Retention {
  if (isHiddenRoom(room.id)) return { maxAgeSeconds: 0, maxCount: 0 };
  return room.attributes.length > 0 ? Retention.decode(room.attributes) : ofCluster;
}

/** The first op that the room's limit on count lets it keep. */
export function firstByCount(room: RoomFacts, { maxCount }: Retention): number {
  return maxCount > 0 ? Math.max(room.first, room.head - maxCount + 1) : room.first;
}

/** One pass over every room, in small steps. A step gives a `trim` item if it found one. */
export function* sweep(
  store: RoomStore,
  ofCluster: Retention,
  nowUs: number,
): Generator<Uint8Array | undefined> {
  for (const id of roomIds(store)) {
    let fromOp = 0;
    for (let isDone = false; !isDone; ) {
      // Looked up afresh in each step, because the room may have left memory or moved on.
      const room = store.facts(id);
      if (!room || !store.holdings.owns(vshardOf(id))) break;
      const retention = retentionOf(room, ofCluster);
      fromOp = Math.max(fromOp, firstByCount(room, retention));
      const expired = countExpired(store, room, fromOp, nowUs, retention);
      fromOp += expired;
      isDone = expired < EVENTS_PER_STEP;
      yield fromOp > room.first ? encodeItem(ItemType.trim, id, fromOp) : undefined;
    }
  }
}

/** A room is cut from its start only, so an old event behind a newer one waits for it. */
function countExpired(
  store: RoomStore,
  room: RoomFacts,
  fromOp: number,
  nowUs: number,
  { maxAgeSeconds }: Retention,
): number {
  if (maxAgeSeconds === 0) return 0;
  const cutOffUs = nowUs - maxAgeSeconds * 1e6;
  const count = (limit: number): number => {
    const events = store.events(room, fromOp, limit);
    const kept = events.findIndex(({ message }) => timestampUsOf(message) >= cutOffUs);
    return kept === -1 ? events.length : kept;
  };
  return count(1) && count(EVENTS_PER_STEP);
}

/** Every room that the group owns, in small steps. It may have moved by the time that it comes. */
export function* roomIds(store: RoomStore): Generator<Uint8Array> {
  for (let afterId: Uint8Array | undefined; ; ) {
    const ids = store.list(afterId, ROOMS_PER_PAGE).map(({ id }) => new Uint8Array(id));
    yield* ids;
    if (ids.length < ROOMS_PER_PAGE) return;
    afterId = ids.at(-1);
  }
}
