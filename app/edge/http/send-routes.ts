// The routes that add an event to a room.
import { z } from "zod";
import { toUtf8 } from "../../../net/bytes.ts";
import { ChatError } from "../../../net/errors.ts";
import { formatUuid } from "../../../net/ids.ts";
import { isErased, KIND_FLAGS, type Kind, kindOf } from "../../../net/message.ts";
import { messageQuery } from "../../rooms/message-queries.ts";
import { auditChange } from "../audit-change.ts";
import type { Draft, Receipt } from "../chat.ts";
import { contentFields, eventsJson } from "../event-json.ts";
import { decodeText } from "../json-input.ts";
import { cachedAuthor } from "../names.ts";
import { promised } from "../promised.ts";
import {
  checkedId,
  flagsOfKind,
  randomSequence,
  sequenceOf,
  storedContent,
} from "../send-fields.ts";
import type { Services } from "../services.ts";
import { formatTimestamp } from "../timestamps.ts";
import { AN_OBJECT, text } from "./requests.ts";
import { jsonResponse } from "./responses.ts";
import { type Call, defineRoute, type Route } from "./route.ts";
import { attachments, blobRef, event } from "./shapes.ts";

const author = text.nullish().describe("For admins: the user to act as.");
const authorQuery = z.object({
  author: text.optional().describe("For admins: the user to act as."),
});

const headers = z.object({
  "Idempotency-Key": z
    .string()
    .optional()
    .describe("Unique for the author in the room. A request with a used key stores nothing."),
});

const content = z.object(
  {
    body: text,
    attachments: attachments.nullish(),
    long_text: blobRef.nullish(),
    long: z.boolean("must be true or false").nullish().describe("Let long text become a blob."),
    author,
  },
  AN_OBJECT,
);

type Sent = z.infer<typeof content> & { flags: number; parentId: Uint8Array | undefined };

const sending = { needs: "write", headers, answer: event } as const;

function reactionRoute(name: string, method: Route["method"], kind: Kind, summary: string): Route {
  return defineRoute({
    ...sending,
    name,
    method,
    path: "/v1/rooms/{room}/messages/{id}/reactions/{emoji}",
    summary,
    query: authorQuery,
    isRoutine: true,
    handle: (call, services) =>
      send(call, services, { ...call.query, ...aimed(call, kind), body: call.param("emoji") }),
  });
}

export const sendRoutes = [
  defineRoute({
    ...sending,
    name: "sendMessage",
    method: "POST",
    path: "/v1/rooms/{room}/messages",
    summary: "Send a message",
    body: z.object(
      { ...content.shape, parent_id: text.nullish(), kind: text.nullish() },
      AN_OBJECT,
    ),
    statuses: [201, 200],
    isRoutine: true,
    handle(call, services) {
      const { parent_id, kind } = call.body;
      const parentId = parent_id == null ? undefined : checkedId(parent_id, "parent_id");
      const flags = flagsOfKind(kind ?? "message");
      return send(call, services, { ...call.body, parentId, flags }, 201);
    },
  }),

  defineRoute({
    ...sending,
    name: "editMessage",
    method: "PATCH",
    path: "/v1/rooms/{room}/messages/{id}",
    summary: "Replace a message's text and attachments, as its author or an admin",
    query: authorQuery,
    body: content,
    async handle(call, services) {
      const sent = { ...call.query, ...call.body, ...aimed(call, "edit") };
      if (call.caller.isAdmin) sent.author ??= await authorOfTarget(call, services);
      return await send(call, services, sent);
    },
  }),

  defineRoute({
    ...sending,
    name: "deleteMessage",
    method: "DELETE",
    path: "/v1/rooms/{room}/messages/{id}",
    summary: "Delete a message, as its author or a moderator",
    query: authorQuery,
    handle: (call, services) =>
      send(call, services, { ...call.query, ...aimed(call, "delete"), body: "" }),
  }),

  reactionRoute("addReaction", "PUT", "react", "React to a message"),
  reactionRoute("removeReaction", "DELETE", "unreact", "Take a reaction back"),
];

