import { z } from "zod";
import { ChatError } from "../../../net/errors.ts";
import { type Endpoint, endpointSettings } from "../../webhooks/endpoint.ts";
import type { EndpointStatus } from "../../webhooks/webhooks.ts";
import type { Freshness } from "../chat.ts";
import { promised } from "../promised.ts";
import type { Services } from "../services.ts";
import { catchUp } from "./directory-reads.ts";
import { staleQuery } from "./requests.ts";
import { defineRoute } from "./route.ts";
import { nothing, time } from "./shapes.ts";

const { url, secret, rooms } = endpointSettings.shape;

const endpointFields = {
  id: z.string(),
  url: z.string(),
  rooms: z.array(z.string()).nullable().describe("Null is every room."),
  created_at: time,
  active: z.boolean(),
};

const endpointShape = z.object(endpointFields);

const statusShape = z
  .object({
    ...endpointFields,
    delivered: z.int(),
    backlog: z.int(),
    backlog_partial: z.boolean(),
    last_success_at: time.nullable(),
    last_error: z.object({ at: time, room: z.string(), message: z.string() }).nullable(),
  })
  .meta({ id: "Webhook" });

/** Strict, because a misspelt `rooms` would send every room's events. */
const newEndpoint = z.strictObject(
  { url, secret: secret.optional(), rooms: rooms.nullable() },
  "must be a JSON object with only url, secret and rooms",
);

/** The rest of a URL may be a secret. */
function audit({ url }: { url?: string }): Record<string, string> {
  return url ? { origin: new URL(url).origin } : {};
}

export const webhookRoutes = [
  defineRoute({
    name: "listWebhooks",
    method: "GET",
    path: "/v1/webhooks",
    summary: "List the webhooks, with their delivery state",
    needs: "admin",
    query: staleQuery,
    answer: z.object({ webhooks: z.array(statusShape) }),
    handle: async ({ freshness }, services) => ({ webhooks: await statuses(services, freshness) }),
  }),

  defineRoute({
    name: "addWebhook",
    method: "POST",
    path: "/v1/webhooks",
    summary: "Add a webhook, which gets every event sent from now on",
    needs: "admin",
    body: newEndpoint,
    answer: z.object({ ...endpointFields, secret: z.string() }),
    statuses: [201],
    audit,
    async handle({ body }, { webhooks }) {
      const settings = { ...body, rooms: body.rooms ?? undefined };
      const endpoint = await promised<Endpoint>((done) => webhooks.endpoints.add(settings, done));
      return { ...endpointJson(endpoint), secret: endpoint.secret };
    },
  }),

  defineRoute({
    name: "getWebhook",
    method: "GET",
    path: "/v1/webhooks/{id}",
    summary: "Show a webhook, with its delivery state",
    needs: "admin",
    query: staleQuery,
    answer: statusShape,
    async handle(call, services) {
      const all = await statuses(services, call.freshness);
      const status = all.find(({ id }) => id === call.param("id"));
      if (!status) throw new ChatError("not_found", "no webhook endpoint has this id");
      return status;
    },
  }),

  defineRoute({
    name: "changeWebhook",
    method: "PATCH",
    path: "/v1/webhooks/{id}",
    summary: "Change a webhook, keeping its backlog",
    needs: "admin",
    body: newEndpoint.partial(),
    answer: endpointShape,
    audit,
    async handle(call, { webhooks: { endpoints } }) {
      const { rooms, ...rest } = call.body;
      const changes = rooms === undefined ? rest : { ...rest, rooms: rooms ?? undefined };
      return endpointJson(
        await promised((done) => endpoints.update(call.param("id"), changes, done)),
      );
    },
  }),

  defineRoute({
    name: "removeWebhook",
    method: "DELETE",
    path: "/v1/webhooks/{id}",
    summary: "Remove a webhook",
    needs: "admin",
    answer: nothing,
    async handle(call, { webhooks }) {
      await promised((done) => webhooks.endpoints.remove(call.param("id"), done));
      return {};
    },
  }),
];

async function statuses(
  { directory, webhooks }: Services,
  freshness: Freshness,
): Promise<z.infer<typeof statusShape>[]> {
  await catchUp(directory, freshness);
  const all = await promised<EndpointStatus[]>((done) => webhooks.status(done));
  return all.map(
    ({ delivered, backlog, isBacklogPartial, lastSuccessAtMs, lastError, ...endpoint }) => ({
      ...endpointJson(endpoint),
      delivered,
      backlog,
      backlog_partial: isBacklogPartial,
      last_success_at: lastSuccessAtMs ? timeOf(lastSuccessAtMs) : null,
      last_error: lastError
        ? { at: timeOf(lastError.atMs), room: lastError.room, message: lastError.message }
        : null,
    }),
  );
}

function endpointJson(endpoint: Omit<Endpoint, "secret">): z.infer<typeof endpointShape> {
  const { id, url, rooms = null, createdAtMs, isActive } = endpoint;
  return { id, url, rooms, created_at: timeOf(createdAtMs), active: isActive };
}

function timeOf(epochMs: number): string {
  return new Date(epochMs).toISOString();
}
