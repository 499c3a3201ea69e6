// The calls from a mirror to a replica. History travels in pieces: see `pieces.ts`.
import { z } from "zod";
import { VSHARD_COUNT } from "../../net/ids.ts";
import { defineTopic } from "../cluster/topic.ts";
import { idSchema } from "../rooms/queries.ts";
import { bytesSchema, roomOpSchema } from "../sync/room-records.ts";

/** The pieces of one answer stop at this size. */
export const ANSWER_BYTES = 512 * 1024;
export const PULL_ROOMS_MAX = 512;

const count = z.int().min(0);
const session = { group: z.uint32(), session: count };
const pieces = z.array(bytesSchema);

/** A call that the replica holds until it has something to push. Calls are numbered from 0. */
export const FOLLOW = defineTopic("walTail", "mirror.follow", {
  request: z.object({ ...session, serial: count, waitMs: count, wantsMark: z.boolean() }),
  reply: z.object({
    pieces,
    /** Some rooms may have changed that will not be pushed. */
    hasMissed: z.boolean(),
    retention: z.object({ maxAgeSeconds: count, maxCount: count }),
    /** With these pieces, all up to this log op has been pushed, and the replica has marked it. */
    mark: z
      .object({ op: count, scope: bytesSchema.refine(({ length }) => length === VSHARD_COUNT) })
      .optional(),
  }),
});

/** Has the call that is being held answered now. */
export const NUDGE = defineTopic("walTail", "mirror.nudge", {
  request: z.object(session),
  reply: z.undefined(),
});

const place = z.object({ roomId: idSchema, head: roomOpSchema, notesHead: roomOpSchema });

/** Asks for what follows each place. The first `wholeCount` rooms are given up to their heads. */
export const PULL = defineTopic("segmentChunk", "mirror.pull", {
  request: z.object({ group: z.uint32(), places: z.array(place).max(PULL_ROOMS_MAX) }),
  reply: z.object({ pieces, wholeCount: count }),
});

export type Follow = z.infer<typeof FOLLOW.request>;
export type News = z.infer<typeof FOLLOW.reply>;
export type Pulled = z.infer<typeof PULL.reply>;
/** How far a copy has a room and its notes. */
export type Place = z.infer<typeof place>;
