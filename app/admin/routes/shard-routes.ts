// Where the vShards are, and moving them.
import { z } from "zod";
import { ChatError } from "../../../net/errors.ts";
import { VSHARD_COUNT } from "../../../net/ids.ts";
import { defineRoute, type Route } from "../../edge/http/route.ts";
import { cachedRoom } from "../../edge/names.ts";
import { promised } from "../../edge/promised.ts";
import type { Figures, VshardFigures } from "../../migration/figures.ts";
import { planRebalance } from "../../migration/plan.ts";
import type { Progress } from "../../migration/protocol.ts";
import { ALL_VSHARDS } from "../../rooms/holding.ts";
import { vshardSchema } from "../../rooms/vshard-queries.ts";
import { liveGroups, nameOf } from "../../roster/roster.ts";
import { CONTROL_GROUP } from "../../routing/groups.ts";
import type { NodeParts } from "../node-parts.ts";

const load = { events: z.number(), bytes: z.number(), events_per_second: z.number() };
const share = z.object({ vshards: z.int(), ...load });

const shardsSchema = z.object({
  groups: z.array(
    share.extend({
      id: z.int(),
      is_silent: z.boolean().describe("Its primary did not answer, so its figures are 0."),
    }),
  ),
  vshards: z.array(z.object({ vshard: z.int(), group: z.int(), ...load })),
});

const movesSchema = z.object({
  moves: z.array(
    z.object({
      vshard: z.int(),
      from: z.int(),
      to: z.int(),
      failure: z.string().nullable().describe("Why it was given up; null while it goes on."),
    }),
  ),
  batches: z.array(
    z.object({
      from: z.int(),
      to: z.int(),
      vshards: z.array(z.int()),
      phase: z.enum(["base", "tail", "cutover"]),
      copied_events: z.int(),
      total_events: z.int(),
    }),
  ),
  owners: z.array(z.int()).describe("The group of each vShard."),
});

const planSchema = z.object({
  moves: z.array(z.object({ vshard: z.int(), from: z.int(), to: z.int(), ...load })),
  groups: z.array(z.object({ id: z.int(), before: share, after: share })),
});

const wantedMove = z
  .object({ vshard: vshardSchema.optional(), room: z.string().optional(), to: z.int().min(0) })
  .refine(
    ({ vshard, room }) => (vshard === undefined) !== (room === undefined),
    "needs a vshard or a room, and not both",
  );

export type ShardsJson = z.infer<typeof shardsSchema>;
export type MovesJson = z.infer<typeof movesSchema>;
export type PlanJson = z.infer<typeof planSchema>;

function loadJson<Load extends Pick<VshardFigures, "eventsPerSecond">>({
  eventsPerSecond,
  ...rest
}: Load): Omit<Load, "eventsPerSecond"> & { events_per_second: number } {
  return { ...rest, events_per_second: Math.round(eventsPerSecond * 100) / 100 };
}

function shareOf(vshards: readonly VshardFigures[], id: number): z.infer<typeof share> {
  const total = { vshards: 0, events: 0, bytes: 0, eventsPerSecond: 0 };
  for (const { events, bytes, eventsPerSecond } of vshards.filter(({ group }) => group === id)) {
    total.vshards++;
    total.events += events;
    total.bytes += bytes;
    total.eventsPerSecond += eventsPerSecond;
  }
  return loadJson(total);
}

function afterMoves(
  vshards: readonly VshardFigures[],
  moves: readonly { vshard: number; to: number }[],
): VshardFigures[] {
  const targets = new Map(moves.map(({ vshard, to }) => [vshard, to]));
  return vshards.map((each) => ({ ...each, group: targets.get(each.vshard) ?? each.group }));
}

