/** @jsxImportSource hono/jsx */
import type { PlanJson } from "../../app/admin/routes/shard-routes.ts";
import { counted, formatBytes, formatNumber, groupName } from "../format.ts";
import { Form, Submit } from "../forms.tsx";
import { Card, Empty, Heading, Table } from "../parts.tsx";
import { type Fields, link, type View } from "../view.ts";
import { formatRate } from "./shard-map.tsx";

const SHARDS_PATH = "/admin/shards";

function titleOf(query: Fields): string {
  return /^\d+$/.test(query("empty")) ? `Empty ${groupName(Number(query("empty")))}` : "Rebalance";
}

function describeLegs(moves: PlanJson["moves"]): string {
  const legs = Map.groupBy(moves, ({ from, to }) => `from ${groupName(from)} to ${groupName(to)}`);
  const parts = [...legs].map(([leg, part]) => {
    const sizeBytes = part.reduce((sum, { bytes }) => sum + bytes, 0);
    return `${counted(part.length, "vShard")} (${formatBytes(sizeBytes)}) ${leg}`;
  });
  return `It moves ${new Intl.ListFormat("en").format(parts)}.`;
}

export const plan: View = {
  path: "/admin/shards/plan",
  section: SHARDS_PATH,
  title: titleOf,
  async render({ api, query }) {
    const { moves, groups } = await api.get<PlanJson>(
      link("/v1/rebalance", { empty: query("empty") }),
    );
    const rows = groups.map(({ id, before, after }) => {
      const change = (field: keyof typeof before, format: (amount: number) => string): string =>
        [...new Set([format(before[field]), format(after[field])])].join(" → ");
      return [
        <strong>{groupName(id)}</strong>,
        change("vshards", formatNumber),
        change("bytes", formatBytes),
        change("events_per_second", formatRate),
      ];
    });
    return (
      <>
        <Heading
          title={titleOf(query)}
          back={<a href={SHARDS_PATH}>Shards</a>}
          lead="The plan weighs each vShard by its size and its traffic. Nothing has moved yet."
        />
        {moves.length === 0 ? (
          <Card>
            <Empty icon="ok" title="There is nothing to move">
              Moves that are under way count as done.
            </Empty>
          </Card>
        ) : (
          <Card title="The plan" lead={describeLegs(moves)}>
            <Table columns={["Group", "vShards", "Size", "Traffic"]} rows={rows} />
            {/* What runs is what was shown, even if the figures have changed since. */}
            <Form
              action="rebalance"
              to={SHARDS_PATH}
              hidden={{ moves: moves.map(({ vshard, to }) => `${vshard}:${to}`).join(" ") }}
            >
              <Submit>Run this plan</Submit>
            </Form>
          </Card>
        )}
      </>
    );
  },
};
