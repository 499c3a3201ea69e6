// What an admin may ask about rooms and users, beyond what clients can.
import { decodeJwt } from "jose";
import { z } from "zod";
import { issueToken } from "../../edge/auth/issue-token.ts";
import { catchUp, pageOf } from "../../edge/http/directory-reads.ts";
import { cursor, stale, text, wholeNumber } from "../../edge/http/requests.ts";
import { defineRoute, type Route } from "../../edge/http/route.ts";
import { next, role, time } from "../../edge/http/shapes.ts";
import { cachedAuthor } from "../../edge/names.ts";
import { roomMatches, searchRooms } from "../room-search.ts";

const TOKEN_TTL_MAX_SECONDS = 10 * 365 * 86_400;
const TTL_ERROR = `must be a whole number from 1 to ${TOKEN_TTL_MAX_SECONDS}`;

/** So many of the longest names still fit the limit on a token's size. */
const ROOMS_MAX = 80;
const ROOMS_ERROR = `must be a list of up to ${ROOMS_MAX} room names`;

const limit = wholeNumber(1, 1000).default(100);

/** Strict, because a misspelt lifetime would be taken for the default. */
const newToken = z.strictObject(
  {
    user: text,
    rooms: z.array(text, ROOMS_ERROR).max(ROOMS_MAX, ROOMS_ERROR).optional(),
    admin: z.boolean("must be true or false").default(false),
    ttl_seconds: z
      .int(TTL_ERROR)
      .min(1, TTL_ERROR)
      .max(TOKEN_TTL_MAX_SECONDS, TTL_ERROR)
      .default(3600),
  },
  "must be a JSON object with only user, rooms, admin and ttl_seconds",
);

export const chatRoutes: Route[] = [
  defineRoute({
    name: "searchRooms",
    method: "GET",
    path: "/v1/room-search",
    summary: "Find the rooms whose names hold some text",
    needs: "admin",
    query: z.object({ q: z.string().default(""), cursor, stale }),
    answer: roomMatches,
    handle: ({ query, freshness }, { chat }) => searchRooms(chat, query.q, query.cursor, freshness),
  }),

  defineRoute({
    name: "listOnline",
    method: "GET",
    path: "/v1/online",
    summary: "List the users who are connected to any node, the longest there first",
    needs: "admin",
    query: z.object({ limit }),
    answer: z.object({ count: z.int(), users: z.array(z.string()) }),
    handle: ({ query }, { live }) => live.online(query.limit),
  }),

  defineRoute({
    name: "listUserRooms",
    method: "GET",
    path: "/v1/users/{user}/rooms",
    summary: "List a user's roles, bans included",
    needs: "admin",
    query: z.object({ cursor, limit, stale }),
    answer: z.object({ rooms: z.array(z.object({ room: z.string(), role })), next }),
    async handle(call, { directory }) {
      const { cursor: after, limit } = call.query;
      const user = cachedAuthor(call.param("user")).name;
      await catchUp(directory, call.freshness);
      const found = directory.members.ofUser(user, { after, limit: limit + 1 });
      const { items, next } = pageOf(found, limit, ({ roomKey }) => roomKey);
      return { rooms: items.map(({ room, role }) => ({ room, role })), next };
    },
  }),

  defineRoute({
    name: "issueToken",
    method: "POST",
    path: "/v1/tokens",
    summary: "Issue a token, as `tigerchat token` does",
    needs: "admin",
    body: newToken,
    answer: z.object({ token: z.string(), jti: z.string(), expires_at: time }),
    statuses: [201],
    audit: ({ user, rooms, admin, ttl_seconds }) => ({
      user,
      ...(rooms && { rooms: rooms.join(", ") }),
      ...(admin && { admin: "true" }),
      ttl_seconds: String(ttl_seconds),
    }),
    async handle({ caller, body: { ttl_seconds, ...request } }, services) {
      const { directory, authority, tokenKey } = services;
      // A caller whose revocation this node has missed must not get a token that outlives it.
      await catchUp(directory, "fresh");
      authority.requireValid(caller);
      const token = await issueToken(tokenKey, { ...request, ttlSeconds: ttl_seconds });
      const { jti = "", exp = 0 } = decodeJwt(token);
      return { token, jti, expires_at: new Date(exp * 1000).toISOString() };
    },
  }),
];
