import { HttpClient } from "../app/cli/client/http-client.ts";
import { exportRooms } from "../app/cli/history/exporter.ts";
import type { Api } from "./api.ts";

/** The client that the `export` command uses, reading from this node with no socket. */
class OwnNodeClient extends HttpClient {
  readonly #api: Api;

  constructor(api: Api) {
    super({ urls: [], token: async () => "" });
    this.#api = api;
  }

  override get<Answer>(path: string): Promise<Answer> {
    return this.#api.get(path);
  }

  override download(path: string, start: number, end: number): Promise<Uint8Array> {
    return this.#api.download(path, start, end);
  }
}

/** A download of what `tigerchat export` writes. It is read no faster than the browser takes it. */
export function exportResponse(api: Api, room: string, isStale: boolean): Response {
  const { readable, writable } = new TransformStream<Uint8Array, Uint8Array>();
  const writer = writable.getWriter();
  exportRooms(new OwnNodeClient(api), {
    room,
    isStale,
    write: (lines) =>
      writer.write(Buffer.from(lines.map((line) => `${JSON.stringify(line)}\n`).join(""))),
    onProgress() {},
  })
    // A download that breaks off shows as failed, and so never passes for a whole one.
    .then(
      () => writer.close(),
      (error) => writer.abort(error),
    )
    .catch(() => {});
  const fileName = `${room.replace(/[^\w-]+/g, "_")}.jsonl`;
  const headers = {
    "Content-Type": "application/jsonl; charset=utf-8",
    "Content-Disposition": `attachment; filename="${fileName}"`,
  };
  return new Response(readable, { headers });
}
