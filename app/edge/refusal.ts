import { InvariantError } from "../../net/assert.ts";
import { ChatError } from "../../net/errors.ts";
import type { Services } from "./services.ts";

/** What to tell a client about `error`. A fault of the node's own is logged and kept from it. */
export function refusalFor(error: unknown, { logger, counters }: Services): ChatError {
  counters.refusals[error instanceof ChatError ? error.code : "unavailable"]++;
  if (error instanceof ChatError) return error;
  if (error instanceof InvariantError) {
    // Thrown afresh, out of reach of every handler that would keep the process running.
    setImmediate(() => {
      throw error;
    });
  }
  logger.error("a request failed", { cause: error instanceof Error ? error.stack : String(error) });
  return new ChatError("unavailable", "the node failed to handle the request; its log says why");
}
