// Users: their profiles, rooms, connections and tokens.
import { z } from "zod";
import { present } from "../../../net/assert.ts";
import { USER_PROFILE } from "../../directory/profiles.ts";
import type { ConnectionList } from "../../live/connections.ts";
import { requireSelf } from "../auth/access.ts";
import type { Freshness } from "../chat.ts";
import { cachedAuthor, cachedRoom } from "../names.ts";
import { promised } from "../promised.ts";
import type { Services } from "../services.ts";
import { catchUp, pageOf } from "./directory-reads.ts";
import { storedProfile } from "./profile-input.ts";
import { cursor, newProfile, stale, staleQuery, wholeNumberOr } from "./requests.ts";
import { defineRoute } from "./route.ts";
import { metadata, next, nothing, op, role } from "./shapes.ts";

const PAGE_MAX_ROOMS = 5000;
/** In the year 9999. */
const LATEST_EXP = 253_402_300_799;

const userFields = { user: z.string(), name: z.string().nullable(), metadata, online: z.boolean() };
const userShape = z.object(userFields).meta({ id: "User" });

const revocation = z.union(
  [
    z.strictObject({
      jti: z.string().min(1),
      exp: z.number().positive().optional().describe("The token's own, in epoch seconds."),
    }),
    z.strictObject({ user: z.string() }),
  ],
  'must be {"jti": TEXT, "exp"?: SECONDS} or {"user": TEXT}',
);

export const userRoutes = [
  defineRoute({
    name: "getMe",
    method: "GET",
    path: "/v1/me",
    summary: "Show the caller",
    needs: "token",
    query: staleQuery,
    answer: z.object({ ...userFields, admin: z.boolean() }),
    handle: async ({ caller, freshness }, services) => ({
      ...(await describeUser(services, caller.user.name, freshness)),
      admin: caller.isAdmin,
    }),
  }),

  defineRoute({
    name: "listMyRooms",
    method: "GET",
    path: "/v1/me/rooms",
    summary: "List the caller's memberships, with unread counts",
    needs: "token",
    query: z.object({
      cursor,
      limit: wholeNumberOr(PAGE_MAX_ROOMS, 1, PAGE_MAX_ROOMS),
      stale,
    }),
    answer: z.object({
      rooms: z.array(z.object({ room: z.string(), role, head: op, read: op, unread: z.int() })),
      next,
    }),
    async handle({ caller, query: { cursor, limit }, freshness }, { chat, directory }) {
      await catchUp(directory, freshness);
      const user = caller.user.name;
      const found = directory.members.ofUser(user, { after: cursor, limit: limit + 1 });
      const { items, next } = pageOf(found, limit, ({ roomKey }) => roomKey);
      const markers = directory.markers.ofUser(user);
      const places = items
        .filter(({ role }) => role !== "banned")
        .map(({ room, roomKey, role }) => ({
          room: cachedRoom(room),
          role,
          readOp: markers.get(roomKey) ?? 0,
        }));
      const counts = await chat.unread(places, freshness);
      const rooms = places.map(({ room, role, readOp }, index) => {
        const { head, unread } = present(counts[index]);
        return { room: room.name, role, head, read: readOp, unread };
      });
      return { rooms, next };
    },
  }),

  defineRoute({
    name: "getUser",
    method: "GET",
    path: "/v1/users/{user}",
    summary: "Show a user's profile",
    needs: "token",
    query: staleQuery,
    answer: userShape,
    handle: (call, services) =>
      describeUser(services, cachedAuthor(call.param("user")).name, call.freshness),
  }),

  defineRoute({
    name: "setUser",
    method: "PUT",
    path: "/v1/users/{user}",
    summary: "Replace a profile: the caller's own, or as an admin anyone's",
    needs: "token",
    body: newProfile,
    answer: userShape,
    async handle(call, services) {
      const user = cachedAuthor(call.param("user"));
      requireSelf(call.caller, user, "setting another's profile");
      const profile = storedProfile(call.body);
      services.gate.charge(call.caller);
      const { records } = services.directory;
      await promised((done) => records.put(USER_PROFILE, [user.name, ""], profile, done));
      return await describeUser(services, user.name, "stale");
    },
  }),

  defineRoute({
    name: "listConnections",
    method: "GET",
    path: "/v1/users/{user}/connections",
    summary: "List a user's connections to every node",
    needs: "admin",
    answer: z.object({
      count: z.int(),
      connections: z.array(z.looseObject({ node: z.string() })),
      silent_nodes: z.array(z.string()),
    }),
    async handle(call, { live, chat }) {
      const user = cachedAuthor(call.param("user")).name;
      const list = await promised<ConnectionList>((done) => live.connections.list(user, done));
      return {
        count: list.count,
        connections: list.connections.map(({ node, details }) => ({
          ...details,
          node: chat.nodeName(node),
        })),
        silent_nodes: list.silentNodes.map((node) => chat.nodeName(node)),
      };
    },
  }),

  defineRoute({
    name: "disconnectUser",
    method: "DELETE",
    path: "/v1/users/{user}/connections",
    summary: "Close a user's connections to every node",
    needs: "admin",
    answer: nothing,
    async handle(call, { live }) {
      const user = cachedAuthor(call.param("user")).name;
      await promised((done) => live.connections.disconnect(user, "closed by an admin", done));
      return {};
    },
  }),

  defineRoute({
    name: "revoke",
    method: "POST",
    path: "/v1/revocations",
    summary: "Revoke one token, or all that a user has been issued",
    needs: "admin",
    body: revocation,
    answer: nothing,
    audit: (body): Record<string, string> => ("jti" in body ? { jti: body.jti } : body),
    async handle({ body }, { directory: { revocations } }) {
      if ("jti" in body) {
        const expiresAtMs = Math.min(body.exp ?? LATEST_EXP, LATEST_EXP) * 1000;
        await promised((done) => revocations.revokeToken(body.jti, expiresAtMs, done));
        return {};
      }
      // `iat` has whole seconds. Voiding all of this one, and waiting it out, spares the next token.
      const beforeMs = (Math.floor(Date.now() / 1000) + 1) * 1000;
      const user = cachedAuthor(body.user).name;
      await promised((done) => revocations.revokeUser(user, beforeMs, done));
      await Bun.sleep(Math.min(Math.max(0, beforeMs + 1 - Date.now()), 1001));
      return {};
    },
  }),
];

async function describeUser(
  { directory, live }: Services,
  user: string,
  freshness: Freshness,
): Promise<z.infer<typeof userShape>> {
  await catchUp(directory, freshness);
  const { name = null, metadata = {} } = directory.records.get(USER_PROFILE, [user, ""]) ?? {};
  return { user, name, metadata, online: live.isOnline(user) };
}
