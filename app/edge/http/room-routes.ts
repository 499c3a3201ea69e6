import { Hono } from "hono";
import { ChatError } from "../../../net/errors.ts";
import { formatUuid, type Room } from "../../../net/ids.ts";
import { kindOf } from "../../../net/message.ts";
import { requireAdmin, requireRoom } from "../auth/access.ts";
import type { Chat, Draft, Freshness, Page, Receipt } from "../chat.ts";
import { eventsJson } from "../event-json.ts";
import { decodeText, parseJson } from "../json-input.ts";
import { cachedAuthor, cachedRoom } from "../names.ts";
import { checkedId, flagsOfKind, randomSequence, sequenceOf } from "../send-fields.ts";
import type { Services } from "../services.ts";
import { formatTimestamp } from "../timestamps.ts";
import { type ApiEnv, checked, eventsQuery, newMessage, roomsQuery } from "./requests.ts";
import { jsonResponse } from "./responses.ts";

/** The routes under `/v1/rooms`. */
export function roomRoutes({ chat, gate }: Services): Hono<ApiEnv> {
  const routes = new Hono<ApiEnv>();

  routes.get("/", async (c) => {
    requireAdmin(c.var.caller, "listing rooms");
    const { cursor, limit, stale } = checked(roomsQuery, c.req.query());
    const page = await chat.listRooms(cursor || undefined, limit, stale ? "stale" : "fresh");
    const rooms = page.rooms.map(({ name, head, first }) => ({ room: name, head, first }));
    return c.json({ rooms, next: page.next ?? null });
  });

  routes.post("/:room/messages", async (c) => {
    const room = cachedRoom(c.req.param("room"));
    const json = parseJson(new Uint8Array(await c.req.arrayBuffer()), "the request body");
    const { body, parent_id, author, kind } = checked(newMessage, json);
    const draft = gate.admit(c.var.caller, room, {
      sequence: sequenceOfHeader(c.req.header("Idempotency-Key")),
      body,
      flags: flagsOfKind(kind ?? "message"),
      parentId: parent_id == null ? undefined : checkedId(parent_id, "parent_id"),
      author: author == null ? undefined : cachedAuthor(author),
    });
    const receipt = await store(chat, draft);
    const event = {
      type: "event",
      room: room.name,
      op: receipt.roomOp,
      id: formatUuid(receipt.id),
      kind: kindOf(draft.flags),
      author: draft.author.name,
      body,
      parent_id: draft.parentId ? formatUuid(draft.parentId) : null,
      timestamp: formatTimestamp(receipt.timestampUs),
    };
    return c.json(event, receipt.isRepeat ? 200 : 201);
  });

  routes.get("/:room/events", async (c) => {
    const room = cachedRoom(c.req.param("room"));
    requireRoom(c.var.caller, room);
    const { after, limit, include, stale } = checked(eventsQuery, c.req.query());
    const { events, head, first } = await readFully(
      chat,
      room,
      after,
      limit,
      stale ? "stale" : "fresh",
    );
    const hasMore = (events.at(-1)?.roomOp ?? Math.max(after, first - 1)) < head;
    const list = eventsJson(room, events, include === "key");
    return jsonResponse(
      `{"events":[${list}],"has_more":${hasMore},"head":${head},"first":${first}}`,
    );
  });

  return routes;
}

/** A header comes as one character for each byte. Read as UTF-8, it is the same key as in JSON. */
function sequenceOfHeader(header: string | undefined): bigint {
  if (header === undefined) return randomSequence();
  return sequenceOf(decodeText(Buffer.from(header, "latin1"), "Idempotency-Key"));
}

function store(chat: Chat, draft: Draft): Promise<Receipt> {
  return new Promise((resolve, reject) => {
    chat.send(draft, (outcome) =>
      outcome instanceof ChatError ? reject(outcome) : resolve(outcome),
    );
  });
}

/** Joins pages that were cut short by size, up to the head that the first one saw. */
async function readFully(
  chat: Chat,
  room: Room,
  after: number,
  limit: number,
  freshness: Freshness,
): Promise<Page> {
  const page = await chat.read(room, after, limit, freshness);
  const events = [...page.events];
  for (let last = events.at(-1); last; last = events.at(-1)) {
    const wanted = Math.min(limit - events.length, page.head - last.roomOp);
    if (wanted <= 0) break;
    const next = await chat.read(room, last.roomOp, wanted, freshness);
    if (next.events[0]?.roomOp !== last.roomOp + 1) break;
    events.push(...next.events);
  }
  return { ...page, events };
}
