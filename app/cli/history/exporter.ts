// Reads rooms a page at a time. What must be remembered for replies is kept on disk.
import type { Database } from "bun:sqlite";
import { present } from "../../../net/assert.ts";
import { ChatError } from "../../../net/errors.ts";
import type { BlobRef } from "../../../net/rich-body.ts";
import {
  type ChatEvent,
  type EventPage,
  type HttpClient,
  roomPath,
} from "../client/http-client.ts";
import type { OnProgress } from "../progress.ts";
import { type BlobPart, blobsOf, type HistoryLine } from "./history-line.ts";
import { explainScratchError, openScratchDatabase } from "./scratch-database.ts";

const PAGE_EVENTS = 1000;
/** In base64, this leaves a line well within what import reads. */
const BLOB_LINE_BYTES = 24 * 1024;
const BLOB_READ_BYTES = 40 * BLOB_LINE_BYTES;

const SCHEMA = `
  CREATE TABLE rooms (room PRIMARY KEY, head, first) WITHOUT ROWID;
  CREATE TABLE keys (id PRIMARY KEY, key) WITHOUT ROWID;
  CREATE INDEX keys_by_key ON keys (key);
  CREATE TABLE blobs (id PRIMARY KEY) WITHOUT ROWID;`;

export interface ExportOptions {
  /** By default, every room. */
  readonly room?: string | undefined;
  readonly isStale: boolean;
  /** Nothing more is read until the promise resolves. */
  write(lines: (HistoryLine | BlobPart)[]): Promise<void>;
  readonly onProgress: OnProgress;
}

interface RoomSpan {
  readonly room: string;
  readonly head: number;
  readonly first: number;
}

interface RoomPage {
  readonly rooms: RoomSpan[];
  readonly next?: string | null;
}

type KeyedEvent = ChatEvent & { readonly key: string };

async function* listRooms(client: HttpClient, options: ExportOptions): AsyncGenerator<RoomSpan> {
  const { room, isStale } = options;
  if (room !== undefined) {
    const path = `${roomPath(room)}/events?limit=1&stale=${isStale}`;
    const { head, first } = await client.get<EventPage>(path);
    yield { room, head, first };
    return;
  }
  const path = `/v1/rooms?limit=${PAGE_EVENTS}&stale=${isStale}`;
  for (let page = await client.get<RoomPage>(path); ; ) {
    yield* page.rooms;
    if (page.next == null) return;
    page = await client.get<RoomPage>(`${path}&cursor=${encodeURIComponent(page.next)}`);
  }
}

/** Stops at the head that was listed, so that the export of a busy room ends. */
async function* readRoom(
  client: HttpClient,
  { room, head }: RoomSpan,
  isStale: boolean,
): AsyncGenerator<KeyedEvent[]> {
  for (let after = 0; after < head; ) {
    const query = `after=${after}&limit=${PAGE_EVENTS}&include=key&stale=${isStale}`;
    const { events } = await client.get<EventPage<KeyedEvent>>(`${roomPath(room)}/events?${query}`);
    yield events.filter((event) => event.op <= head);
    after = events.at(-1)?.op ?? head;
  }
}

/** Names the parent by key, and by id too if the key alone would not find it. */
function replyFields(scratch: Database, parentId: string | null): Partial<HistoryLine> {
  if (parentId === null) return {};
  const parent = scratch
    .query<{ key: string; isShared: number }, [string]>(
      `SELECT key, EXISTS (SELECT 1 FROM keys WHERE key = parent.key AND id != parent.id) AS isShared
       FROM keys AS parent WHERE id = ?`,
    )
    .get(parentId);
  if (!parent) return { parent_id: parentId, parent_expired: true };
  return { reply_to: parent.key, parent_id: parent.isShared ? parentId : undefined };
}

