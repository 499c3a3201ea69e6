/** @jsxImportSource hono/jsx */
import type { Role } from "../../app/directory/members.ts";
import { userPath } from "../api.ts";
import { counted } from "../format.ts";
import { ActionButton, Field, Form, Submit } from "../forms.tsx";
import { Card, Empty, Heading, Live, More, Table, Time } from "../parts.tsx";
import { link, type View } from "../view.ts";
import { memberPath, RoleBadge } from "./members.tsx";
import { issueToken, TokenCard } from "./users.tsx";

const CONNECTIONS_SHOWN = 50;

interface Connections {
  readonly count: number;
  readonly connections: {
    readonly node: string;
    readonly address: string;
    readonly protocol: string;
    readonly since: string;
  }[];
}

interface Memberships {
  readonly rooms: { readonly room: string; readonly role: Role }[];
  readonly next: string | null;
}

export const user: View = {
  path: "/admin/user",
  section: "/admin/users",
  title: (query) => query("user") || "User",
  async render({ api, query, isCutOff }) {
    const user = query("user");
    const page = { cursor: query("cursor"), stale: String(isCutOff) };
    const [{ count, connections }, { rooms, next }] = await Promise.all([
      api.get<Connections>(`${userPath(user)}/connections`),
      api.get<Memberships>(link(`${userPath(user)}/rooms`, page)),
    ]);
    return (
      <>
        <Heading title={user} back={<a href="/admin/users">Users</a>}>
          <ActionButton
            action="revoke"
            label="Revoke all tokens"
            confirm={`Revoke every token that ${user} has now? They are disconnected until they get a new one.`}
            isDanger
          />
        </Heading>
        <Live id="connections">
          <Card
            title={count > 0 ? counted(count, "connection") : "Connections"}
            aside={count > 0 && <ActionButton action="disconnect" label="Disconnect" />}
          >
            {count > 0 ? (
              <Table
                columns={["Address", "Node", "Protocol", "Since"]}
                rows={connections
                  .slice(0, CONNECTIONS_SHOWN)
                  .map((one) => [one.address, one.node, one.protocol, <Time at={one.since} />])}
              />
            ) : (
              <Empty icon="person" title="Not connected">
                No node has a WebSocket or a stream open for this user.
              </Empty>
            )}
          </Card>
        </Live>
        <Card title="Rooms" lead="A ban shuts the user out of a room, whatever their token says.">
          {rooms.length > 0 && (
            <Table
              columns={["Room", "Role", ""]}
              rows={rooms.map(({ room, role }) => [
                <a href={link("/admin/room/members", { room })}>{room}</a>,
                <RoleBadge role={role} />,
                role === "banned" && (
                  <ActionButton
                    action="unban"
                    hidden={{ room }}
                    label="Unban"
                    of={`from ${room}`}
                  />
                ),
              ])}
            />
          )}
          <More href={next ? link("/admin/user", { user, cursor: next }) : undefined}>
            More rooms
          </More>
          <Form action="ban">
            <Field label="Room to ban from" name="room" required isWide />
            <Submit>Ban</Submit>
          </Form>
        </Card>
        <TokenCard user={user} />
      </>
    );
  },
  actions: {
    issueToken,
    async disconnect({ api, query }) {
      await api.call("DELETE", `${userPath(query("user"))}/connections`);
      return {
        notice: "The connections are closed. A token that is still good can connect again.",
      };
    },
    async revoke({ api, query }) {
      await api.call("POST", "/v1/revocations", { user: query("user") });
      return { notice: `Every token of ${query("user")} is revoked.` };
    },
    async ban({ api, query }, form) {
      await api.call("PUT", memberPath(form("room"), query("user")), { role: "banned" });
      return { notice: `${query("user")} is banned from ${form("room")}.` };
    },
    async unban({ api, query }, form) {
      await api.call("DELETE", memberPath(form("room"), query("user")));
      return { notice: `${query("user")} is no longer banned from ${form("room")}.` };
    },
  },
};
