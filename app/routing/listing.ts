import { ChatError } from "../../net/errors.ts";
import { VSHARD_COUNT } from "../../net/ids.ts";
import { compareRooms } from "../../storage/snapshot/format.ts";
import type { Freshness, RoomGroup } from "../group/room-group.ts";
import type { ListedRoom } from "../rooms/queries.ts";
import { ownedRoomsQuery } from "../rooms/vshard-queries.ts";

type Answer = ReturnType<typeof ownedRoomsQuery.run>;

/** One page from all of `groups`. Undefined if some vShard was in none of them when they answered. */
export function listOnce(
  groups: readonly RoomGroup[],
  page: { afterId?: Uint8Array | undefined; limit: number },
  freshness: Freshness,
  done: (outcome: ListedRoom[] | ChatError | undefined) => void,
): void {
  const answers: Answer[] = [];
  let failure: ChatError | undefined;
  let left = groups.length;
  if (left === 0) done(undefined);
  for (const group of groups) {
    group.read(ownedRoomsQuery, page, freshness, (outcome) => {
      if (outcome instanceof ChatError) failure = outcome;
      else answers.push(outcome);
      if (--left === 0) done(combine(answers, page.limit) ?? failure);
    });
  }
}

function combine(answers: readonly Answer[], limit: number): ListedRoom[] | undefined {
  if (new Set(answers.flatMap(({ vshards }) => vshards)).size < VSHARD_COUNT) return undefined;
  // A vShard that moved between two answers is in both.
  const rooms = answers.flatMap((answer) => answer.rooms);
  rooms.sort((a, b) => compareRooms(a.id, b.id) || b.head - a.head);
  return rooms
    .filter((room, at) => at === 0 || compareRooms(room.id, (rooms[at - 1] as ListedRoom).id) !== 0)
    .slice(0, limit);
}
