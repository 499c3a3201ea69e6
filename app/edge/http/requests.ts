// What routes accept, and how it is checked.
import { z } from "zod";
import { ChatError } from "../../../net/errors.ts";
import type { Caller } from "../auth/access.ts";

/** The context of every route under `/v1`. */
export interface ApiEnv {
  Variables: { caller: Caller };
}

const PAGE_MAX_ITEMS = 1000;

function wholeNumber(min: number, max: number): z.ZodType<number, string> {
  const error = `must be a whole number from ${min} to ${max}`;
  const inRange = z.number(error).min(min, error).max(max, error);
  return z.string().regex(/^\d+$/, error).transform(Number).pipe(inRange);
}

const text = z.string({
  error: (issue) => (issue.input === undefined ? "is missing" : "must be a string"),
});
const limit = wholeNumber(0, PAGE_MAX_ITEMS).default(100);
const stale = z.stringbool("must be true or false").default(false);

export const newMessage = z.object(
  { body: text, parent_id: text.nullish(), author: text.nullish(), kind: text.nullish() },
  "must be a JSON object",
);

const LIMIT_ERROR = "must be a whole number from 1, or null for no limit";
const retentionLimit = z.int(LIMIT_ERROR).min(1, LIMIT_ERROR).nullish();

/** Strict, because a misspelt limit would otherwise be taken for none. */
export const newRetention = z.strictObject(
  { max_age_seconds: retentionLimit, max_count: retentionLimit },
  "must be a JSON object with only max_age_seconds and max_count",
);

export const eventPath = z.object({ op: wholeNumber(1, Number.MAX_SAFE_INTEGER) });

export const eventsQuery = z.object({
  after: wholeNumber(0, Number.MAX_SAFE_INTEGER).default(0),
  limit,
  include: z.literal("key", 'must be "key"').optional(),
  stale,
});

export const roomsQuery = z.object({
  cursor: z.string().optional(),
  limit: wholeNumber(1, PAGE_MAX_ITEMS).default(100),
  stale,
});

/** `input` as `schema` reads it, or an `invalid` error that names the field. */
export function checked<T>(schema: z.ZodType<T>, input: unknown): T {
  const result = schema.safeParse(input);
  if (result.success) return result.data;
  const faults = result.error.issues.map(
    ({ path, message }) => `${path.join(".") || "the request body"} ${message}`,
  );
  throw new ChatError("invalid", faults.join("; "));
}