export function shardRoutes(parts: NodeParts): Route[] {
  const { directory, migrations, routes } = parts;
  const roomGroupIds = (): number[] =>
    parts.groups().flatMap(({ config }) => (config.group === CONTROL_GROUP ? [] : config.group));
  const fresh = (): Promise<undefined> => promised((done) => directory.fresh(done));
  const figures = (): Promise<Figures> => promised((done) => migrations.figures(done));

  /** A group that has just formed is worth waiting for, where an unknown one is not. */
  async function requireOpen(isWanted: (id: number) => boolean): Promise<void> {
    const roster = await parts.roster.fresh();
    const ids = roomGroupIds();
    const late = liveGroups(roster).find(
      ({ id, state }) =>
        id !== CONTROL_GROUP && state !== "retiring" && isWanted(id) && !ids.includes(id),
    );
    if (!late) return;
    const nodes = late.members.map((node) => nameOf(roster, node)).join(", ");
    throw new ChatError("unavailable", `group ${late.id} opens once ${nodes} are all up`, 1000);
  }

  async function describeMoves(): Promise<MovesJson> {
    const batches = await promised<Progress[]>((done) => migrations.progress(done));
    return {
      moves: migrations.open.map(({ vshard, to, failure = null }) => ({
        vshard,
        from: routes.of(vshard).group,
        to,
        failure,
      })),
      batches: batches.map(({ copiedEvents, totalEvents, ...batch }) => ({
        ...batch,
        copied_events: copiedEvents,
        total_events: totalEvents,
      })),
      owners: ALL_VSHARDS.map((vshard) => routes.of(vshard).group),
    };
  }

  return [
    defineRoute({
      name: "getShards",
      method: "GET",
      path: "/v1/shards",
      summary: "Show each vShard's group, size and traffic",
      needs: "admin",
      answer: shardsSchema,
      async handle() {
        const { vshards, silentGroups } = await figures();
        const groups = roomGroupIds().map((id) => ({
          id,
          ...shareOf(vshards, id),
          is_silent: silentGroups.includes(id),
        }));
        return { groups, vshards: vshards.map(loadJson) };
      },
    }),

    defineRoute({
      name: "listMoves",
      method: "GET",
      path: "/v1/moves",
      summary: "Show the moves that have not arrived, and how far their copies are",
      needs: "admin",
      answer: movesSchema,
      handle: () => fresh().then(describeMoves),
    }),

    defineRoute({
      name: "moveShards",
      method: "POST",
      path: "/v1/moves",
      summary: "Start moving vShards. One that is there, or on its way there, is left alone",
      needs: "admin",
      statuses: [202],
      body: z.object({ moves: z.array(wantedMove).max(VSHARD_COUNT) }),
      answer: movesSchema,
      audit: ({ moves }) => ({
        count: String(moves.length),
        moves: moves.map(({ vshard, room, to }) => `${vshard ?? room} to ${to}`).join(", "),
      }),
      async handle({ body }) {
        const wanted = body.moves.map(({ vshard, room = "", to }) => ({
          vshard: vshard ?? cachedRoom(room).vshard,
          to,
        }));
        await requireOpen((id) => wanted.some(({ to }) => to === id));
        await promised((done) => migrations.move(wanted, done));
        return await describeMoves();
      },
    }),

    defineRoute({
      name: "cancelMoves",
      method: "DELETE",
      path: "/v1/moves",
      summary: "Withdraw every move. One that is cutting over arrives all the same",
      needs: "admin",
      answer: movesSchema,
      async handle() {
        await promised((done) => migrations.cancel(ALL_VSHARDS, done));
        return await describeMoves();
      },
    }),

    defineRoute({
      name: "planRebalance",
      method: "GET",
      path: "/v1/rebalance",
      summary: "Plan the moves that would even out the groups. It moves nothing",
      needs: "admin",
      query: z.object({
        empty: z
          .string()
          .regex(/^\d{1,9}(?:,\d{1,9})*$/, "must be group numbers with commas between")
          .optional()
          .describe("Groups to leave with nothing."),
      }),
      answer: planSchema,
      async handle({ query }) {
        const emptied = query.empty?.split(",").map(Number) ?? [];
        await requireOpen(() => true);
        await fresh();
        const ids = roomGroupIds();
        const stranger = emptied.find((id) => !ids.includes(id));
        if (stranger !== undefined) {
          throw new ChatError("not_found", `the cluster has no room group ${stranger}`);
        }
        const { vshards, silentGroups } = await figures();
        if (silentGroups.length > 0) {
          throw new ChatError("unavailable", `group ${silentGroups[0]} has no primary`, 1000);
        }
        const before = afterMoves(vshards, migrations.pending);
        const moves = planRebalance(
          before,
          ids.filter((id) => !emptied.includes(id)),
        );
        const after = afterMoves(before, moves);
        return {
          moves: moves.map(loadJson),
          groups: ids.map((id) => ({ id, before: shareOf(before, id), after: shareOf(after, id) })),
        };
      },
    }),
  ];
}
