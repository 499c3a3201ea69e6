// The routes that read a room's history.
import { z } from "zod";
import { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import type { FoldedMessage } from "../../rooms/fold.ts";
import {
  MESSAGES_MAX,
  messageQuery,
  messagesQuery,
  SEARCH_MAX_LENGTH,
} from "../../rooms/message-queries.ts";
import { PAGE_MAX_EVENTS } from "../../rooms/queries.ts";
import type { Chat, Freshness, Page } from "../chat.ts";
import { eventsJson } from "../event-json.ts";
import { checkedId } from "../send-fields.ts";
import { formatTimestamp } from "../timestamps.ts";
import { openEventStream, STREAM_HEADERS } from "./event-stream.ts";
import { checked, flag, stale, staleQuery, wholeNumber, wholeNumberOr } from "./requests.ts";
import { jsonResponse } from "./responses.ts";
import { defineRoute } from "./route.ts";
import { event, message, op } from "./shapes.ts";

/** A page of messages takes up to this many bounded reads to fill. Others run between them. */
const READS_PER_PAGE = 10;

const include = z
  .string()
  .regex(/^(?:key|stored)(?:,(?:key|stored))?$/, 'must be "key", "stored" or "key,stored"');

const resumption = z.object({ "Last-Event-ID": wholeNumber(0).optional() });

export const readRoutes = [
  defineRoute({
    name: "listEvents",
    method: "GET",
    path: "/v1/rooms/{room}/events",
    summary: "Read a room's events, oldest first",
    needs: "read",
    query: z.object({
      after: wholeNumberOr(0, 0),
      limit: wholeNumberOr(100, 0, PAGE_MAX_EVENTS),
      include: include.optional(),
      stale,
    }),
    answer: z.object({ events: z.array(event), has_more: z.boolean(), head: op, first: op }),
    async handle({ room, query: { after, limit, include }, freshness }, { chat }) {
      const { events, head, first } = await readFully(chat, room, after, limit, freshness);
      const hasMore = (events.at(-1)?.roomOp ?? Math.max(after, first - 1)) < head;
      const extras = (["key", "stored"] as const).filter((extra) => include?.includes(extra));
      const list = eventsJson(room, events, extras);
      return jsonResponse(
        `{"events":[${list}],"has_more":${hasMore},"head":${head},"first":${first}}`,
      );
    },
  }),

  defineRoute({
    name: "streamEvents",
    method: "GET",
    path: "/v1/rooms/{room}/stream",
    summary: "Follow a room as server-sent events",
    needs: "read",
    query: z.object({
      after: wholeNumber(0).optional(),
      token: z.string().optional().describe("In place of the `Authorization` header."),
    }),
    headers: resumption,
    answer: "text/event-stream",
    identify({ request }, { tokens }) {
      const token = URL.parse(request.url)?.searchParams.get("token");
      return token ? tokens.verify(token) : undefined;
    },
    handle(call, services) {
      const { headers, method } = call.request;
      if (method === "HEAD") return new Response(null, { headers: STREAM_HEADERS });
      const seen = checked(resumption, {
        "Last-Event-ID": headers.get("Last-Event-ID") || undefined,
      });
      return openEventStream(services, call, seen["Last-Event-ID"] ?? call.query.after);
    },
  }),

  defineRoute({
    name: "listMessages",
    method: "GET",
    path: "/v1/rooms/{room}/messages",
    summary: "Read or search a room's messages as a chat window shows them, newest first",
    needs: "read",
    query: z.object({
      before: wholeNumber(0).optional(),
      limit: wholeNumberOr(50, 1, PAGE_MAX_EVENTS),
      thread: z.string().optional().describe("Only the direct replies to this message."),
      roots: flag.describe("Leave replies out."),
      q: z
        .string()
        .max(SEARCH_MAX_LENGTH, `must be at most ${SEARCH_MAX_LENGTH} characters`)
        .optional()
        .describe("Only messages that hold this text, in any case."),
      stale,
    }),
    answer: z.object({
      messages: z.array(message),
      has_more: z.boolean(),
      next: op.nullable().describe("The following page's `before`."),
      head: op,
    }),
    async handle({ caller, room, query, freshness }, { chat }) {
      const thread = query.thread ? checkedId(query.thread, "thread") : undefined;
      const user = caller.user.name;
      const filter = { roomId: room.id, thread, search: query.q, isRootsOnly: query.roots, user };
      const found: FoldedMessage[] = [];
      let [before, head] = [query.before, -1];
      for (let reads = 1; ; reads++) {
        const limit = Math.min(query.limit - found.length, MESSAGES_MAX);
        const page = await chat.ask(room, messagesQuery, { ...filter, before, limit }, freshness);
        if (!page) throw new ChatError("not_found", "thread names no message in this room");
        // A page that took several reads is complete only up to the head that the first one saw.
        if (reads === 1) head = page.head;
        found.push(...page.messages);
        before = page.next;
        if (before === undefined || found.length === query.limit || reads === READS_PER_PAGE) break;
        await new Promise(setImmediate);
      }
      const messages = found.map((folded) => messageJson(room, folded));
      return { messages, has_more: before !== undefined, next: before ?? null, head };
    },
  }),

  defineRoute({
    name: "getMessage",
    method: "GET",
    path: "/v1/rooms/{room}/messages/{id}",
    summary: "Read one message as a chat window shows it",
    needs: "read",
    query: staleQuery,
    answer: message,
    async handle(call, { chat }) {
      const { caller, room, freshness } = call;
      const id = checkedId(call.param("id"), "the message's id");
      const args = { roomId: room.id, id, user: caller.user.name };
      const folded = await chat.ask(room, messageQuery, args, freshness);
      if (!folded) throw new ChatError("not_found", "the room has no message with this id");
      return messageJson(room, folded);
    },
  }),
];

function messageJson(room: Room, folded: FoldedMessage): z.infer<typeof message> {
  return {
    room: room.name,
    op: folded.roomOp,
    id: folded.id,
    kind: "message",
    author: folded.author,
    body: folded.text,
    long_text: folded.longText ?? undefined,
    parent_id: folded.parentId ?? null,
    timestamp: formatTimestamp(folded.timestampUs),
    edited_at: folded.editedAtUs ? formatTimestamp(folded.editedAtUs) : null,
    deleted: folded.isDeleted,
    attachments: [...folded.attachments],
    reactions: folded.reactions.map(({ emoji, count, isMine }) => ({ emoji, count, mine: isMine })),
    reply_count: folded.replyCount,
  };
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
