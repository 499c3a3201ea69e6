// Growing and shrinking the cluster: invites, joining, groups and retiring.
import { z } from "zod";
import { present } from "../../../net/assert.ts";
import { ChatError } from "../../../net/errors.ts";
import { defineRoute, type Route } from "../../edge/http/route.ts";
import { formation, liveNodeNamed, nextGroupId, nodeRetirement } from "../../roster/changes.ts";
import { joinRequestSchema } from "../../roster/join-protocol.ts";
import {
  groupNumbered,
  groupState,
  groupsOf,
  liveGroups,
  nameOf,
  ROLES,
  type Roster,
  type RosterGroup,
} from "../../roster/roster.ts";
import type { Admin } from "../admin.ts";

const INVITE_TTL_SECONDS = 3600;
const INVITE_TTL_MAX_SECONDS = 7 * 86_400;
/** A node that is retired first has this long to send its clients elsewhere. */
const DRAIN_MS = 3000;

const groupJson = z.object({ id: z.int(), state: groupState, nodes: z.array(z.string()) });

const rosterJson = z.object({
  revision: z.int(),
  nodes: z.array(
    z.object({
      name: z.string(),
      role: z.enum(ROLES),
      url: z.string(),
      up: z.boolean(),
      groups: z.array(z.int()),
    }),
  ),
  groups: z.array(groupJson),
  next_group: z.int(),
});

export type GroupJson = z.infer<typeof groupJson>;
export type RosterJson = z.infer<typeof rosterJson>;

function describeGroup(roster: Roster, { id, state, members }: RosterGroup): GroupJson {
  return { id, state, nodes: members.map((node) => nameOf(roster, node)) };
}

export function rosterRoutes(admin: Admin): Route[] {
  const { parts } = admin;
  const { roster: log, admissions, steward } = parts;
  return [
    defineRoute({
      name: "getRoster",
      method: "GET",
      path: "/v1/roster",
      summary: "Show the nodes and groups that are not retired, as this node knows them",
      needs: "admin",
      isLocal: true,
      answer: rosterJson,
      handle() {
        const roster = log.current;
        return {
          revision: roster.revision,
          nodes: parts.nodes().map(({ id, name, role, url }) => ({
            name,
            role,
            url,
            up: parts.isUp(id),
            groups: groupsOf(roster, id).map((group) => group.id),
          })),
          groups: liveGroups(roster).map((group) => describeGroup(roster, group)),
          next_group: nextGroupId(roster),
        };
      },
    }),

    defineRoute({
      name: "createInvite",
      method: "POST",
      path: "/v1/invites",
      summary: "Make a one-time code with which a host joins the cluster",
      needs: "admin",
      statuses: [201],
      body: z.object({
        role: z.enum(ROLES).optional(),
        replace: z.string().optional().describe("The stopped node whose place the host takes."),
        ttl_seconds: z.int().min(1).max(INVITE_TTL_MAX_SECONDS).default(INVITE_TTL_SECONDS),
      }),
      answer: z.object({ code: z.string(), expires_at: z.iso.datetime() }),
      audit: ({ role, replace }) => ({ ...(role && { role }), ...(replace && { replace }) }),
      async handle({ body: { role, replace: replaces, ttl_seconds } }) {
        const { code, expiresAtMs } = await admissions.invite({
          role,
          replaces,
          ttlMs: ttl_seconds * 1000,
        });
        return { code, expires_at: new Date(expiresAtMs).toISOString() };
      },
    }),

    defineRoute({
      name: "join",
      method: "POST",
      path: "/v1/join",
      summary: "Prove an invite code, as the join command does",
      needs: "nothing",
      body: joinRequestSchema,
      answer: z.object({ welcome: z.string().describe("A JWE for the request's `reply_key`.") }),
      async handle({ body, address }) {
        try {
          const { node, welcome } = await admissions.admit(body);
          admin.audit.record("nodeJoined", undefined, {
            address,
            node: body.node,
            role: node.role,
          });
          return { welcome };
        } catch (error) {
          if (error instanceof ChatError && error.code !== "unavailable") {
            admin.incidents.note("joinRefused", { address, node: body.node, cause: error.message });
          }
          throw error;
        }
      },
    }),

    defineRoute({
      name: "formGroup",
      method: "POST",
      path: "/v1/groups",
      summary: "Form a room group on three replicas. It opens once all three are up",
      needs: "admin",
      statuses: [202],
      body: z.object({
        nodes: z.array(z.string()).length(3),
        id: z
          .int()
          .optional()
          .describe("The number that it should get, which makes a repeat safe."),
      }),
      answer: groupJson,
      audit: ({ nodes }) => ({ nodes: nodes.join(", ") }),
      async handle({ body }) {
        let id = 0;
        const roster = await log.change((roster) => {
          const change = formation(roster, body.nodes);
          id = body.id ?? change.group.id;
          if (id === change.group.id) return change;
          const known = liveGroups(roster).find((group) => group.id === id);
          if (Bun.deepEquals(known?.members, change.group.members)) return undefined;
          throw new ChatError("key_conflict", `the next group's number is ${change.group.id}`);
        });
        return describeGroup(roster, present(groupNumbered(roster, id)));
      },
    }),

    defineRoute({
      name: "retireGroup",
      method: "DELETE",
      path: "/v1/groups/{group}",
      summary: "Retire an empty room group. It is unavailable until the last moves are swept",
      needs: "admin",
      answer: z.object({ id: z.int(), state: groupState }),
      async handle(call) {
        const text = call.param("group");
        if (!/^\d{1,9}$/.test(text))
          throw new ChatError("invalid", "a group is named by its number");
        await steward.retire(Number(text));
        return { id: Number(text), state: "retired" as const };
      },
    }),

    defineRoute({
      name: "retireNode",
      method: "DELETE",
      path: "/v1/nodes/{node}",
      summary: "Drain a node that is in no group, and withdraw its keys",
      needs: "admin",
      answer: z.object({ node: z.string(), state: z.string() }),
      async handle(call) {
        const name = call.param("node");
        const roster = await log.fresh();
        const node = nodeRetirement(roster, name) && liveNodeNamed(roster, name);
        if (node && parts.isUp(node.id)) {
          await admin.drains.drain(node.name, call.caller.user.id, DRAIN_MS).catch((error) => {
            // One that does not answer must be retired all the same.
            if (!(error instanceof ChatError)) throw error;
          });
        }
        await log.change((newest) => nodeRetirement(newest, name));
        return { node: name, state: "retired" };
      },
    }),
  ];
}
