// Who may sign in to the admin page.
import { z } from "zod";
import { catchUp } from "../../edge/http/directory-reads.ts";
import { AN_OBJECT, staleQuery, text } from "../../edge/http/requests.ts";
import { defineRoute, type Route } from "../../edge/http/route.ts";
import { nothing, time } from "../../edge/http/shapes.ts";
import { type Account, foldedName } from "../accounts.ts";
import { type Admin, LINK_TTL_SECONDS } from "../admin.ts";

const LINK_TTL_MAX_SECONDS = 7 * 86_400;
const TTL_ERROR = `must be a whole number from 1 to ${LINK_TTL_MAX_SECONDS}, which is 7 days`;

const accountShape = z.object({ name: z.string(), password_set_at: time });

function accountJson({ name, changedAtMs }: Account): z.infer<typeof accountShape> {
  return { name, password_set_at: new Date(changedAtMs).toISOString() };
}

export function accountRoutes(admin: Admin): Route[] {
  const { accounts } = admin;
  const ttl = z.int(TTL_ERROR).min(1, TTL_ERROR).max(LINK_TTL_MAX_SECONDS, TTL_ERROR);
  return [
    defineRoute({
      name: "listAdmins",
      method: "GET",
      path: "/v1/admins",
      summary: "List who may sign in to the admin page",
      needs: "admin",
      query: staleQuery,
      answer: z.object({ admins: z.array(accountShape) }),
      async handle({ freshness }, { directory }) {
        await catchUp(directory, freshness);
        return { admins: accounts.list().map(accountJson) };
      },
    }),

    defineRoute({
      name: "setAdmin",
      method: "PUT",
      path: "/v1/admins/{name}",
      summary: "Add an admin, or replace their password and so end their sessions",
      needs: "admin",
      body: z.object({ password: text }, AN_OBJECT),
      answer: accountShape,
      handle: async (call) =>
        accountJson(await accounts.set(call.param("name"), call.body.password)),
    }),

    defineRoute({
      name: "removeAdmin",
      method: "DELETE",
      path: "/v1/admins/{name}",
      summary: "Remove an admin, and end their sessions",
      needs: "admin",
      answer: nothing,
      async handle(call) {
        await accounts.remove(foldedName(call.param("name")));
        return {};
      },
    }),

    defineRoute({
      name: "createAdminLink",
      method: "POST",
      path: "/v1/admin-links",
      summary: "Make a one-time link with which to become an admin",
      needs: "admin",
      body: z.object({ ttl_seconds: ttl.optional() }, AN_OBJECT).default({}),
      answer: z.object({ url: z.string(), expires_at: time }),
      statuses: [201],
      handle: ({ body }) => admin.createLink(body.ttl_seconds ?? LINK_TTL_SECONDS),
    }),
  ];
}
