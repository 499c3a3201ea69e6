/** Bytes that are not what their decoder expects. */
export class DecodeError extends Error {
  override readonly name: string = "DecodeError";
}

/** A failure that the person running TigerChat can mend. It is printed without a stack trace. */
export class OperatorError extends Error {
  override readonly name: string = "OperatorError";

  /** `message` says what happened and where; `hint` says what to do. */
  constructor(
    message: string,
    readonly hint?: string,
  ) {
    super(message);
  }
}

/** The error codes that clients see, with their HTTP status. */
export const ERROR_STATUS = {
  invalid: 400,
  unauthorized: 401,
  forbidden: 403,
  not_found: 404,
  key_conflict: 409,
  too_large: 413,
  rate_limited: 429,
  unavailable: 503,
  disk_full: 507,
} as const;

export type ErrorCode = keyof typeof ERROR_STATUS;

/** A refusal that goes back to a client. Its message names the cause. */
export class ChatError extends Error {
  override readonly name = "ChatError";

  constructor(
    readonly code: ErrorCode,
    message: string,
    readonly retryAfterMs?: number,
  ) {
    super(message);
  }
}
