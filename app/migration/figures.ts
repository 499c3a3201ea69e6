// Each vShard's size and traffic, gathered from the groups' primaries.
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import { isLeading } from "../cluster/leadership.ts";
import { defineTopic } from "../cluster/topic.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { ALL_VSHARDS } from "../rooms/holding.ts";
import { vshardSchema } from "../rooms/vshard-queries.ts";
import type { Routes } from "../routing/routes.ts";
import type { Context } from "./context.ts";
import { unlessDamaged } from "./mover.ts";

const amount = z.number().min(0);
const load = z.object({
  vshard: vshardSchema,
  events: amount,
  bytes: amount,
  eventsPerSecond: amount,
});
const report = z.object({ group: z.int(), loads: z.array(load) });

const FIGURES = defineTopic("scatterRequest", "migration.figures", {
  request: z.undefined(),
  reply: z.array(report),
});

export interface VshardFigures extends Readonly<z.infer<typeof load>> {
  readonly group: number;
}

export interface Figures {
  /** All of them, in order. */
  readonly vshards: VshardFigures[];
  /** Groups whose primary did not answer. Their vShards' figures are 0. */
  readonly silentGroups: number[];
}

export function serveFigures({ cluster, groups }: Context): void {
  cluster.serve(FIGURES, (_, reply) => {
    const led = groups.roomGroups.filter(isLeading);
    reply(led.flatMap((group) => unlessDamaged(() => reportOf(group)) ?? []));
  });
}

function reportOf({ config, local }: RoomGroup): z.infer<typeof report> | undefined {
  if (!local) return undefined;
  const { store } = local.machine;
  const loads = [...store.vshards()]
    .filter((vshard) => store.holdings.owns(vshard))
    .map((vshard) => {
      const eventsPerSecond = local.traffic.eventsPerSecond(vshard);
      return { vshard, ...store.sizeOf(vshard), eventsPerSecond };
    });
  return { group: config.group, loads };
}

export function gatherFigures(
  { cluster, groups }: Context,
  routes: Routes,
  done: (figures: Figures) => void,
): void {
  cluster.askAll(FIGURES, undefined, (outcomes) => {
    const reports = [...outcomes.values()].flatMap((list) =>
      list instanceof ChatError ? [] : list,
    );
    const loads = new Map(reports.flatMap((one) => one.loads.map((load) => [load.vshard, load])));
    const vshards = ALL_VSHARDS.map((vshard) => ({
      ...(loads.get(vshard) ?? { vshard, events: 0, bytes: 0, eventsPerSecond: 0 }),
      group: routes.of(vshard).group,
    }));
    const ids = groups.roomGroups.map(({ config }) => config.group);
    done({ vshards, silentGroups: ids.filter((id) => !reports.some(({ group }) => group === id)) });
  });
}
