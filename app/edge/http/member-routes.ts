// Who belongs to a room.
import { z } from "zod";
import { ChatError } from "../../../net/errors.ts";
import type { Role } from "../../directory/members.ts";
import { roleChangeRefusal, standingOf } from "../auth/access.ts";
import { cachedAuthor } from "../names.ts";
import { promised } from "../promised.ts";
import type { Services } from "../services.ts";
import { catchUp, pageOf } from "./directory-reads.ts";
import { AN_OBJECT, cursor, stale, staleQuery, wholeNumberOr } from "./requests.ts";
import { type Call, defineRoute } from "./route.ts";
import { next, role } from "./shapes.ts";

const PAGE_MAX_MEMBERS = 1000;

const membership = z
  .object({ room: z.string(), user: z.string(), role: role.nullable() })
  .meta({ id: "Membership" });

const ofMember = {
  path: "/v1/rooms/{room}/members/{user}",
  needs: "read",
  answer: membership,
} as const;

export const memberRoutes = [
  defineRoute({
    name: "listMembers",
    method: "GET",
    path: "/v1/rooms/{room}/members",
    summary: "List a room's members, the banned included",
    needs: "read",
    query: z.object({
      cursor,
      limit: wholeNumberOr(PAGE_MAX_MEMBERS, 1, PAGE_MAX_MEMBERS),
      stale,
    }),
    answer: z.object({ members: z.array(z.object({ user: z.string(), role })), next }),
    async handle({ room, query: { cursor, limit }, freshness }, { directory }) {
      await catchUp(directory, freshness);
      const found = directory.members.ofRoom(room, { after: cursor, limit: limit + 1 });
      const { items, next } = pageOf(found, limit, ({ user }) => user);
      return { members: items.map(({ user, role }) => ({ user, role })), next };
    },
  }),

  defineRoute({
    ...ofMember,
    name: "getMember",
    method: "GET",
    summary: "Show one user's role",
    query: staleQuery,
    async handle(call, { directory }) {
      const user = cachedAuthor(call.param("user")).name;
      await catchUp(directory, call.freshness);
      const role = directory.members.roleOf(call.room, user);
      if (!role) throw new ChatError("not_found", "the user has no role in this room");
      return { room: call.room.name, user, role };
    },
  }),

  defineRoute({
    ...ofMember,
    name: "setMember",
    method: "PUT",
    summary: "Give a user a role, as far as the caller's own allows",
    // Strict, because a misspelt ban would otherwise let the user in.
    body: z
      .strictObject({ role: role.default("member") }, `${AN_OBJECT} with only a role`)
      .default({ role: "member" }),
    audit: ({ role }) => ({ role }),
    handle: (call, services) => setRole(call, services, call.body.role),
  }),

  defineRoute({
    ...ofMember,
    name: "removeMember",
    method: "DELETE",
    summary: "Take a user's role away, as far as the caller's own allows",
    handle: (call, services) => setRole(call, services, undefined),
  }),
];

async function setRole(
  call: Call,
  { directory: { members }, gate }: Services,
  to: Role | undefined,
): Promise<z.infer<typeof membership>> {
  const { caller, room } = call;
  const user = cachedAuthor(call.param("user")).name;
  const isOwn = user === caller.user.name;
  // It runs once the copy has caught up, so both roles are the latest acknowledged.
  function check(from: Role | undefined): ChatError | undefined {
    const standing = standingOf(caller, room, members.roleOf(room, caller.user.name));
    return roleChangeRefusal(standing, room, { isOwn, from, to });
  }
  gate.charge(caller);
  await promised((done) => members.set(room, user, to, done, check));
  return { room: room.name, user, role: to ?? null };
}
