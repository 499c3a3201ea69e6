/** @jsxImportSource hono/jsx */
import type { FC } from "hono/jsx";
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import { formatNumber } from "../format.ts";
import { Choice, Field, Form, Search, Submit } from "../forms.tsx";
import { Card, Empty, Heading, Live } from "../parts.tsx";
import { type Action, link, listIn, type View } from "../view.ts";

const LIFETIMES = { 3600: "1 hour", 86400: "1 day", 2592000: "30 days", 31536000: "1 year" };
const RIGHTS = { user: "A user's", admin: "An admin's" };

export const TokenCard: FC<{ user?: string }> = ({ user }) => (
  <Card
    title="Issue a token"
    lead="It opens the rooms that you list, and those that the user is a member of. A trailing * matches a prefix."
  >
    <Form action="issueToken">
      <Field label="User id" name="user" value={user} required />
      <Field label="Rooms" name="rooms" placeholder="general, team-*" isWide />
      <Choice label="Rights" name="rights" options={RIGHTS} value="user" />
      <Choice label="Lasts" name="ttl" options={LIFETIMES} value="3600" />
      <Submit>Issue token</Submit>
    </Form>
  </Card>
);

export const issueToken: Action = async ({ api }, form) => {
  const { token } = await api.call<{ token: string }>("POST", "/v1/tokens", {
    user: form("user"),
    rooms: listIn(form("rooms")),
    admin: form("rights") === "admin",
    ttl_seconds: Number(form("ttl")),
  });
  const notice = `Here is a token for ${form("user")}. It is not shown again.`;
  return { notice, secret: { label: "Token", value: token } };
};

/** From a whole token, or else from its id alone. */
function revocationOf(text: string): { jti: string; exp?: number } {
  const [, payload] = /^eyJ[\w-]*\.([\w-]+)\.[\w-]*$/.exec(text) ?? [];
  if (payload === undefined) return { jti: text };
  try {
    const claims = z.object({ jti: z.string(), exp: z.number() });
    return claims.parse(JSON.parse(Buffer.from(payload, "base64url").toString()));
  } catch {
    throw new ChatError("invalid", "this token has no id; revoke all of its user's tokens instead");
  }
}

export const users: View = {
  path: "/admin/users",
  title: () => "Users",
  async render({ api }) {
    const { count, users } = await api.get<{ count: number; users: string[] }>("/v1/online");
    return (
      <>
        <Heading title="Users" lead="There is no sign-up: a user is whoever a token names.">
          <Search label="Look up a user id" name="user" value="" to="/admin/user" button="Open" />
        </Heading>
        <Live id="online">
          <Card title={`Online now: ${formatNumber(count)}`}>
            {count > 0 ? (
              <ul class="chips">
                {users.map((user) => (
                  <li>
                    <a href={link("/admin/user", { user })}>{user}</a>
                  </li>
                ))}
                {count > users.length && <li>and {formatNumber(count - users.length)} more</li>}
              </ul>
            ) : (
              <Empty icon="person" title="Nobody is connected">
                Users appear here while they have a WebSocket or a stream open.
              </Empty>
            )}
          </Card>
        </Live>
        <TokenCard />
        <Card title="Revoke a token" lead="It stops working on every node at once.">
          <Form action="revokeToken" confirm="Revoke this token? That can't be undone.">
            <Field label="The token, or its id" name="token" required isWide />
            <Submit>Revoke token</Submit>
          </Form>
        </Card>
      </>
    );
  },
  actions: {
    issueToken,
    async revokeToken({ api }, form) {
      await api.call("POST", "/v1/revocations", revocationOf(form("token").trim()));
      return { notice: "The token is revoked." };
    },
  },
};
