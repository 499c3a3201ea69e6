/** @jsxImportSource hono/jsx */
import { PASSWORD_MIN_LENGTH } from "../../app/admin/passwords.ts";
import { ActionButton, Field, Form, Submit } from "../forms.tsx";
import { Badge, Card, Heading, Table, Time } from "../parts.tsx";
import type { View } from "../view.ts";

export const admins: View = {
  path: "/admin/admins",
  title: () => "Admins",
  async render({ api, admin, isCutOff }) {
    const { admins } = await api.get<{ admins: { name: string; password_set_at: string }[] }>(
      `/v1/admins?stale=${isCutOff}`,
    );
    return (
      <>
        <Heading title="Admins" lead="Each can sign in on any node, and do everything.">
          <Form action="invite" layout="bare">
            <Submit>Invite an admin</Submit>
          </Form>
        </Heading>
        <Card>
          <Table
            columns={["Name", "Password set", ""]}
            rows={admins.map(({ name, password_set_at }) => [
              <strong>{name}</strong>,
              <Time at={password_set_at} />,
              name === admin ? (
                <Badge tone="plain">You</Badge>
              ) : (
                <ActionButton
                  action="remove"
                  hidden={{ name }}
                  label="Remove"
                  of={name}
                  confirm={`Remove ${name}? They are signed out everywhere. Tokens and links that they made go on working.`}
                  isDanger
                />
              ),
            ])}
          />
        </Card>
        <Card title="Change your password" lead="This signs you out everywhere else.">
          <Form action="changePassword">
            <Field
              label="Current password"
              name="current"
              type="password"
              autocomplete="current-password"
              required
            />
            <Field
              label="New password"
              name="password"
              type="password"
              autocomplete="new-password"
              minlength={PASSWORD_MIN_LENGTH}
              required
            />
            <Submit>Change password</Submit>
          </Form>
        </Card>
      </>
    );
  },
  actions: {
    async invite({ api }) {
      const { url } = await api.call<{ url: string }>("POST", "/v1/admin-links", {});
      const notice = "Whoever opens this link can become an admin. It works once, within an hour.";
      return { notice, secret: { label: "Link", value: url } };
    },
    async remove({ api }, form) {
      await api.call("DELETE", `/v1/admins/${encodeURIComponent(form("name"))}`);
      return { notice: `${form("name")} is no longer an admin.` };
    },
    async changePassword(visit, form) {
      await visit.changePassword(form("current"), form("password"));
      return { notice: "Your password is changed." };
    },
  },
};
