// A route is declared once. Its checks, its place in the router and its OpenAPI entry follow.
import type { z } from "zod";
import type { Room } from "../../../net/ids.ts";
import type { Caller, Right } from "../auth/access.ts";
import type { Freshness } from "../chat.ts";
import type { Services } from "../services.ts";

/** A request that has passed its route's checks. */
export interface Call<Query = unknown, Body = unknown> {
  readonly request: Request;
  /** There is none on a route that needs nothing. */
  readonly caller: Caller;
  /** The path's `{room}`, if it has one. */
  readonly room: Room;
  readonly query: Query;
  readonly body: Body;
  /** `stale` if the route's query has that parameter, and it is true. */
  readonly freshness: Freshness;
  readonly address: string | undefined;
  /** One of the path's parameters, decoded. */
  param(name: string): string;
}

export interface Route<Query = unknown, Body = unknown, Answer = unknown> {
  /** The OpenAPI `operationId`, and the action's name for audit. */
  readonly name: string;
  readonly method: "GET" | "POST" | "PUT" | "PATCH" | "DELETE";
  /** With `{parameters}` in braces. */
  readonly path: string;
  readonly summary: string;
  /** A right is one in the path's `{room}`. Routes for admins alone are served during a drain. */
  readonly needs: "nothing" | "token" | "admin" | Right;
  readonly query?: z.ZodObject & z.ZodType<Query>;
  /** For the document only: the handler reads these itself. */
  readonly headers?: z.ZodObject;
  /** A schema of JSON, or the media type of bytes that the handler reads itself. */
  readonly body?: z.ZodType<Body> | string;
  /** A schema of JSON, or a media type. */
  readonly answer: z.ZodType<Answer> | string;
  /** Those of success, the usual one first. The default is 200. */
  readonly statuses?: readonly number[];
  /** It tells of this node alone, so it does not wait for the directory to load. */
  readonly isLocal?: boolean;
  /** It is chatting, and no admin's action even with an admin's token. */
  readonly isRoutine?: boolean;
  /** What to record of an admin's call besides its path. */
  audit?(body: NoInfer<Body>): Record<string, string>;
  /** Another way to show who is calling, for a browser that can't send a header. */
  identify?(call: Omit<Call, "caller">, services: Services): Promise<Caller> | undefined;
  handle(
    call: Call<Query, Body>,
    services: Services,
  ): NoInfer<Answer> | Response | Promise<NoInfer<Answer> | Response>;
}

/** Checks the handler against the route's schemas. */
export function defineRoute<Query, Body, Answer>(route: Route<Query, Body, Answer>): Route {
  return route;
}
