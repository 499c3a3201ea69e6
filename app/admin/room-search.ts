import { z } from "zod";
import type { Chat, Freshness } from "../edge/chat.ts";
import { searchForm } from "../rooms/search-form.ts";

/** One request looks at no more rooms than this many pages hold. */
const PAGES_MAX = 20;
const SCAN_PAGE_ROOMS = 1000;
const ENOUGH_MATCHES = 100;

export const roomMatches = z.object({
  rooms: z.array(z.object({ room: z.string(), head: z.int(), first: z.int() })),
  next: z.string().nullable().describe("There may be few matches, or none, and still a `next`."),
});

export type RoomMatches = z.infer<typeof roomMatches>;

/** Rooms whose names hold `text`. Rooms are stored by id, so only each answer is in order of name. */
export async function searchRooms(
  chat: Pick<Chat, "listRooms">,
  text: string,
  cursor: string | undefined,
  freshness: Freshness,
): Promise<RoomMatches> {
  const wanted = searchForm(text);
  const rooms: RoomMatches["rooms"] = [];
  let next = cursor;
  for (let pages = 0; pages < PAGES_MAX && rooms.length < ENOUGH_MATCHES; pages++) {
    const page = await chat.listRooms(next, wanted ? SCAN_PAGE_ROOMS : ENOUGH_MATCHES, freshness);
    for (const { name, head, first } of page.rooms) {
      if (searchForm(name).includes(wanted)) rooms.push({ room: name, head, first });
    }
    next = page.next;
    if (next === undefined) break;
    // A stale read answers at once, and the node has other work.
    await new Promise(setImmediate);
  }
  const { compare } = new Intl.Collator("en", { numeric: true });
  return { rooms: rooms.sort((a, b) => compare(a.room, b.room)), next: next ?? null };
}