function toLine(scratch: Database, room: string, event: KeyedEvent): HistoryLine {
  const { author, body, timestamp, key, id, erased, attachments, long_text } = event;
  const kind = event.kind === "message" ? undefined : event.kind;
  const { reply_to, parent_id, parent_expired } = replyFields(scratch, event.parent_id);
  scratch.query("INSERT OR IGNORE INTO keys VALUES (?, ?)").run(id, key);
  const parent = { parent_id, parent_expired };
  return {
    room,
    author,
    kind,
    body,
    timestamp,
    key,
    reply_to,
    id,
    ...parent,
    erased,
    attachments,
    long_text,
  };
}

async function writeBlob(
  client: HttpClient,
  room: string,
  { id, size }: BlobRef,
  { isStale, write }: ExportOptions,
): Promise<void> {
  const path = `${roomPath(room)}/blobs/${id}?stale=${isStale}`;
  if (size === 0) return write([{ room, blob: id, offset: 0, data: "" }]);
  for (let start = 0; start < size; start += BLOB_READ_BYTES) {
    const bytes = await client.download(path, start, Math.min(start + BLOB_READ_BYTES, size));
    const parts: BlobPart[] = [];
    for (let at = 0; at < bytes.length; at += BLOB_LINE_BYTES) {
      const data = bytes.subarray(at, at + BLOB_LINE_BYTES).toBase64();
      parts.push({ room, blob: id, offset: start + at, data });
    }
    await write(parts);
  }
}

/** Writes the event's blobs that are not written yet. Gives the event as it then stands. */
async function withBlobsWritten(
  client: HttpClient,
  scratch: Database,
  room: string,
  event: KeyedEvent,
  options: ExportOptions,
): Promise<KeyedEvent> {
  try {
    for (const blob of blobsOf(event)) {
      if (scratch.query("SELECT 1 FROM blobs WHERE id = ?").get(blob.id)) continue;
      await writeBlob(client, room, blob, options);
      scratch.query("INSERT INTO blobs VALUES (?)").run(blob.id);
    }
    return event;
  } catch (error) {
    if (!(error instanceof ChatError && error.code === "not_found")) throw error;
    // The message may have been deleted, or have expired, since its page was read.
    const query = `after=${event.op - 1}&limit=1&stale=${options.isStale}`;
    const [now] = (await client.get<EventPage>(`${roomPath(room)}/events?${query}`)).events;
    if (now?.op === event.op && !now.erased) throw error;
    return { ...event, body: "", erased: true, attachments: undefined, long_text: undefined };
  }
}

/** Writes the rooms in order of name, so that every node gives the same file. */
export async function exportRooms(
  client: HttpClient,
  options: ExportOptions,
): Promise<{ messages: number; rooms: number }> {
  using scratch = openScratchDatabase(SCHEMA);
  try {
    for await (const { room, head, first } of listRooms(client, options)) {
      if (head < first || head === 0) continue;
      scratch.query("INSERT OR REPLACE INTO rooms VALUES (?, ?, ?)").run(room, head, first);
    }
    const sql = "SELECT count(*) AS rooms, total(head - first + 1) AS total FROM rooms";
    const { rooms, total } = present(
      scratch.query<{ rooms: number; total: number }, []>(sql).get(),
    );

    let messages = 0;
    for (const span of scratch.query<RoomSpan, []>("SELECT * FROM rooms ORDER BY room").iterate()) {
      scratch.run("DELETE FROM keys; DELETE FROM blobs");
      for await (const events of readRoom(client, span, options.isStale)) {
        const lines: HistoryLine[] = [];
        for (let event of events) {
          if (event.attachments || event.long_text) {
            // Or where a blob stands in the file would depend on where a page happens to end.
            await options.write(lines.splice(0));
            event = await withBlobsWritten(client, scratch, span.room, event, options);
          }
          lines.push(toLine(scratch, span.room, event));
        }
        await options.write(lines);
        messages += events.length;
        options.onProgress(messages, total);
      }
    }
    return { messages, rooms };
  } catch (error) {
    throw explainScratchError(error);
  }
}
