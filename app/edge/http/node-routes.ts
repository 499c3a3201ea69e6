// How this node and its cluster are doing.
import { z } from "zod";
import { ChatError } from "../../../net/errors.ts";
import { UNTRUSTED } from "../auth/authority.ts";
import { DRAINING } from "../sessions.ts";
import { syncStatus } from "../sync-status.ts";
import { defineRoute } from "./route.ts";

export const nodeRoutes = [
  defineRoute({
    name: "getStatus",
    method: "GET",
    path: "/v1/status",
    summary: "Show the cluster's groups and nodes, as this node sees them",
    needs: "admin",
    isLocal: true,
    answer: z.object({
      node: z.string(),
      groups: z.array(
        z.object({
          id: z.int(),
          view: z.int(),
          primary: z.string().nullable(),
          commit: z.int(),
          status: z.string(),
          nodes: z.array(z.string()),
        }),
      ),
      nodes: z.array(z.object({ name: z.string(), role: z.string(), up: z.boolean() })),
      fingerprint: z.string(),
      encryption: z.object({ current_key: z.int(), keys_in_use: z.array(z.int()) }).nullable(),
      sync: syncStatus,
    }),
    handle: (_, { chat }) => chat.status(),
  }),

  defineRoute({
    name: "getHealth",
    method: "GET",
    path: "/healthz",
    summary: "Tell that the process runs",
    needs: "nothing",
    answer: z.object({ status: z.string() }),
    handle: () => ({ status: "ok" }),
  }),

  defineRoute({
    name: "getReadiness",
    method: "GET",
    path: "/readyz",
    summary: "Tell whether this node can serve writes",
    needs: "nothing",
    answer: z.object({ status: z.string() }),
    handle(_, { chat, sessions, directory }) {
      if (sessions.isDraining) throw new ChatError("unavailable", DRAINING);
      const reason = chat.unreadiness() ?? (directory.isTrusted ? undefined : UNTRUSTED);
      if (reason !== undefined) throw new ChatError("unavailable", reason);
      return { status: "ready" };
    },
  }),
];
