// Read markers, presence and typing, for clients that have no WebSocket.
import { z } from "zod";
import { PRESENT_NAMES_MAX } from "../live-json.ts";
import { markRead } from "../read-marker.ts";
import { catchUp, pageOf } from "./directory-reads.ts";
import { AN_OBJECT, cursor, stale, wholeNumberOr } from "./requests.ts";
import { defineRoute, type Route } from "./route.ts";
import { next, nothing, op } from "./shapes.ts";

const PAGE_MAX_MARKERS = 1000;
const AN_OP = "must be a whole number, 0 or more";

function typingRoute(name: string, method: "PUT" | "DELETE", summary: string): Route {
  return defineRoute({
    name,
    method,
    path: "/v1/rooms/{room}/typing",
    summary,
    needs: "write",
    answer: nothing,
    isRoutine: true,
    handle({ caller, room }, { live }) {
      live.setTyping(room, caller.user.name, method === "PUT");
      return {};
    },
  });
}

export const liveRoutes = [
  defineRoute({
    name: "markRead",
    method: "PUT",
    path: "/v1/rooms/{room}/read",
    summary: "Raise the caller's read marker",
    needs: "read",
    body: z.object({ op: z.int(AN_OP).min(0, AN_OP) }, AN_OBJECT),
    answer: z.object({ room: z.string(), op }),
    isRoutine: true,
    handle: async ({ caller, room, body }, services) => ({
      room: room.name,
      op: await markRead(services, room, caller.user.name, body.op),
    }),
  }),

  defineRoute({
    name: "listReadMarkers",
    method: "GET",
    path: "/v1/rooms/{room}/read",
    summary: "List how far each user has read",
    needs: "read",
    query: z.object({
      cursor,
      limit: wholeNumberOr(PAGE_MAX_MARKERS, 1, PAGE_MAX_MARKERS),
      stale,
    }),
    answer: z.object({ markers: z.array(z.object({ user: z.string(), op })), next }),
    async handle({ room, query: { cursor, limit }, freshness }, { directory }) {
      await catchUp(directory, freshness);
      const found = directory.markers.ofRoom(room, { after: cursor, limit: limit + 1 });
      const { items, next } = pageOf(found, limit, ({ user }) => user);
      return { markers: items.map(({ user, op }) => ({ user, op })), next };
    },
  }),

  defineRoute({
    name: "getPresence",
    method: "GET",
    path: "/v1/rooms/{room}/presence",
    summary: "Show who is present and who is typing",
    needs: "read",
    answer: z.object({ count: z.int(), users: z.array(z.string()), typing: z.array(z.string()) }),
    handle: ({ room }, { live }) => ({
      ...live.presentIn(room, PRESENT_NAMES_MAX),
      typing: live.typingIn(room),
    }),
  }),

  typingRoute("startTyping", "PUT", "Show the caller as typing, for 6 s"),
  typingRoute("stopTyping", "DELETE", "Stop showing the caller as typing"),
];
