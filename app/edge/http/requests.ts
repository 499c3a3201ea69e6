// The parts that routes' schemas are made of, and how a request is read against them.
import { z } from "zod";
import { ChatError } from "../../../net/errors.ts";
import { parseJson } from "../json-input.ts";

export const AN_OBJECT = "must be a JSON object";

/** A number in a path, a query or a header. */
export function wholeNumber(min: number, max = Number.MAX_SAFE_INTEGER): z.ZodType<number, string> {
  const error = `must be a whole number from ${min} to ${max}`;
  const inRange = z.number(error).min(min, error).max(max, error);
  const meta = { type: "integer", minimum: min, maximum: max };
  return z.string().regex(/^\d+$/, error).transform(Number).pipe(inRange).meta(meta);
}

/** The same, for one that may be left out. */
export function wholeNumberOr(fallback: number, min: number, max?: number): z.ZodType<number> {
  return wholeNumber(min, max).default(fallback).meta({ default: fallback });
}

export const text = z.string({
  error: (issue) => (issue.input === undefined ? "is missing" : "must be a string"),
});

/** A switch in a query. */
export const flag = z
  .stringbool("must be true or false")
  .default(false)
  .meta({ type: "boolean", default: false });

export const stale = flag.describe("Read this node's own copy, which needs no majority.");

export const staleQuery = z.object({ stale });

export const cursor = z.string().optional().describe("The `next` of the page before.");

/** What an application says about a room or a user. */
export const newProfile = z.object(
  { name: text.nullish(), metadata: z.record(z.string(), z.unknown(), AN_OBJECT).nullish() },
  AN_OBJECT,
);

/** `input` as `schema` reads it, or an `invalid` error that names the field. */
export function checked<T>(schema: z.ZodType<T>, input: unknown): T {
  const result = schema.safeParse(input);
  if (result.success) return result.data;
  const faults = result.error.issues
    .slice(0, 5)
    .map(({ path, message }) => `${path.join(".") || "the request body"} ${message}`);
  throw new ChatError("invalid", faults.join("; "));
}

/** A request's bytes as they arrive. */
export async function* partsOf(request: Request): AsyncGenerator<Uint8Array> {
  try {
    yield* request.body ?? [];
  } catch {
    throw new ChatError("invalid", "the request body was cut short");
  }
}

/** It may be left out if `schema` has a default. `Content-Type` is not looked at, for curl's sake. */
export async function readJson<T>(
  request: Request,
  schema: z.ZodType<T>,
  maxBytes: number,
): Promise<T> {
  const bytes = await readBody(request, maxBytes);
  const absent = bytes.length === 0 ? schema.safeParse(undefined) : undefined;
  return absent?.success ? absent.data : checked(schema, parseJson(bytes, "the request body"));
}

async function readBody(request: Request, maxBytes: number): Promise<Uint8Array> {
  const checkSize = (sizeBytes: number): void => {
    if (sizeBytes <= maxBytes) return;
    throw new ChatError("too_large", `the request body is over the limit of ${maxBytes} bytes`);
  };
  checkSize(Number(request.headers.get("Content-Length")) || 0);
  const parts: Uint8Array[] = [];
  let sizeBytes = 0;
  for await (const part of partsOf(request)) {
    sizeBytes += part.length;
    checkSize(sizeBytes);
    parts.push(part);
  }
  return Buffer.concat(parts);
}
