// What a node says of its anti-entropy, in its status and in its report to the admin page.
import { z } from "zod";

const comparison = z.object({
  peer: z.string(),
  domain: z.string(),
  group: z.int(),
  agreed_at: z.iso.datetime().nullable().describe("When the two copies were last equal."),
  differences: z.int().describe("Ids that only one side had, when they were last compared."),
  mended: z.int().describe("Records, or for Messages rooms, brought up to date on this node."),
  failure: z.string().nullable().describe("Why the last exchange failed."),
});

const fork = z.object({
  peer: z.string(),
  group: z.int(),
  room: z.string(),
  op: z.int().describe("The first at which the two copies are known to differ."),
});

const mirror = z.object({
  is_filled: z.boolean().describe("It has a whole copy, and serves stale reads from it."),
  is_alone: z.boolean().describe("It is out of touch, and serves what it had."),
  following: z.array(
    z.object({ group: z.int(), source: z.string().nullable(), rooms_behind: z.int() }),
  ),
});

export const syncStatus = z.object({
  comparisons: z.array(comparison).describe("Since this node started."),
  forks: z.array(fork),
  mirror: mirror.nullable().describe("Null unless this node is one."),
});

export type SyncStatus = z.infer<typeof syncStatus>;
