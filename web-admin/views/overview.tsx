/** @jsxImportSource hono/jsx */
import type { FC } from "hono/jsx";
import type { Health } from "../../app/admin/health.ts";
import { LAG_WARNING_OPS } from "../../app/admin/health.ts";
import type { GroupSurvey, Survey } from "../../app/admin/survey.ts";
import { formatNumber, groupName } from "../format.ts";
import { Icon } from "../icons.tsx";
import { Badge, Card, Heading, Live, Table } from "../parts.tsx";
import type { View } from "../view.ts";
import { Diagram } from "./diagram.tsx";

/** Under load, this many are always on their way. */
const IN_STEP_OPS = 3;

const CHARTS: readonly { name: keyof Survey["charts"]; title: string; unit: string }[] = [
  { name: "messages_per_second", title: "Messages a second", unit: "" },
  { name: "commit_latency_ms", title: "Time to store one", unit: " ms" },
  { name: "connections", title: "Connections", unit: "" },
  { name: "disk_used_percent", title: "Fullest disk", unit: "%" },
];

const Verdict: FC<Health> = ({ level, summary, advice }) => (
  <div class={`verdict ${level}`} role="status">
    <Icon name={level} />
    <div>
      <strong>{summary}</strong>
      <p>{advice}</p>
    </div>
  </div>
);

const Copy: FC<GroupSurvey["replicas"][number]> = ({ node, role, lag_ops }) => {
  if (role === "down") return <Badge tone="critical">{node} · down</Badge>;
  if (role === "recovering") return <Badge tone="warning">{node} · recovering</Badge>;
  if (role === "changing" || lag_ops === null)
    return <Badge tone="warning">{node} · waiting</Badge>;
  return (
    <Badge tone={lag_ops > LAG_WARNING_OPS ? "warning" : "ok"}>
      {node} · {lag_ops <= IN_STEP_OPS ? "in step" : `${formatNumber(lag_ops)} behind`}
    </Badge>
  );
};

const Groups: FC<Pick<Survey, "groups">> = ({ groups }) => (
  <Table
    columns={["Group", "Leader", "Other copies"]}
    rows={groups.map(({ id, primary, replicas }) => [
      <strong>{groupName(id)}</strong>,
      primary ?? <Badge tone="critical">none</Badge>,
      <span class="badges">
        {replicas.map((replica) => replica.node !== primary && <Copy {...replica} />)}
        {replicas.length === 1 && <span class="muted">None</span>}
      </span>,
    ])}
  />
);

const Chart: FC<(typeof CHARTS)[number] & { values: readonly (number | null)[] }> = (props) => {
  const latest = props.values.at(-1) ?? undefined;
  return (
    <section class="card chart">
      <h2>{props.title}</h2>
      <Live id={props.name}>
        <p data-values={JSON.stringify(props.values)}>
          {latest === undefined ? "–" : formatNumber(latest)}
          {latest !== undefined && <small>{props.unit}</small>}
        </p>
      </Live>
      <div
        data-chart={props.name}
        data-unit={props.unit}
        role="img"
        aria-label={`${props.title}, over the last few minutes`}
      />
    </section>
  );
};

export const overview: View = {
  path: "/admin",
  title: () => "Overview",
  async render({ api }) {
    const survey = await api.get<Survey & { health: Health }>("/v1/cluster?charts=true");
    return (
      <>
        <Heading title="Overview" />
        <Live id="health">
          <Verdict {...survey.health} />
        </Live>
        <div class="charts">
          {CHARTS.map((chart) => (
            <Chart {...chart} values={survey.charts[chart.name]} />
          ))}
        </div>
        <Card
          title="Where the data lives"
          lead="Each group has a leader, which puts writes in order and copies them to the other nodes. If it fails, another takes over. The directory holds members, admins and webhooks."
        >
          <Live id="groups">
            <div class="topology">
              <Diagram {...survey} />
              <Groups groups={survey.groups} />
            </div>
          </Live>
        </Card>
      </>
    );
  },
};
