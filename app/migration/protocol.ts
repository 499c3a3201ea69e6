// The calls between a coordinator, a source group's primary and a target group.
import { z } from "zod";
import { defineTopic } from "../cluster/topic.ts";
import { vshardSchema } from "../rooms/vshard-queries.ts";

const group = z.uint32();

/** `to` is to own `vshard` in `epoch`. */
export const moveSchema = z.object({ vshard: vshardSchema, to: group, epoch: z.uint32() });
export type Move = Readonly<z.infer<typeof moveSchema>>;

/** All the moves that are wanted of a source. The answer has those that it would give up. */
export const ORDER = defineTopic("migrationBaseCopy", "migration.order", {
  request: z.object({ group, moves: z.array(moveSchema) }),
  reply: z.array(moveSchema.extend({ failure: z.string() })),
});

/** `adopt` and `handover` items for a group's log. The answer comes once all have committed. */
const writes = {
  request: z.object({
    group,
    items: z.array(z.custom<Uint8Array>((item) => item instanceof Uint8Array)),
  }),
  reply: z.undefined(),
};

export const BASE_COPY = defineTopic("segmentChunk", "migration.base", writes);
export const TAIL = defineTopic("walTail", "migration.tail", writes);
export const COMPLETE = defineTopic("segmentComplete", "migration.complete", writes);

export const ROUTING_UPDATE = defineTopic("routingUpdate", "migration.route", {
  request: z.array(moveSchema),
  reply: z.undefined(),
});

/** Whether each move's epoch has begun. */
export const GHOST_VERIFY = defineTopic("ghostVerifyRequest", "migration.verify", {
  request: z.object({ group, moves: z.array(moveSchema) }),
  reply: z.array(z.boolean()),
});

const progressSchema = z.object({
  from: group,
  to: group,
  vshards: z.array(vshardSchema),
  phase: z.enum(["base", "tail", "cutover"]),
  copiedEvents: z.int(),
  /** As stored when the copy began. */
  totalEvents: z.int(),
});

/** One batch of vShards that is on its way. */
export type Progress = z.infer<typeof progressSchema>;

export const PROGRESS = defineTopic("scatterRequest", "migration.progress", {
  request: z.undefined(),
  reply: z.array(progressSchema),
});
