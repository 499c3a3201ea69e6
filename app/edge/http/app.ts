import { Hono } from "hono";
import { cors } from "hono/cors";
import { z } from "zod";
import { ChatError } from "../../../net/errors.ts";
import { refusalFor } from "../refusal.ts";
import { quoted } from "../send-fields.ts";
import type { Services } from "../services.ts";
import { DRAINING } from "../sessions.ts";
import { backupRoutes } from "./backup-routes.ts";
import { blobRoutes } from "./blob-routes.ts";
import { dispatch, type Peer } from "./dispatch.ts";
import { liveRoutes } from "./live-routes.ts";
import { memberRoutes } from "./member-routes.ts";
import { nodeRoutes } from "./node-routes.ts";
import { readRoutes } from "./read-routes.ts";
import { errorResponse, jsonResponse } from "./responses.ts";
import { retentionRoutes } from "./retention-routes.ts";
import { roomRoutes } from "./room-routes.ts";
import { defineRoute, type Route } from "./route.ts";
import { sendRoutes } from "./send-routes.ts";
import { userRoutes } from "./user-routes.ts";
import { webhookRoutes } from "./webhook-routes.ts";

const PREFLIGHT_CACHE_SECONDS = 7200;

/** A request's path, still percent-encoded, so that no room name can affect routing. */
export function pathOf(request: Request): string {
  return /^(?:https?:\/\/[^/]*)?([^?#]*)/.exec(request.url)?.[1] ?? "";
}

/** The API's own routes, `more`, and the one that describes them all. */
export function allRoutes(more: readonly Route[] = []): Route[] {
  let document: string | undefined;
  const routes: Route[] = [
    ...sendRoutes,
    ...readRoutes,
    ...blobRoutes,
    ...roomRoutes,
    ...memberRoutes,
    ...liveRoutes,
    ...userRoutes,
    ...webhookRoutes,
    ...retentionRoutes,
    ...backupRoutes,
    ...nodeRoutes,
    ...more,
    defineRoute({
      name: "getOpenApi",
      method: "GET",
      path: "/v1/openapi.json",
      summary: "Describe the HTTP API",
      needs: "nothing",
      answer: z.looseObject({ openapi: z.string() }),
      async handle() {
        // Loaded at first use, since most nodes are never asked.
        const { openApiDocument } = await import("./openapi.ts");
        document ??= JSON.stringify(openApiDocument(routes));
        return jsonResponse(document);
      },
    }),
  ];
  return routes;
}

export class HttpApi {
  /** Requests that a drain waits for. */
  workInFlight = 0;
  readonly router = new Hono<{ Bindings: Peer }>({ getPath: pathOf });

  readonly #services: Services;

  constructor(services: Services, more: readonly Route[]) {
    this.#services = services;
    const { router } = this;
    const origins = services.settings.http.cors_origins;
    router.onError((error) => errorResponse(refusalFor(error, services)));
    router.notFound(({ req }) => {
      const message = `there is no route for ${req.method} ${quoted(req.path)}`;
      return errorResponse(refusalFor(new ChatError("not_found", message), services));
    });
    router.use(
      cors({
        origin: origins.includes("*") ? "*" : origins,
        allowMethods: ["GET", "POST", "PUT", "PATCH", "DELETE"],
        exposeHeaders: ["Retry-After", "ETag", "Content-Range", "Content-Disposition"],
        maxAge: PREFLIGHT_CACHE_SECONDS,
      }),
    );
    for (const route of allRoutes(more)) {
      router.on(route.method, route.path.replace(/\{(\w+)\}/g, ":$1"), ({ req, env }) => {
        const isWork = route.needs !== "nothing" && route.needs !== "admin" && !env.isInternal;
        const run = (): Promise<Response> => dispatch(route, req, env, services);
        return isWork ? this.#work(run) : run();
      });
    }
  }

  async fetch(request: Request, peer: Peer): Promise<Response> {
    return await this.router.fetch(request, peer);
  }

  async #work(run: () => Promise<Response>): Promise<Response> {
    if (this.#services.sessions.isDraining) throw new ChatError("unavailable", DRAINING);
    this.workInFlight++;
    try {
      return await run();
    } finally {
      this.workInFlight--;
    }
  }
}
