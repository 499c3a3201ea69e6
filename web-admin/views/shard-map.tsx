/** @jsxImportSource hono/jsx */
// A group's vShards as squares, shaded by what they weigh.
import type { FC } from "hono/jsx";
import type { ShardsJson } from "../../app/admin/routes/shard-routes.ts";
import { counted, formatBytes, formatNumber, groupName } from "../format.ts";

export type Vshard = ShardsJson["vshards"][number];
export type Measure = "bytes" | "events_per_second";

const SHADES = 4;

/** Each shade is for a quarter of the one above, as a few vShards often outweigh all the rest. */
function shadeOf(amount: number, most: number): number {
  return amount > 0 ? Math.max(1, SHADES - Math.floor(Math.log2(most / amount) / 2)) : 0;
}

export function formatRate(eventsPerSecond: number): string {
  return `${formatNumber(eventsPerSecond)}/s`;
}

interface MapProps {
  readonly vshards: readonly Vshard[];
  readonly measure: Measure;
  /** Of any vShard in the cluster, so that a shade means the same in every group. */
  readonly most: number;
  /** Where each vShard that is on the move is going. */
  readonly targets: ReadonlyMap<number, number>;
}

export const ShardMap: FC<MapProps> = ({ vshards, measure, most, targets }) => {
  const used = vshards.filter(({ events }) => events > 0).length;
  const leaving = vshards.filter(({ vshard }) => targets.has(vshard)).length;
  const label = `${counted(vshards.length, "vShard")}: ${used} in use, ${leaving} leaving`;
  return (
    <div class="shard-map" role="img" aria-label={label}>
      {vshards.map((each) => {
        const to = targets.get(each.vshard);
        const facts = [formatBytes(each.bytes), formatRate(each.events_per_second)];
        if (to !== undefined) facts.push(`moving to ${groupName(to)}`);
        return (
          <i
            class={`shade-${shadeOf(each[measure], most)}${to === undefined ? "" : " leaving"}`}
            title={`vShard ${each.vshard}: ${facts.join(", ")}`}
          />
        );
      })}
    </div>
  );
};

export const Legend: FC<{ most: string }> = ({ most }) => (
  <p class="shard-legend">
    <span>
      None
      {Array.from({ length: SHADES + 1 }, (_, shade) => (
        <i class={`shade-${shade}`} />
      ))}
      {most}
    </span>
    <span>
      <i class="shade-0 leaving" /> Leaving
    </span>
  </p>
);
