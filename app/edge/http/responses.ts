import { type ChatError, ERROR_STATUS } from "../../../net/errors.ts";

/** A response whose JSON is already text. */
export function jsonResponse(json: string, status = 200): Response {
  return new Response(json, { status, headers: { "Content-Type": "application/json" } });
}

/** The response that every refusal gets. */
export function errorResponse({ code, message, retryAfterMs = 1000 }: ChatError): Response {
  const response = jsonResponse(JSON.stringify({ error: { code, message } }), ERROR_STATUS[code]);
  if (code === "unauthorized") response.headers.set("WWW-Authenticate", "Bearer");
  if (code === "rate_limited" || code === "unavailable") {
    response.headers.set("Retry-After", String(Math.max(1, Math.ceil(retryAfterMs / 1000))));
  }
  return response;
}
