import { OpenAPIHono, type RouteConfig } from "@hono/zod-openapi";
import { z } from "zod";
import { version } from "../../../package.json";
import type { Route } from "./route.ts";
import { refusal } from "./shapes.ts";

const NEEDS: Readonly<Record<Route["needs"], string>> = {
  nothing: "Needs no token.",
  token: "Needs a token.",
  admin: "Needs an admin token.",
  read: "Needs the right to read the room.",
  write: "Needs the right to write to the room.",
  moderate: "Needs a moderator of the room.",
  manage: "Needs an owner of the room.",
};

const STATUS_WORDS: Readonly<Record<number, string>> = {
  201: "Created.",
  206: "The range that was asked for.",
};

/** The OpenAPI 3.1 document of these routes. */
export function openApiDocument(routes: readonly Route[]): object {
  const app = new OpenAPIHono();
  const scheme = { type: "http", scheme: "bearer", bearerFormat: "JWT" } as const;
  app.openAPIRegistry.registerComponent("securitySchemes", "token", scheme);
  for (const route of routes) app.openAPIRegistry.registerPath(operationOf(route));
  const description = "The HTTP API of a TigerChat node. The WebSocket protocol is at `/v1/ws`.";
  const info = { title: "TigerChat", version, description };
  return app.getOpenAPI31Document({ openapi: "3.1.0", info });
}

function operationOf(route: Route): RouteConfig {
  const { name, path, summary, needs, query, headers, body, answer, statuses = [200] } = route;
  const params = [...path.matchAll(/\{(\w+)\}/g)].map(([, param]) => [param, z.string()]);
  const successes = statuses.map((status) => [
    status,
    { description: STATUS_WORDS[status] ?? "Done.", content: contentOf(answer) },
  ]);
  const isBodyRequired = typeof body === "string" || !body?.safeParse(undefined).success;
  return {
    method: route.method.toLowerCase() as RouteConfig["method"],
    path,
    operationId: name,
    summary,
    description: NEEDS[needs],
    security: needs === "nothing" ? [] : [{ token: [] }],
    request: {
      params: z.object(Object.fromEntries(params)),
      query,
      headers,
      body: body ? { required: isBodyRequired, content: contentOf(body) } : undefined,
    },
    responses: {
      ...Object.fromEntries(successes),
      default: { description: "Refused.", content: contentOf(refusal) },
    },
  };
}

function contentOf(shape: z.ZodType | string): Record<string, { schema: z.ZodType }> {
  if (typeof shape !== "string") return { "application/json": { schema: shape } };
  return { [shape]: { schema: z.string().meta({ format: "binary" }) } };
}
