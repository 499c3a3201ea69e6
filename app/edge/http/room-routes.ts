// Rooms as a whole.
import { z } from "zod";
import { ROOM_PROFILE } from "../../directory/profiles.ts";
import { PAGE_MAX_EVENTS } from "../../rooms/queries.ts";
import { promised } from "../promised.ts";
import type { Services } from "../services.ts";
import { catchUp } from "./directory-reads.ts";
import { storedProfile } from "./profile-input.ts";
import { cursor, newProfile, stale, staleQuery, wholeNumberOr } from "./requests.ts";
import { type Call, defineRoute } from "./route.ts";
import { metadata, next, op, role } from "./shapes.ts";

const roomShape = z
  .object({
    room: z.string(),
    name: z.string().nullable().describe("For display."),
    metadata,
    head: op,
    first: op,
    role: role.nullable().describe("The caller's."),
  })
  .meta({ id: "Room" });

export const roomRoutes = [
  defineRoute({
    name: "listRooms",
    method: "GET",
    path: "/v1/rooms",
    summary: "List the rooms that have events",
    needs: "admin",
    query: z.object({ cursor, limit: wholeNumberOr(100, 1, PAGE_MAX_EVENTS), stale }),
    answer: z.object({ rooms: z.array(z.object({ room: z.string(), head: op, first: op })), next }),
    async handle({ query, freshness }, { chat }) {
      const page = await chat.listRooms(query.cursor || undefined, query.limit, freshness);
      const rooms = page.rooms.map(({ name, head, first }) => ({ room: name, head, first }));
      return { rooms, next: page.next ?? null };
    },
  }),

  defineRoute({
    name: "getRoom",
    method: "GET",
    path: "/v1/rooms/{room}",
    summary: "Show a room",
    needs: "read",
    query: staleQuery,
    answer: roomShape,
    handle: describeRoom,
  }),

  defineRoute({
    name: "setRoom",
    method: "PUT",
    path: "/v1/rooms/{room}",
    summary: "Replace a room's display name and metadata",
    needs: "manage",
    body: newProfile,
    answer: roomShape,
    async handle(call, services) {
      const { caller, room, body } = call;
      const profile = { room: room.name, ...storedProfile(body) };
      services.gate.charge(caller);
      const { records } = services.directory;
      await promised((done) => records.put(ROOM_PROFILE, [room.key, ""], profile, done));
      return await describeRoom(call, services);
    },
  }),
];

async function describeRoom(
  { caller, room, freshness }: Call,
  { chat, directory }: Services,
): Promise<z.infer<typeof roomShape>> {
  const [{ head, first }] = await Promise.all([
    chat.read(room, 0, 0, freshness),
    catchUp(directory, freshness),
  ]);
  const { name = null, metadata = {} } = directory.records.get(ROOM_PROFILE, [room.key, ""]) ?? {};
  const role = directory.members.roleOf(room, caller.user.name) ?? null;
  return { room: room.name, name, metadata, head, first, role };
}
