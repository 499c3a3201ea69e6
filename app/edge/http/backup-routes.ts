// A backup lives on the node that began it.
import { z } from "zod";
import { storedFileSchema } from "../../backup/manifest.ts";
import { refusalFor } from "../refusal.ts";
import type { Services } from "../services.ts";
import { AN_OBJECT } from "./requests.ts";
import { jsonResponse } from "./responses.ts";
import { defineRoute } from "./route.ts";
import { nothing } from "./shapes.ts";

const BYTES = "application/octet-stream";

export const backupRoutes = [
  defineRoute({
    name: "beginBackup",
    method: "POST",
    path: "/v1/backups",
    summary: "Hold history as it is now, and list the files that a backup lacks",
    needs: "admin",
    body: z.object({ held: z.array(storedFileSchema).default([]) }, AN_OBJECT),
    answer: z.object({
      id: z.string(),
      fingerprint: z.string(),
      missing: z.array(z.object({ name: z.string(), content_bytes: z.int() })).readonly(),
    }),
    statuses: [201],
    handle: ({ body }, { backups }) => backups.begin(body.held),
  }),

  defineRoute({
    name: "getBackupFile",
    method: "GET",
    path: "/v1/backups/{id}/files/{name}",
    summary: "Fetch one of a backup's files",
    needs: "admin",
    answer: BYTES,
    async handle(call, services) {
      const pieces = await services.backups.read(call.param("id"), call.param("name"));
      return new Response(streamOf(pieces, services), { headers: { "Content-Type": BYTES } });
    },
  }),

  defineRoute({
    name: "finishBackup",
    method: "POST",
    path: "/v1/backups/{id}/manifest",
    summary: "End a backup whose files have all been read, and sign its manifest",
    needs: "admin",
    answer: z.looseObject({ cluster_id: z.string(), files: z.array(storedFileSchema) }),
    async handle(call, { backups, logger }) {
      const manifest = await backups.finish(call.param("id"));
      logger.info("signed a backup", { user: call.caller.user.name });
      return jsonResponse(manifest);
    },
  }),

  defineRoute({
    name: "cancelBackup",
    method: "DELETE",
    path: "/v1/backups/{id}",
    summary: "Give a backup up",
    needs: "admin",
    answer: nothing,
    async handle(call, { backups }) {
      await backups.cancel(call.param("id"));
      return {};
    },
  }),
];

/**
 * Reads no faster than the client does. A failure can only end the stream early, as the status has
 * gone out; the manifest is then refused, so a short file never passes for a whole one.
 */
function streamOf(
  pieces: AsyncIterable<Uint8Array>,
  services: Services,
): ReadableStream<Uint8Array> {
  const iterator = pieces[Symbol.asyncIterator]();
  let isCancelled = false;
  return new ReadableStream({
    async pull(controller) {
      const { value } = await iterator.next().catch((error) => {
        const cause = refusalFor(error, services).message;
        services.logger.warn("a backup's file was cut short", { cause });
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
