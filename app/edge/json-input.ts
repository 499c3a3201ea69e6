import { ChatError } from "../../net/errors.ts";

const strictUtf8 = new TextDecoder("utf-8", { fatal: true });

/** A client's bytes as text, or an `invalid` error that calls them `what`. */
export function decodeText(bytes: Uint8Array, what: string): string {
  try {
    return strictUtf8.decode(bytes);
  } catch {
    throw new ChatError("invalid", `${what} is not valid UTF-8`);
  }
}

/** A client's JSON, or an `invalid` error that calls it `what`. */
export function parseJson(input: string | Uint8Array, what: string): unknown {
  const text = typeof input === "string" ? input : decodeText(input, what);
  try {
    return JSON.parse(text);
  } catch {
    // The parser's own message quotes the input, which may hold a token.
    throw new ChatError("invalid", `${what} is not valid JSON`);
  }
}
