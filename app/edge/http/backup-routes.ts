import { Hono } from "hono";
import { z } from "zod";
import type { Logger } from "../../../net/logger.ts";
import { storedFileSchema } from "../../backup/manifest.ts";
import { requireAdmin } from "../auth/access.ts";
import { parseJson } from "../json-input.ts";
import { refusalFor } from "../refusal.ts";
import type { Services } from "../services.ts";
import { type ApiEnv, checked } from "./requests.ts";
import { jsonResponse } from "./responses.ts";

const newBackup = z.object(
  { held: z.array(storedFileSchema).default([]) },
  "must be a JSON object",
);

/** The routes under `/v1/backups`. A backup lives on the node that began it. */
export function backupRoutes({ backups, logger }: Services): Hono<ApiEnv> {
  const routes = new Hono<ApiEnv>();

  routes.use(async (c, next) => {
    requireAdmin(c.var.caller, "taking a backup");
    await next();
  });

  routes.post("/", async (c) => {
    const json = parseJson(new Uint8Array(await c.req.arrayBuffer()), "the request body");
    return c.json(await backups.begin(checked(newBackup, json).held), 201);
  });

  routes.get("/:id/files/:name", async (c) => {
    const pieces = await backups.read(c.req.param("id"), c.req.param("name"));
    const headers = { "Content-Type": "application/octet-stream" };
    return new Response(streamOf(pieces, logger), { headers });
  });

  routes.post("/:id/manifest", async (c) => {
    const manifest = await backups.finish(c.req.param("id"));
    logger.info("signed a backup", { user: c.var.caller.user.name });
    return jsonResponse(manifest);
  });

  routes.delete("/:id", async (c) => {
    await backups.cancel(c.req.param("id"));
    return c.json({});
  });

  return routes;
}

/**
 * Reads no faster than the client does. A failure can only end the stream early, as the status has
 * gone out; the manifest is then refused, so a short file never passes for a whole one.
 */
function streamOf(pieces: AsyncIterable<Uint8Array>, logger: Logger): ReadableStream<Uint8Array> {
  const iterator = pieces[Symbol.asyncIterator]();
  let isCancelled = false;
  return new ReadableStream({
    async pull(controller) {
      const { value } = await iterator.next().catch((error) => {
        logger.warn("a backup's file was cut short", { cause: refusalFor(error, logger).message });
        return { value: undefined };
      });
      if (isCancelled) return;
      if (value) controller.enqueue(value);
      else controller.close();
    },
    cancel() {
      isCancelled = true;
    },
  });
}
