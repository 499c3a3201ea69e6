import { z } from "zod";
import { BLOB_READ_MAX_BYTES } from "../../rooms/blob-queries.ts";
import type { Services } from "../services.ts";
import { blobHeaders, isCached, rangeOf } from "./blob-headers.ts";
import { partsOf, stale } from "./requests.ts";
import { type Call, defineRoute } from "./route.ts";
import { blobRef, time } from "./shapes.ts";

const BYTES = "application/octet-stream";

const presentation = {
  name: z.string().optional().describe("The file name to save under."),
  type: z.string().optional().describe("The media type, if it is one that is safe to show."),
};

export const blobRoutes = [
  defineRoute({
    name: "uploadBlob",
    method: "POST",
    path: "/v1/rooms/{room}/blobs",
    summary: "Store a file, to be attached within an hour",
    needs: "write",
    body: BYTES,
    answer: blobRef,
    statuses: [201],
    isRoutine: true,
    handle({ caller, room, request }, { gate, blobs, authority }) {
      gate.charge(caller);
      async function* whileAllowed(): AsyncGenerator<Uint8Array> {
        for await (const part of partsOf(request)) {
          authority.require(caller, room, "write");
          yield part;
        }
      }
      const sizeBytes = Number(request.headers.get("Content-Length"));
      return blobs.upload(room, caller.user, whileAllowed(), sizeBytes);
    },
  }),

  defineRoute({
    name: "getBlob",
    method: "GET",
    path: "/v1/rooms/{room}/blobs/{id}",
    summary: "Fetch a file that a message refers to",
    needs: "read",
    query: z.object({
      ...presentation,
      ticket: z.string().optional().describe("From a link, in place of a token."),
      stale,
    }),
    headers: z.object({
      Range: z.string().optional(),
      "If-Range": z.string().optional(),
      "If-None-Match": z.string().optional(),
    }),
    answer: BYTES,
    statuses: [200, 206],
    identify(call, { links }) {
      const ticket = URL.parse(call.request.url)?.searchParams.get("ticket");
      return ticket ? links.verify(ticket, call.room, call.param("id")) : undefined;
    },
    async handle(call, services) {
      const { room, request, query, freshness } = call;
      const id = call.param("id");
      const { sizeBytes, stream } = await services.blobs.open(room, id, freshness);
      const headers = blobHeaders(id, query.name, query.type);
      if (isCached(request.headers, id)) return new Response(null, { status: 304, headers });

      const range = rangeOf(request.headers, id, sizeBytes);
      const { start, end } = range ?? { start: 0, end: sizeBytes };
      if (range && start === end) {
        headers.set("Content-Range", `bytes */${sizeBytes}`);
        return new Response(null, { status: 416, headers });
      }
      if (range) headers.set("Content-Range", `bytes ${start}-${end - 1}/${sizeBytes}`);
      headers.set("Content-Length", String(end - start));
      const init = { status: range ? 206 : 200, headers };
      if (request.method === "HEAD") return new Response(null, init);
      // Bun sends a stream with no length, and media players probe with short ranges that need one.
      if (end - start <= BLOB_READ_MAX_BYTES)
        return new Response(await stream(start, end).bytes(), init);
      return new Response(guarded(stream(start, end), call, services), init);
    },
  }),

  defineRoute({
    name: "getBlobLink",
    method: "GET",
    path: "/v1/rooms/{room}/blobs/{id}/link",
    summary: "Make a URL that fetches one file with no token",
    needs: "read",
    query: z.object(presentation),
    answer: z.object({ url: z.string().describe("A path, good on any node."), expires_at: time }),
    async handle(call, { blobs, links }) {
      const { caller, room, query } = call;
      const id = call.param("id");
      await blobs.open(room, id);
      const { ticket, expiresAtMs } = await links.issue(caller, room, id);
      return {
        url: `/v1/rooms/${room.key}/blobs/${id}?${new URLSearchParams({ ...query, ticket })}`,
        expires_at: new Date(expiresAtMs).toISOString(),
      };
    },
  }),
];

/** Breaks off when the caller loses the room or the blob is deleted, so no part passes for the whole. */
function guarded(
  source: ReadableStream<Uint8Array>,
  { caller, room, freshness }: Call,
  { authority }: Services,
): ReadableStream<Uint8Array> {
  const reader = source.getReader();
  let isCancelled = false;
  return new ReadableStream(
    {
      async pull(controller) {
        try {
          const { value } = await reader.read();
          if (isCancelled) return;
          authority.require(caller, room, "read", freshness);
          if (value) controller.enqueue(value);
          else controller.close();
        } catch {
          // Bun would print a reason, and this is no fault of the node's.
          controller.error();
        }
      },
      cancel() {
        isCancelled = true;
      },
    },
    { highWaterMark: 0 },
  );
}