function aimed(call: Call, kind: Kind): Pick<Sent, "flags" | "parentId"> {
  return { flags: KIND_FLAGS[kind], parentId: checkedId(call.param("id"), "the message's id") };
}

/** Only its author can edit a message, so that is whom an admin acts as unless told otherwise. */
async function authorOfTarget(call: Call, { chat }: Services): Promise<string | undefined> {
  const args = { roomId: call.room.id, id: checkedId(call.param("id"), "the message's id") };
  return (await chat.ask(call.room, messageQuery, args, "fresh"))?.author;
}

async function send(call: Call, services: Services, sent: Sent, status = 200): Promise<Response> {
  const { chat, gate, counters } = services;
  const { caller, room } = call;
  const sequence = sequenceOfHeader(call.request.headers.get("Idempotency-Key"));
  const author = sent.author == null ? undefined : cachedAuthor(sent.author);
  const { body, flags } =
    sent.long && !sent.long_text
      ? await composeLong(call, services, sent)
      : storedContent(sent.body, sent.attachments, sent.long_text);
  const request = { sequence, author, body, flags: flags | sent.flags, parentId: sent.parentId };
  const draft = gate.admit(caller, room, request);

  const beganAtMs = counters.beginSend();
  const receipt = await promised<Receipt>((done) =>
    chat.send(draft, (outcome) => {
      counters.endSend(outcome, beganAtMs);
      done(outcome);
    }),
  );
  if (receipt.isNoChange) return jsonResponse(await earlierEventJson(call, services, receipt));
  if (receipt.isRepeat) return jsonResponse(await repeatJson(services, draft, receipt));
  // The other methods have routes of their own, which are audited as such.
  if (draft.parentId && call.request.method === "POST") auditChange(services, call, draft, receipt);
  return jsonResponse(eventJson(draft, receipt), status);
}

/** The upload counts as a send of its own. */
function composeLong(
  { caller, room }: Call,
  { gate, blobs }: Services,
  sent: Sent,
): Promise<{ body: Uint8Array; flags: number }> {
  gate.charge(caller);
  return blobs.compose(room, caller.user, sent.body, sent.attachments ?? []);
}

/** A header comes as one character for each byte. Read as UTF-8, it is the same key as in JSON. */
function sequenceOfHeader(header: string | null): bigint {
  if (header === null) return randomSequence();
  return sequenceOf(decodeText(Buffer.from(header, "latin1"), "Idempotency-Key"));
}

function eventJson({ room, author, body, flags, parentId }: Draft, receipt: Receipt): string {
  return JSON.stringify({
    type: "event",
    room: room.name,
    op: receipt.roomOp,
    id: formatUuid(receipt.id),
    kind: kindOf(flags),
    author: author.name,
    ...contentFields(typeof body === "string" ? toUtf8(body) : body, flags),
    parent_id: parentId ? formatUuid(parentId) : null,
    timestamp: formatTimestamp(receipt.timestampUs),
  });
}

/** The first send may have been deleted since, and then its text must not come back. */
async function repeatJson({ chat }: Services, draft: Draft, receipt: Receipt): Promise<string> {
  const { events } = await chat.read(draft.room, receipt.roomOp - 1, 1, "fresh");
  const isGone = events[0]?.roomOp === receipt.roomOp && isErased(events[0].message);
  return isGone ? eventsJson(draft.room, events) : eventJson(draft, receipt);
}

/** It may be another's, such as a moderator's delete, so it is read and not made from the draft. */
async function earlierEventJson(
  { room }: Call,
  { chat }: Services,
  { roomOp }: Receipt,
): Promise<string> {
  const { events } = await chat.read(room, roomOp - 1, 1, "fresh");
  if (events[0]?.roomOp !== roomOp) throw new ChatError("not_found", "the message has expired");
  return `${eventsJson(room, events).slice(0, -1)},"unchanged":true}`;
}
