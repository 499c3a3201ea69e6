import type { ErrorCode } from "../errors.ts";

/** The server's codes, `closed` once the client is, and the verifier's `unverified`. */
export type TigerChatErrorCode = ErrorCode | "closed" | "unverified";

/** Every failure that the SDK reports. Its message names the cause. */
export class TigerChatError extends Error {
  override readonly name = "TigerChatError";

  constructor(
    readonly code: TigerChatErrorCode,
    message: string,
    readonly retryAfterMs?: number,
  ) {
    super(message);
  }
}

/** What the application's own code or the network threw, as an error with a code. */
export function failureOf(thrown: unknown, what: string): TigerChatError {
  if (thrown instanceof TigerChatError) return thrown;
  const failure = new TigerChatError("unavailable", `${what}: ${thrown}`);
  failure.cause = thrown;
  return failure;
}
