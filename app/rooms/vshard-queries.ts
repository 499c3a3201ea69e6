// The reads that depend on which vShards a group owns, or ask about that.
import { z } from "zod";
import { VSHARD_COUNT } from "../../net/ids.ts";
import { ALL_VSHARDS, type Holding } from "./holding.ts";
import {
  defineQuery,
  idSchema,
  PAGE_MAX_EVENTS,
  type Query,
  queryNamed,
  roomsQuery,
} from "./queries.ts";

export const vshardSchema = z
  .int()
  .min(0)
  .max(VSHARD_COUNT - 1);
const vshardsSchema = z.array(vshardSchema).max(VSHARD_COUNT);

export const holdingsQuery = defineQuery({
  name: "holdings",
  args: z.object({ vshards: vshardsSchema }),
  run: ({ store }, { vshards }): Holding[] =>
    vshards.map((vshard) => store.holdings.committed(vshard)),
});

/** Runs another query, on a state in which the group owns all of `vshards`. */
export const ownedQuery = defineQuery({
  name: "owned",
  args: z
    .object({ vshards: vshardsSchema, name: z.string(), args: z.unknown() })
    .refine(({ name, args }) => name !== "owned" && queryNamed(name)?.args.safeParse(args).success),
  run(machine, { vshards, name, args }): { result: unknown } | { holding: Holding } {
    const { holdings } = machine.store;
    const foreign = vshards.find((vshard) => !holdings.owns(vshard));
    if (foreign !== undefined) return { holding: holdings.committed(foreign) };
    return { result: (queryNamed(name) as Query<unknown, unknown>).run(machine, args) };
  },
});

/** A page of rooms, and the vShards that it speaks for. */
export const ownedRoomsQuery = defineQuery({
  name: "owned rooms",
  args: roomsQuery.args,
  run: (machine, args) => ({
    rooms: roomsQuery.run(machine, args),
    vshards: ALL_VSHARDS.filter((vshard) => machine.store.holdings.owns(vshard)),
  }),
});

/** How far the rooms of `vshards` have been copied. `afterId` is within the first of them. */
export const headsQuery = defineQuery({
  name: "heads",
  args: z.object({ vshards: vshardsSchema, afterId: idSchema.optional() }),
  run({ store }, { vshards, afterId }): { id: Uint8Array; head: number }[] {
    const heads: { id: Uint8Array; head: number }[] = [];
    for (const [index, vshard] of vshards.entries()) {
      const limit = PAGE_MAX_EVENTS - heads.length;
      for (const { id, head } of store.roomsIn(vshard, index === 0 ? afterId : undefined, limit)) {
        heads.push({ id: new Uint8Array(id), head });
      }
    }
    return heads;
  },
});
