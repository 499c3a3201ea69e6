/** @jsxImportSource hono/jsx */
// The part of a node's card that shows how its copies compare with its peers'.
import type { FC } from "hono/jsx";
import type { SyncStatus } from "../../app/edge/sync-status.ts";
import { counted, groupName, sentence } from "../format.ts";
import { Badge, Notice, Table, Time } from "../parts.tsx";

type Comparison = SyncStatus["comparisons"][number];

const Outcome: FC<Comparison> = ({ failure, differences, agreed_at }) => {
  if (failure !== null) return <span class="muted">{sentence(failure)}</span>;
  if (differences > 0) return <Badge tone="warning">{counted(differences, "difference")}</Badge>;
  return agreed_at === null ? <Badge tone="plain">Not yet</Badge> : <Badge tone="ok">Agreed</Badge>;
};

function cellsOf(comparison: Comparison) {
  const { peer, domain, group, agreed_at, mended } = comparison;
  const isMessages = domain === "Messages";
  return [
    <strong>{peer}</strong>,
    isMessages ? `Messages of ${groupName(group)}` : domain,
    agreed_at === null ? "Never" : <Time at={agreed_at} />,
    mended === 0 ? "Nothing" : counted(mended, isMessages ? "room" : "record"),
    <Outcome {...comparison} />,
  ];
}

export const Comparisons: FC<SyncStatus> = ({ comparisons, forks }) => (
  <>
    {forks.map(({ peer, room, op }) => (
      <Notice tone="critical">
        Room <bdi>{room}</bdi> differs from node {peer}'s copy, from op {op} on.
      </Notice>
    ))}
    {comparisons.length > 0 && (
      <Table
        columns={["Compared with", "What", "Last agreed", "Mended here", "Last comparison"]}
        rows={comparisons.map(cellsOf)}
      />
    )}
  </>
);
