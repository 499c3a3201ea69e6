// What a WebSocket upgrade asks for.
import { ChatError } from "../../../net/errors.ts";
import { bearerToken } from "../auth/token-verifier.ts";
import { binaryCodec } from "./binary-codec.ts";
import type { Codec } from "./codec.ts";
import { jsonCodec } from "./json-codec.ts";

const TOKEN_PREFIX = "bearer.";

const CODECS = new Map<string, Codec>([
  ["tigerchat.v1", binaryCodec],
  ["tigerchat.json.v1", jsonCodec],
]);

export interface Handshake {
  readonly token: string;
  readonly codec: Codec;
  /** The subprotocol to confirm, if the client offered any. */
  readonly protocol: string | undefined;
  /** A send that fails for a passing reason halts those behind it. */
  readonly isOrdered: boolean;
}

/** Throws a `ChatError` if the request has no token, or offers no subprotocol that we speak. */
export function readHandshake({ headers, url }: Request): Handshake {
  const offers = headers.get("Sec-WebSocket-Protocol")?.match(/[^\s,]+/g) ?? [];
  const query = new URLSearchParams(/\?[^#]*/.exec(url)?.[0]);
  const tokenOffer = offers.find((offer) => offer.startsWith(TOKEN_PREFIX));
  const token =
    bearerToken(headers.get("Authorization")) ??
    tokenOffer?.slice(TOKEN_PREFIX.length) ??
    query.get("token");
  if (!token) {
    const ways = "an Authorization header, a `bearer.JWT` subprotocol or `?token=`";
    throw new ChatError("unauthorized", `no token: send ${ways}`);
  }

  const protocol = offers.find((offer) => CODECS.has(offer));
  if (protocol === undefined && offers.some((offer) => offer !== tokenOffer)) {
    throw new ChatError("invalid", `the subprotocol must be ${[...CODECS.keys()].join(" or ")}`);
  }
  const ordered = query.get("ordered") ?? "false";
  if (ordered !== "true" && ordered !== "false") {
    throw new ChatError("invalid", "ordered must be true or false");
  }
  // A browser hangs up unless one of its offers is confirmed, even if that is only the token.
  return {
    token,
    codec: CODECS.get(protocol ?? "") ?? jsonCodec,
    protocol: protocol ?? tokenOffer,
    isOrdered: ordered === "true",
  };
}
