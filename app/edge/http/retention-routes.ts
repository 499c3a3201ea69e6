import { type Context, Hono } from "hono";
import { requireAdmin } from "../auth/access.ts";
import type { Retention } from "../chat.ts";
import { parseJson } from "../json-input.ts";
import { cachedRoom } from "../names.ts";
import type { Services } from "../services.ts";
import { type ApiEnv, checked, eventPath, newRetention } from "./requests.ts";

/** A policy as the API spells it: null is no limit. */
export interface RetentionJson {
  readonly max_age_seconds: number | null;
  readonly max_count: number | null;
  /** For a room: it has no policy of its own, and these are the cluster's limits. */
  readonly inherited?: boolean;
}

function toJson({ maxAgeSeconds, maxCount }: Retention): RetentionJson {
  return { max_age_seconds: maxAgeSeconds || null, max_count: maxCount || null };
}

async function policyIn(c: Context<ApiEnv>): Promise<Retention> {
  const json = parseJson(new Uint8Array(await c.req.arrayBuffer()), "the request body");
  const { max_age_seconds, max_count } = checked(newRetention, json);
  return { maxAgeSeconds: max_age_seconds ?? 0, maxCount: max_count ?? 0 };
}

/** The routes under `/v1` that make history go away. */
export function retentionRoutes({ chat }: Services): Hono<ApiEnv> {
  const routes = new Hono<ApiEnv>();

  async function policyOf(name: string): Promise<RetentionJson> {
    const { ofCluster, ofRoom } = await chat.roomRetention(cachedRoom(name));
    return { ...toJson(ofRoom ?? ofCluster), inherited: ofRoom === undefined };
  }

  routes.get("/retention", async (c) => {
    requireAdmin(c.var.caller, "reading retention");
    return c.json(toJson(await chat.retention()));
  });

  routes.put("/retention", async (c) => {
    requireAdmin(c.var.caller, "setting retention");
    const policy = await policyIn(c);
    await chat.setRetention(policy);
    return c.json(toJson(policy));
  });

  routes.get("/rooms/:room/retention", async (c) => {
    requireAdmin(c.var.caller, "reading retention");
    return c.json(await policyOf(c.req.param("room")));
  });

  routes.put("/rooms/:room/retention", async (c) => {
    requireAdmin(c.var.caller, "setting retention");
    const policy = await policyIn(c);
    await chat.setRoomRetention(cachedRoom(c.req.param("room")), policy);
    return c.json({ ...toJson(policy), inherited: false });
  });

  routes.delete("/rooms/:room/retention", async (c) => {
    requireAdmin(c.var.caller, "setting retention");
    await chat.setRoomRetention(cachedRoom(c.req.param("room")), undefined);
    return c.json(await policyOf(c.req.param("room")));
  });

  routes.delete("/rooms/:room/events/:op/body", async (c) => {
    requireAdmin(c.var.caller, "erasing a body");
    const room = cachedRoom(c.req.param("room"));
    const { op } = checked(eventPath, c.req.param());
    await chat.erase(room, op);
    return c.json({ room: room.name, op, erased: true });
  });

  return routes;
}
