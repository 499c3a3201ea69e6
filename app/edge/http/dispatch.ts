// What every request goes through on its way to a route's handler.
import type { HonoRequest } from "hono";
import { present } from "../../../net/assert.ts";
import { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import { type Caller, requireAdmin } from "../auth/access.ts";
import { bearerToken } from "../auth/token-verifier.ts";
import type { Freshness } from "../chat.ts";
import { cachedRoom } from "../names.ts";
import type { Services } from "../services.ts";
import { checked, readJson } from "./requests.ts";
import { jsonResponse } from "./responses.ts";
import type { Call, Route } from "./route.ts";

/** Where a request came from. */
export interface Peer {
  /** The node made it itself. */
  readonly isInternal: boolean;
  address(): string | undefined;
}

class Exchange implements Call {
  readonly request: Request;
  readonly params: Record<string, string>;
  identified: Caller | undefined;
  query: Record<string, unknown> = {};
  body: unknown;
  readonly #peer: Peer;

  constructor(request: HonoRequest, peer: Peer) {
    checkEncoding(request.path);
    this.request = request.raw;
    this.params = request.param();
    this.#peer = peer;
  }

  get caller(): Caller {
    return present(this.identified);
  }

  get room(): Room {
    return cachedRoom(this.param("room"));
  }

  get freshness(): Freshness {
    return this.query.stale === true ? "stale" : "fresh";
  }

  get address(): string | undefined {
    return this.#peer.address();
  }

  param(name: string): string {
    return present(this.params[name]);
  }
}

/** Rejects with a `ChatError` to refuse. */
export async function dispatch(
  route: Route,
  request: HonoRequest,
  peer: Peer,
  services: Services,
): Promise<Response> {
  const call = new Exchange(request, peer);
  if (route.needs !== "nothing") call.identified = await identify(route, call, services);
  if (route.query) call.query = checked(route.query, request.query());
  if (call.identified && !route.isLocal && !services.directory.isTrusted) {
    const room = "room" in call.params ? call.room : undefined;
    await services.authority.awaitTrust(call.caller, room, call.freshness);
  }
  authorize(route, call, services);

  // A right may be lost while a body arrives or a read waits, so each is followed by another look.
  if (typeof route.body === "object") {
    call.body = await readJson(call.request, route.body, services.settings.limits.frame_bytes);
    authorize(route, call, services);
  }
  const isAudited = call.identified?.isAdmin && route.method !== "GET" && !route.isRoutine;
  const address = isAudited ? call.address : undefined;
  const answer = await route.handle(call, services);
  if (route.method === "GET") authorize(route, call, services);

  if (isAudited) {
    const details = { ...call.params, ...route.audit?.(call.body) };
    services.onAdminAction?.({ user: call.caller.user.name, address, action: route.name, details });
  }
  if (answer instanceof Response) return answer;
  return jsonResponse(JSON.stringify(answer), route.statuses?.[0]);
}

function identify(route: Route, call: Exchange, services: Services): Promise<Caller> {
  const token = bearerToken(call.request.headers.get("Authorization"));
  const caller = token ? services.tokens.verify(token) : route.identify?.(call, services);
  if (!caller) throw new ChatError("unauthorized", "no token: send `Authorization: Bearer JWT`");
  return caller;
}

function authorize({ needs, method, path }: Route, call: Call, { authority }: Services): void {
  if (needs === "nothing") return;
  if (needs === "admin" || needs === "token") authority.requireValid(call.caller);
  else authority.require(call.caller, call.room, needs, call.freshness);
  if (needs === "admin") requireAdmin(call.caller, `${method} ${path}`);
}

/** Hono lets a bad escape through as text, which would name a room that the client did not mean. */
function checkEncoding(path: string): void {
  try {
    decodeURIComponent(path);
  } catch {
    throw new ChatError("invalid", "the path is not percent-encoded UTF-8");
  }
}
