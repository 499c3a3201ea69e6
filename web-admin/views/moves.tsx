/** @jsxImportSource hono/jsx */
// The moves that are under way, or were given up, with one row for each pair of groups.
import type { FC } from "hono/jsx";
import type { MovesJson } from "../../app/admin/routes/shard-routes.ts";
import { present } from "../../net/assert.ts";
import { counted, formatNumber, groupName, sentence } from "../format.ts";
import { ActionButton } from "../forms.tsx";
import { Badge, Card, Table } from "../parts.tsx";

const PHASES = { base: "Copying", tail: "Catching up", cutover: "Cutting over" } as const;

const Batch: FC<MovesJson["batches"][number]> = (batch) => {
  const total = Math.max(batch.total_events, batch.copied_events);
  return (
    <>
      {PHASES[batch.phase]}: {formatNumber(batch.copied_events)} of {counted(total, "event")}
      <progress aria-label="Copied" max={total || 1} value={batch.copied_events} />
    </>
  );
};

export const Moves: FC<MovesJson> = ({ moves, batches }) => {
  if (moves.length === 0) return null;
  const legs = Map.groupBy(moves, ({ from, to, failure }) => `${from} ${to} ${failure}`);
  const pending = moves.filter(({ failure }) => failure === null).length;
  return (
    <Card
      title="Moves"
      lead={
        pending > 0
          ? `${counted(pending, "vShard")} to go. Chat goes on meanwhile, and you can leave this page.`
          : "These were given up. They are still served where they were."
      }
      aside={
        <ActionButton
          action="withdraw"
          label={pending > 0 ? "Withdraw moves" : "Dismiss"}
          confirm={pending > 0 ? "Withdraw all moves? What has arrived stays there." : undefined}
        />
      }
    >
      <Table
        columns={["Route", "vShards", "Progress"]}
        rows={[...legs.values()].map((leg) => {
          const { from, to, failure } = present(leg[0]);
          const batch = batches.find((one) => one.from === from && one.to === to);
          const progress = batch ? <Batch {...batch} /> : <span class="muted">Waiting</span>;
          return [
            <strong>
              {groupName(from)} to {groupName(to)}
            </strong>,
            formatNumber(leg.length),
            failure === null ? (
              progress
            ) : (
              <>
                <Badge tone="critical">Given up</Badge> {sentence(failure)}
              </>
            ),
          ];
        })}
      />
    </Card>
  );
};
