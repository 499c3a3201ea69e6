// The shapes that several routes share. Each `id` is a name in the OpenAPI document.
import { z } from "zod";
import { ERROR_STATUS } from "../../../net/errors.ts";
import { KIND_FLAGS } from "../../../net/message.ts";
import { ROLES } from "../../directory/members.ts";
import { text } from "./requests.ts";

export const op = z.int().min(0);
export const time = z.string().meta({ format: "date-time" });
export const next = z.string().nullable().describe("The following page's `cursor`.");
export const metadata = z.record(z.string(), z.unknown());
export const nothing = z.object({});

export const role = z.enum(ROLES, `must be one of ${ROLES.join(", ")}`);

const blobFields = {
  id: text.describe("The SHA-256 of the content, in lower-case hex."),
  size: z.int("must be a count of bytes"),
};

export const blobRef = z.object(blobFields, "must be an object").meta({ id: "Blob" });

export const attachments = z.array(
  z
    .object({ ...blobFields, name: text, type: text }, "must be an object")
    .meta({ id: "Attachment" }),
  "must be a list",
);

const placed = {
  room: z.string(),
  op,
  id: z.string().meta({ format: "uuid" }),
  author: z.string(),
  body: z.string(),
  long_text: blobRef.optional(),
  parent_id: z.string().meta({ format: "uuid" }).nullable(),
  timestamp: time,
};

export const event = z
  .object({
    type: z.literal("event"),
    ...placed,
    kind: z.enum(Object.keys(KIND_FLAGS)),
    attachments: attachments.optional(),
    erased: z.literal(true).optional(),
    unchanged: z.literal(true).optional().describe("The request changed nothing."),
    key: z.string().optional().describe("With `include=key`."),
    stored: z.string().optional().describe("With `include=stored`: the Message, in base64."),
  })
  .meta({ id: "Event" });

export const message = z
  .object({
    ...placed,
    kind: z.literal("message"),
    edited_at: time.nullable(),
    deleted: z.boolean(),
    attachments,
    reactions: z.array(z.object({ emoji: z.string(), count: z.int(), mine: z.boolean() })),
    reply_count: z.int(),
  })
  .meta({ id: "Message" });

export const refusal = z
  .object({ error: z.object({ code: z.enum(Object.keys(ERROR_STATUS)), message: z.string() }) })
  .meta({ id: "Error" });
