/** @jsxImportSource hono/jsx */
// The part of the Nodes page that changes who is in the cluster.
import type { FC } from "hono/jsx";
import type { GroupJson, RosterJson } from "../../app/admin/routes/roster-routes.ts";
import { ChatError } from "../../net/errors.ts";
import type { Api } from "../api.ts";
import { groupName } from "../format.ts";
import { ActionButton, Choice, Form, Submit } from "../forms.tsx";
import { Badge, Card, Table } from "../parts.tsx";
import type { Action, Outcome } from "../view.ts";

export const ROLE_NAMES = { replica: "Replica", edge: "Edge", mirror: "Mirror" } as const;

const SEATS = ["First node", "Second node", "Third node"];

const GroupState: FC<GroupJson> = ({ state }) => {
  if (state === "open") return <Badge tone="ok">Open</Badge>;
  return <Badge tone="warning">{state === "forming" ? "Waiting for its nodes" : "Retiring"}</Badge>;
};

export const RetireGroup: FC<{ id: number }> = ({ id }) => (
  <ActionButton
    action="retireGroup"
    hidden={{ group: String(id) }}
    label="Retire"
    of={groupName(id)}
    confirm={`Retire ${groupName(id)} for good? It holds nothing. Its nodes stay in the cluster.`}
    isDanger
  />
);

export const GroupTable: FC<RosterJson> = ({ groups }) => (
  <Table
    columns={["Group", "Nodes", "State", ""]}
    rows={groups.map((group) => [
      <strong>{groupName(group.id)}</strong>,
      group.nodes.join(", "),
      <GroupState {...group} />,
      group.state === "forming" && <RetireGroup id={group.id} />,
    ])}
  />
);

/** It offers the replicas that are in the fewest groups. */
export const GroupForm: FC<RosterJson> = ({ nodes }) => {
  const replicas = nodes.filter(({ role }) => role === "replica");
  if (replicas.length < SEATS.length) return null;
  const options = Object.fromEntries(replicas.map(({ name }) => [name, name]));
  const idlest = replicas.toSorted((a, b) => a.groups.length - b.groups.length);
  return (
    <Form action="formGroup" confirm="Form a group on these nodes? Its members never change.">
      {SEATS.map((label, seat) => (
        <Choice
          label={label}
          name={`node${seat}`}
          options={options}
          value={idlest[seat]?.name ?? ""}
        />
      ))}
      <Submit>Form a group</Submit>
    </Form>
  );
};

export const InviteCard: FC = () => (
  <Card
    title="Add a node"
    lead="A replica stores rooms and votes; every three new ones form a group. An edge only serves clients. A mirror keeps a full copy elsewhere, and does not vote."
  >
    <Form action="invite">
      <Choice label="Role" name="role" options={ROLE_NAMES} value="replica" />
      <Submit>Invite a node</Submit>
    </Form>
  </Card>
);

async function invite(api: Api, request: object, name: string): Promise<Outcome> {
  const { code } = await api.call<{ code: string }>("POST", "/v1/invites", request);
  const blanks = name === "NAME" ? "its name and address" : "its address";
  return {
    notice: `Run this on the new host, with ${blanks} filled in. It works once, within an hour. Keep it private: whoever uses it becomes a node.`,
    secret: { label: "Command", value: `tigerchat join --node ${name}=HOST --data node ${code}` },
  };
}

export const growthActions = {
  invite: ({ api }, form) => invite(api, { role: form("role") }, "NAME"),
  replace: ({ api }, form) => invite(api, { replace: form("node") }, form("node")),
  async formGroup({ api }, form) {
    const nodes = SEATS.map((_, seat) => form(`node${seat}`));
    const { id } = await api.call<GroupJson>("POST", "/v1/groups", { nodes });
    return {
      notice: `${groupName(id)} opens once its nodes are up. Then rebalance, under Shards.`,
    };
  },
  async retireGroup({ api }, form) {
    if (!/^\d+$/.test(form("group"))) throw new ChatError("invalid", "no group was named");
    await api.call("DELETE", `/v1/groups/${form("group")}`);
    return { notice: `${groupName(Number(form("group")))} is retired.` };
  },
  async retireNode({ api }, form) {
    await api.call("DELETE", `/v1/nodes/${encodeURIComponent(form("node"))}`);
    const rest = "Stop it, and delete its folder: that still holds the cluster's secrets.";
    return { notice: `Node ${form("node")} is retired. ${rest}` };
  },
} satisfies Record<string, Action>;
