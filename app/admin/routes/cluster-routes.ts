// Watching and tending the nodes. What needs no majority is served without one.
import { z } from "zod";
import { flag, stale, wholeNumber } from "../../edge/http/requests.ts";
import { defineRoute, type Route } from "../../edge/http/route.ts";
import type { Admin } from "../admin.ts";
import { effectiveSetting, effectiveSettings } from "../effective-settings.ts";
import { healthOf, healthSchema } from "../health.ts";
import { localBackupStatus } from "../local-backup.ts";
import { surveySchema } from "../survey.ts";

const auditEntry = z.object({
  op: z.int().nullable().describe("Null while only this node has the entry."),
  at: z.iso.datetime(),
  node: z.string(),
  actor: z.string().nullable().describe("Null if the cluster did it by itself."),
  action: z.string(),
  details: z.record(z.string(), z.union([z.string(), z.number(), z.boolean()])),
});

export type AuditEntryJson = z.infer<typeof auditEntry>;

export function clusterRoutes(admin: Admin): Route[] {
  const { settings, self } = admin.folder;
  return [
    defineRoute({
      name: "getCluster",
      method: "GET",
      path: "/v1/cluster",
      summary: "Show the health of the cluster, with each node's own report",
      needs: "admin",
      isLocal: true,
      query: z.object({ charts: flag }),
      answer: surveySchema.extend({ health: healthSchema }),
      async handle({ query }) {
        const survey = await admin.surveyor.survey({ wantsSamples: query.charts });
        return { health: healthOf(survey, Date.now()), ...survey };
      },
    }),

    defineRoute({
      name: "drainNode",
      method: "PUT",
      path: "/v1/nodes/{node}/drain",
      summary: "Drain a node, and wait for it. After a timeout it goes on draining",
      needs: "admin",
      query: z.object({ timeout_ms: wholeNumber(1, 50_000).default(10_000) }),
      answer: z.object({
        node: z.string(),
        status: z.string().describe("`drained` or `timeout`."),
        pending_ops: z.int(),
        last_op: z.int(),
        last_commit: z.int(),
      }),
      async handle(call) {
        const node = call.param("node");
        const { status, pendingOps, lastOp, lastCommit } = await admin.drains.drain(
          node,
          call.caller.user.id,
          call.query.timeout_ms,
        );
        return { node, status, pending_ops: pendingOps, last_op: lastOp, last_commit: lastCommit };
      },
    }),

    defineRoute({
      name: "resumeNode",
      method: "DELETE",
      path: "/v1/nodes/{node}/drain",
      summary: "Let a drained node take clients and lead again",
      needs: "admin",
      answer: z.object({ node: z.string(), status: z.string() }),
      async handle(call) {
        await admin.drains.resume(call.param("node"));
        return { node: call.param("node"), status: "serving" };
      },
    }),

    defineRoute({
      name: "readAudit",
      method: "GET",
      path: "/v1/audit",
      summary: "Read the audit log, newest first",
      needs: "admin",
      query: z.object({
        before: wholeNumber(1).optional(),
        limit: wholeNumber(1, 1000).default(100),
        stale,
      }),
      answer: z.object({
        entries: z.array(auditEntry),
        next: z.int().nullable().describe("The following page's `before`."),
      }),
      async handle({ query: { before, limit }, freshness }) {
        const page = await admin.audit.read(before, limit, freshness);
        const entries = page.entries.map(
          ({ op = null, atMs, node, actor = null, action, details }) => ({
            op,
            at: new Date(atMs).toISOString(),
            node,
            actor,
            action,
            details,
          }),
        );
        return { entries, next: page.next ?? null };
      },
    }),

    defineRoute({
      name: "getSettings",
      method: "GET",
      path: "/v1/settings",
      summary: "Show this node's settings, without its secrets",
      needs: "admin",
      isLocal: true,
      answer: z.object({ node: z.string(), settings: z.array(effectiveSetting) }),
      handle: () => ({ node: self.name, settings: effectiveSettings(settings, process.env) }),
    }),

    defineRoute({
      name: "getLocalBackup",
      method: "GET",
      path: "/v1/local-backup",
      summary: "Show the backup in this node's backup folder",
      needs: "admin",
      isLocal: true,
      answer: localBackupStatus,
      handle: () => admin.backup.status(),
    }),

    defineRoute({
      name: "startLocalBackup",
      method: "POST",
      path: "/v1/local-backup",
      summary: "Start a backup into this node's backup folder",
      needs: "admin",
      statuses: [202],
      answer: localBackupStatus,
      handle() {
        admin.backup.start();
        return admin.backup.status();
      },
    }),

    defineRoute({
      name: "getMetrics",
      method: "GET",
      path: "/metrics",
      summary: "Show this node's figures for Prometheus",
      needs: settings.metrics.public ? "nothing" : "admin",
      isLocal: true,
      answer: "text/plain",
      handle: async () => (await import("../metrics.ts")).metricsResponse(admin),
    }),
  ];
}
