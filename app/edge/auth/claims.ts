// From a verified token's claims to its caller.
import type { JWTPayload } from "jose";
import { z } from "zod";
import { ChatError } from "../../../net/errors.ts";
import { cachedAuthor } from "../names.ts";
import { type Caller, grantOf } from "./access.ts";

export const CLOCK_LEEWAY_SECONDS = 30;

const claimsSchema = z.object({
  sub: z.union([z.string(), z.number()], "expected a string or a number"),
  exp: z.number(),
  iat: z.number().optional(),
  jti: z.union([z.string(), z.number()], "expected a string or a number").nullish(),
  // PHP and Lua write an empty map as an empty list.
  tigerchat: z
    .preprocess(
      (claim) => (Array.isArray(claim) && claim.length === 0 ? {} : claim),
      z.object({ rooms: z.array(z.string()).nullish(), admin: z.boolean().nullish() }).nullish(),
    )
    .optional(),
});

/** `payload` is that of `token`, already verified. Throws `unauthorized`. */
export function callerOf(token: string, payload: JWTPayload): Caller {
  const { data, error } = claimsSchema.safeParse(payload);
  if (error) throw badClaim(error.issues[0]?.path.join("."), error.issues[0]?.message);
  const user = typeof data.sub === "string" ? data.sub : numberAsWritten(token, "sub");
  return {
    user: checkingClaim("sub", () => cachedAuthor(user)),
    isAdmin: data.tigerchat?.admin === true,
    grant: checkingClaim("tigerchat.rooms", () => grantOf(data.tigerchat?.rooms ?? [])),
    expiresAtMs: (data.exp + CLOCK_LEEWAY_SECONDS) * 1000,
    tokenId: typeof data.jti === "number" ? numberAsWritten(token, "jti") : (data.jti ?? undefined),
    issuedAtMs: data.iat === undefined ? undefined : data.iat * 1000,
  };
}

/** A 64-bit user id would round as a JavaScript number, and two users would become one. */
function numberAsWritten(token: string, claim: string): string {
  const json = Buffer.from(token.split(".")[1] ?? "", "base64url").toString();
  const keepDigits = (_key: string, value: unknown, context?: { source?: string }): unknown =>
    typeof value === "number" ? context?.source : value;
  return JSON.parse(json, keepDigits)[claim];
}

function checkingClaim<T>(claim: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw error instanceof ChatError ? badClaim(claim, error.message) : error;
  }
}

function badClaim(claim: string | undefined, cause: string | undefined): ChatError {
  return new ChatError("unauthorized", `the token's "${claim}" claim is malformed: ${cause}`);
}
