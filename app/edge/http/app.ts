import { Hono, type MiddlewareHandler } from "hono";
import { bodyLimit } from "hono/body-limit";
import { cors } from "hono/cors";
import { ChatError } from "../../../net/errors.ts";
import { requireAdmin } from "../auth/access.ts";
import { bearerToken } from "../auth/token-verifier.ts";
import { refusalFor } from "../refusal.ts";
import { quoted } from "../send-fields.ts";
import type { Services } from "../services.ts";
import { backupRoutes } from "./backup-routes.ts";
import type { ApiEnv } from "./requests.ts";
import { errorResponse } from "./responses.ts";
import { retentionRoutes } from "./retention-routes.ts";
import { roomRoutes } from "./room-routes.ts";

const PREFLIGHT_CACHE_SECONDS = 7200;

/** A request's path, still percent-encoded, so that no room name can affect routing. */
export function pathOf(request: Request): string {
  return /^(?:https?:\/\/[^/]*)?([^?#]*)/.exec(request.url)?.[1] ?? "";
}

/** The HTTP API. */
export function httpApp(services: Services): Hono<ApiEnv> {
  const { chat, settings, logger } = services;
  const app = new Hono<ApiEnv>({ getPath: pathOf });
  const origins = settings.http.cors_origins;

  app.onError((error) => errorResponse(refusalFor(error, logger)));
  app.notFound((c) => {
    const message = `there is no route for ${c.req.method} ${quoted(c.req.path)}`;
    return errorResponse(new ChatError("not_found", message));
  });

  app.use(
    cors({
      origin: origins.includes("*") ? "*" : origins,
      allowMethods: ["GET", "POST", "PUT", "PATCH", "DELETE"],
      exposeHeaders: ["Retry-After"],
      maxAge: PREFLIGHT_CACHE_SECONDS,
    }),
  );

  app.get("/healthz", (c) => c.json({ status: "ok" }));
  app.get("/readyz", (c) => {
    const reason = chat.unreadiness();
    if (reason !== undefined) throw new ChatError("unavailable", reason);
    return c.json({ status: "ready" });
  });

  app.use("/v1/*", authenticate(services), checkEncoding, limitBody(settings.limits.frame_bytes));
  app.get("/v1/status", (c) => {
    requireAdmin(c.var.caller, "reading the status");
    return c.json(chat.status());
  });
  app.route("/v1/rooms", roomRoutes(services));
  app.route("/v1", retentionRoutes(services));
  app.route("/v1/backups", backupRoutes(services));
  return app;
}

function authenticate({ tokens }: Services): MiddlewareHandler<ApiEnv> {
  return async (c, next) => {
    const token = bearerToken(c.req.header("Authorization"));
    if (!token) throw new ChatError("unauthorized", "no token: send `Authorization: Bearer JWT`");
    c.set("caller", await tokens.verify(token));
    await next();
  };
}

/** Hono lets a bad escape through as text, which would name a room that the client did not mean. */
const checkEncoding: MiddlewareHandler = async (c, next) => {
  try {
    decodeURIComponent(c.req.path);
  } catch {
    throw new ChatError("invalid", "the path is not percent-encoded UTF-8");
  }
  await next();
};

function limitBody(maxSize: number): MiddlewareHandler {
  const message = `the request body is over the limit of ${maxSize} bytes`;
  return bodyLimit({ maxSize, onError: () => errorResponse(new ChatError("too_large", message)) });
}
