// How a node follows rooms of which it has no current copy. It opens a session with one replica,
// which pushes those rooms' commits. Each side has one call in flight, which keeps them in order.
import { z } from "zod";
import { defineTopic } from "../cluster/topic.ts";
import { idSchema } from "../rooms/queries.ts";
import { vshardSchema } from "../rooms/vshard-queries.ts";

/** A follower calls at least this often, and waits this long for the answer. */
export const HEARTBEAT_MS = 1000;

const session = { group: z.int().min(0), session: z.int().min(0) };
const logOp = z.int().min(0);

/** Calls are numbered from 0. Whatever the added rooms commit after `logOp` will be pushed. */
export const FOLLOW = defineTopic("crossShardEvent", "feed.follow", {
  request: z.object({
    ...session,
    serial: z.int().min(0),
    added: z.array(idSchema),
    removed: z.array(idSchema),
  }),
  reply: z.object({ logOp }),
});

const run = z.object({
  fromOp: z.int().min(1),
  /** One room's compact Messages, end to end. */
  messages: z.custom<Uint8Array>((bytes) => bytes instanceof Uint8Array),
});

const push = z.object({
  ...session,
  logOp,
  runs: z.array(run),
  /** The rooms of these vShards may have more than `runs`. */
  skipped: z.array(vshardSchema),
});

export const PUSH = defineTopic("crossShardEvent", "feed.push", {
  request: push,
  reply: z.undefined(),
});

export type Follow = z.infer<typeof FOLLOW.request>;
export type Run = z.infer<typeof run>;
export type Push = z.infer<typeof push>;
