/** @jsxImportSource hono/jsx */
import type { FC } from "hono/jsx";
import type { NodeReport } from "../../app/admin/node-report.ts";
import type { RosterJson } from "../../app/admin/routes/roster-routes.ts";
import type { Survey } from "../../app/admin/survey.ts";
import { describeMirror } from "../../app/cli/mirror-words.ts";
import { formatBytes, formatDuration, formatNumber, groupName } from "../format.ts";
import { ActionButton } from "../forms.tsx";
import { Badge, Card, Facts, Heading, Live } from "../parts.tsx";
import type { View } from "../view.ts";
import { Comparisons } from "./comparisons.tsx";
import { GroupForm, GroupTable, growthActions, InviteCard, ROLE_NAMES } from "./growth.tsx";

const State: FC<{ report: NodeReport | null }> = ({ report }) => {
  if (!report) return <Badge tone="critical">Down</Badge>;
  if (report.drain === "draining") return <Badge tone="warning">Draining</Badge>;
  if (report.drain === "drained") return <Badge tone="warning">Drained</Badge>;
  if (report.replicas.every(({ has_primary }) => has_primary))
    return <Badge tone="ok">Serving</Badge>;
  return <Badge tone="warning">Waiting for the others</Badge>;
};

function describeScrub({
  is_running,
  passes,
  checked_bytes,
  total_bytes,
}: NodeReport["scrub"]): string {
  if (is_running) return `Checking: ${formatBytes(checked_bytes)} of ${formatBytes(total_bytes)}`;
  return passes === 0 ? "Not run yet" : passes === 1 ? "Done once" : `Done ${passes} times`;
}

function describeExpiry(time: string): string {
  const seconds = (Date.parse(time) - Date.now()) / 1000;
  return seconds > 0 ? `Expires in ${formatDuration(seconds)}` : "Expired";
}

const Details: FC<NodeReport> = ({ disk, ...report }) => (
  <Facts
    facts={{
      "Up for": formatDuration(report.uptime_seconds),
      Connections: formatNumber(report.connections),
      Leads:
        report.replicas
          .flatMap(({ group, role }) => (role === "primary" ? groupName(group) : []))
          .join(", ") || "Nothing",
      Memory: formatBytes(report.memory_bytes),
      Data: formatBytes(disk.data_bytes),
      Disk: (
        <>
          {formatBytes(disk.free_bytes)} free of {formatBytes(disk.size_bytes)}
          <progress
            aria-label="Disk used"
            max={disk.size_bytes}
            value={disk.size_bytes - disk.free_bytes}
          />
        </>
      ),
      Certificate: describeExpiry(report.certificate_expires_at),
      "Check for damage": report.replicas.some(({ is_repairing }) => is_repairing)
        ? "Repairing from another node"
        : describeScrub(report.scrub),
      ...(report.sync.mirror && { Mirror: `It ${describeMirror(report.sync.mirror)}` }),
    }}
  />
);

type Listed = Survey["nodes"][number] & { readonly member: RosterJson["nodes"][number] };

const Actions: FC<Listed> = ({ name, report, member }) => {
  const node = { hidden: { node: name }, of: name };
  return (
    <div class="actions">
      {report?.drain === "serving" ? (
        <ActionButton
          {...node}
          action="drain"
          label="Drain"
          confirm={`Drain node ${name}? Its clients will reconnect to the other nodes. No message is lost.`}
        />
      ) : (
        report && <ActionButton {...node} action="resume" label="Resume" />
      )}
      {!report && <ActionButton {...node} action="replace" label="Replace" />}
      {member.groups.length === 0 && (
        <ActionButton
          {...node}
          action="retireNode"
          label="Retire"
          confirm={`Retire node ${name} for good? Its clients go to the other nodes, and its keys stop working.`}
          isDanger
        />
      )}
    </div>
  );
};

function describeRole({ role, groups }: Listed["member"]): string {
  if (role !== "replica") return ROLE_NAMES[role];
  return groups.length > 0
    ? `Replica of ${groups.map(groupName).join(", ")}`
    : "Replica in no group";
}

const Node: FC<Listed> = ({ name, role, url, report, member }) => (
  <Card
    title={
      <>
        {name} <State report={report} />
      </>
    }
    lead={[describeRole(member), url, ...(report ? [`version ${report.version}`] : [])].join(" · ")}
    aside={<Actions {...{ name, role, url, report, member }} />}
  >
    {report ? (
      <>
        <Details {...report} />
        <Comparisons {...report.sync} />
      </>
    ) : (
      <p class="muted">
        It does not answer. Check that it is running, and that the other nodes can reach its peer
        port, which is its client port plus one. If its host is lost, replace it.
      </p>
    )}
  </Card>
);

function drainPath(node: string): string {
  return `/v1/nodes/${encodeURIComponent(node)}/drain`;
}

export const nodes: View = {
  path: "/admin/nodes",
  title: () => "Nodes",
  actionsWhenCutOff: ["drain", "resume"],
  async render({ api }) {
    const [survey, roster] = await Promise.all([
      api.get<Survey>("/v1/cluster"),
      api.get<RosterJson>("/v1/roster"),
    ]);
    return (
      <>
        <Heading
          title="Nodes"
          lead="Drain a node before you work on its host: it hands over its work and sends its clients to the others."
        />
        <Live id="nodes">
          {survey.nodes.map((node) => {
            const member = roster.nodes.find(({ name }) => name === node.name);
            return member && <Node {...node} member={member} />;
          })}
        </Live>
        <InviteCard />
        <Card
          title="Groups"
          lead={
            <>
              To retire a group, first empty it under <a href="/admin/shards">Shards</a>.
            </>
          }
        >
          <Live id="groups">
            <GroupTable {...roster} />
          </Live>
          <GroupForm {...roster} />
        </Card>
      </>
    );
  },
  actions: {
    ...growthActions,
    async drain({ api }, form) {
      const { status } = await api.call<{ status: string }>("PUT", drainPath(form("node")));
      const result = status === "drained" ? "is drained, and safe to stop" : "is still draining";
      return { notice: `Node ${form("node")} ${result}.` };
    },
    async resume({ api }, form) {
      await api.call("DELETE", drainPath(form("node")));
      return { notice: `Node ${form("node")} is taking clients again.` };
    },
  },
};
