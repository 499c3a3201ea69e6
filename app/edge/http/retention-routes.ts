// The routes that make history go away.
import { z } from "zod";
import type { Retention } from "../chat.ts";
import type { Services } from "../services.ts";
import { checked, wholeNumber } from "./requests.ts";
import { type Call, defineRoute } from "./route.ts";
import { op } from "./shapes.ts";

const LIMIT_ERROR = "must be a whole number from 1, or null for no limit";
const limit = z.int(LIMIT_ERROR).min(1, LIMIT_ERROR).nullish();

/** Strict, because a misspelt limit would otherwise be taken for none. */
const newPolicy = z.strictObject(
  { max_age_seconds: limit, max_count: limit },
  "must be a JSON object with only max_age_seconds and max_count",
);

const policy = z
  .object({
    max_age_seconds: z.int().nullable(),
    max_count: z.int().nullable(),
    inherited: z.boolean().optional().describe("For a room: these are the cluster's limits."),
  })
  .meta({ id: "Retention" });

/** A policy as the API spells it: null is no limit. */
export type RetentionJson = z.infer<typeof policy>;

const eventPath = z.object({ op: wholeNumber(1) });

const ofCluster = { path: "/v1/retention", needs: "admin", answer: policy } as const;
const ofRoom = { ...ofCluster, path: "/v1/rooms/{room}/retention" } as const;

function audit(body: unknown): Record<string, string> {
  return { policy: JSON.stringify(body) };
}

export const retentionRoutes = [
  defineRoute({
    ...ofCluster,
    name: "getRetention",
    method: "GET",
    summary: "Show the cluster's retention",
    handle: async (_, { chat }) => toJson(await chat.retention()),
  }),

  defineRoute({
    ...ofCluster,
    name: "setRetention",
    method: "PUT",
    summary: "Set the cluster's retention",
    body: newPolicy,
    audit,
    async handle({ body }, { chat }) {
      await chat.setRetention(fromJson(body));
      return toJson(fromJson(body));
    },
  }),

  defineRoute({
    ...ofRoom,
    name: "getRoomRetention",
    method: "GET",
    summary: "Show a room's retention",
    handle: policyOf,
  }),

  defineRoute({
    ...ofRoom,
    name: "setRoomRetention",
    method: "PUT",
    summary: "Give a room a retention of its own",
    body: newPolicy,
    audit,
    async handle({ room, body }, { chat }) {
      await chat.setRoomRetention(room, fromJson(body));
      return { ...toJson(fromJson(body)), inherited: false };
    },
  }),

  defineRoute({
    ...ofRoom,
    name: "resetRoomRetention",
    method: "DELETE",
    summary: "Make a room follow the cluster's retention",
    async handle(call, services) {
      await services.chat.setRoomRetention(call.room, undefined);
      return await policyOf(call, services);
    },
  }),

  defineRoute({
    name: "eraseBody",
    method: "DELETE",
    path: "/v1/rooms/{room}/events/{op}/body",
    summary: "Erase one event's body",
    needs: "admin",
    answer: z.object({ room: z.string(), op, erased: z.boolean() }),
    async handle(call, { chat }) {
      const { op } = checked(eventPath, { op: call.param("op") });
      await chat.erase(call.room, op);
      return { room: call.room.name, op, erased: true };
    },
  }),
];

async function policyOf({ room }: Call, { chat }: Services): Promise<RetentionJson> {
  const { ofCluster, ofRoom } = await chat.roomRetention(room);
  return { ...toJson(ofRoom ?? ofCluster), inherited: ofRoom === undefined };
}

function toJson({ maxAgeSeconds, maxCount }: Retention): RetentionJson {
  return { max_age_seconds: maxAgeSeconds || null, max_count: maxCount || null };
}

function fromJson({ max_age_seconds, max_count }: z.infer<typeof newPolicy>): Retention {
  return { maxAgeSeconds: max_age_seconds ?? 0, maxCount: max_count ?? 0 };
}
