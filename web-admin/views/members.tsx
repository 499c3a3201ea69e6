/** @jsxImportSource hono/jsx */
import type { FC } from "hono/jsx";
import { roomPath } from "../../app/cli/client/http-client.ts";
import type { Role } from "../../app/directory/members.ts";
import { roomNamed } from "../../net/ids.ts";
import { userPath } from "../api.ts";
import { ActionButton, Choice, Field, Form, Submit } from "../forms.tsx";
import { Badge, Card, Empty, More, Table } from "../parts.tsx";
import { link, type View } from "../view.ts";
import { RoomHeading } from "./room-heading.tsx";

const ROLE_NAMES: Readonly<Record<Role, string>> = {
  owner: "Owner",
  moderator: "Moderator",
  member: "Member",
  reader: "Reader",
  banned: "Banned",
};

export const RoleBadge: FC<{ role: Role }> = ({ role }) => (
  <Badge tone={role === "banned" ? "critical" : "plain"}>{ROLE_NAMES[role]}</Badge>
);

export function memberPath(room: string, user: string): string {
  return userPath(user).replace("/v1/users", () => `${roomPath(roomNamed(room).name)}/members`);
}

export const members: View = {
  path: "/admin/room/members",
  section: "/admin/rooms",
  title: (query) => `Members of ${query("room")}`,
  async render({ api, query, isCutOff }) {
    const room = roomNamed(query("room")).name;
    const page = { cursor: query("cursor"), limit: 100, stale: String(isCutOff) };
    const { members, next } = await api.get<{
      members: { user: string; role: Role }[];
      next: string | null;
    }>(link(`${roomPath(room)}/members`, page));
    return (
      <>
        <RoomHeading room={room} tab="/admin/room/members" />
        <Card
          title="Add someone, or change their role"
          lead="A reader can't write. A moderator can delete messages and ban. An owner can also appoint moderators."
        >
          <Form action="setRole">
            <Field label="User id" name="user" required isWide />
            <Choice label="Role" name="role" options={ROLE_NAMES} value="member" />
            <Submit>Set role</Submit>
          </Form>
        </Card>
        <Card>
          {members.length > 0 ? (
            <Table
              columns={["User", "Role", ""]}
              rows={members.map(({ user, role }) => [
                <a href={link("/admin/user", { user })}>{user}</a>,
                <RoleBadge role={role} />,
                <ActionButton
                  action="remove"
                  hidden={{ user }}
                  label={role === "banned" ? "Unban" : "Remove"}
                  of={user}
                />,
              ])}
            />
          ) : (
            <Empty icon="person" title="No members">
              Anyone whose token names this room can use it all the same.
            </Empty>
          )}
          <More href={next ? link("/admin/room/members", { room, cursor: next }) : undefined}>
            More members
          </More>
        </Card>
      </>
    );
  },
  actions: {
    async setRole({ api, query }, form) {
      await api.call("PUT", memberPath(query("room"), form("user")), { role: form("role") });
      return { notice: `The role of ${form("user")} is now ${form("role")}.` };
    },
    async remove({ api, query }, form) {
      await api.call("DELETE", memberPath(query("room"), form("user")));
      return { notice: `${form("user")} no longer has a role in this room.` };
    },
  },
};
