/** @jsxImportSource hono/jsx */
// The ways in: a password, or a one-time link.
import { type Context, Hono } from "hono";
import type { FC } from "hono/jsx";
import { foldedName } from "../app/admin/accounts.ts";
import type { Admin } from "../app/admin/admin.ts";
import { PASSWORD_MIN_LENGTH } from "../app/admin/passwords.ts";
import { ChatError } from "../net/errors.ts";
import { Field, Form, Submit } from "./forms.tsx";
import { type Cookies, formOf, type SiteEnv } from "./guard.ts";
import { Doorway } from "./layout.tsx";
import { Notice } from "./parts.tsx";

interface Attempt {
  readonly name?: string;
  readonly error?: string;
}

const LinkCommand: FC = () => <pre>tigerchat admin-link --data FOLDER</pre>;

const CutOff: FC = () => (
  <Notice tone="warning">
    This node can't reach enough of the others, so it can't store or confirm anything. Start the
    other nodes, or mend the network.
  </Notice>
);

const SignIn: FC<Attempt & { isCutOff: boolean }> = ({ name, error, isCutOff }) => (
  <Doorway title="Sign in" error={error}>
    {isCutOff && <CutOff />}
    <Form action="signIn" layout="column">
      <Field label="Name" name="name" value={name} autocomplete="username" required autofocus />
      <Field
        label="Password"
        name="password"
        type="password"
        autocomplete="current-password"
        required
      />
      <Submit>Sign in</Submit>
    </Form>
    <details>
      <summary>Forgot your password?</summary>
      <p>Run this on any node's host, and open the link that it prints.</p>
      <LinkCommand />
    </details>
  </Doorway>
);

const NeedsLink: FC<{ title: string; cause: string; admin: Admin }> = (props) => (
  <Doorway title={props.title}>
    {props.admin.isCutOff && <CutOff />}
    <p>{props.cause} For a new link, run this on any node's host:</p>
    <LinkCommand />
    {props.admin.accounts.isEmpty || <a href="/admin/sign-in">Sign in with a password</a>}
  </Doorway>
);

const Welcome: FC<Attempt & { isFirst: boolean }> = ({ name, error, isFirst }) => (
  <Doorway title={isFirst ? "Create the first admin" : "Set up your sign-in"} error={error}>
    <p>
      Choose a name and a password of {PASSWORD_MIN_LENGTH} characters or more. They work on every
      node.{isFirst || " If you are an admin already, give your name to replace your password."}
    </p>
    <Form action="redeem" layout="column">
      <Field label="Name" name="name" value={name} autocomplete="username" required autofocus />
      <Field
        label="Password"
        name="password"
        type="password"
        autocomplete="new-password"
        minlength={PASSWORD_MIN_LENGTH}
        required
      />
      <Submit>Save and sign in</Submit>
    </Form>
  </Doorway>
);

/** Only one of the site's own pages may follow a sign-in. */
function destinationOf(c: Context): string {
  const next = c.req.query("next") ?? "";
  return /^\/admin(?:\/[a-z-]+)*(?:\?[!-~]*)?$/.test(next) ? next : "/admin";
}

/** The routes that need no session. */
export function signInRoutes(admin: Admin, cookies: Cookies): Hono<SiteEnv> {
  const { accounts, sessions, audit, incidents } = admin;
  const routes = new Hono<SiteEnv>();

  routes.get("/sign-in", (c) => {
    if (cookies.session(c)) return c.redirect(destinationOf(c), 303);
    // A node that is cut off may just not have heard of any.
    if (!accounts.isEmpty || admin.isCutOff) return c.html(<SignIn isCutOff={admin.isCutOff} />);
    const cause =
      "There is no admin yet, and no default password. Open the one-time link that this node printed when it started.";
    return c.html(<NeedsLink title="Welcome" cause={cause} admin={admin} />);
  });

  routes.post("/sign-in", async (c) => {
    const form = await formOf(c);
    const { address } = c.env;
    try {
      const account = await sessions.authenticate(form("name"), form("password"), address);
      audit.record("signIn", admin.actorOf(account.name), { address });
      cookies.beginSession(c, account);
      return c.redirect(destinationOf(c), 303);
    } catch (error) {
      if (!(error instanceof ChatError)) throw error;
      // What is not an admin's name may be a password, typed into the wrong box.
      const name = accounts.get(foldedName(form("name")))?.name;
      incidents.note("signInFailed", { name, address });
      const page = <SignIn name={form("name")} error={error.message} isCutOff={admin.isCutOff} />;
      if (error.code !== "rate_limited") return c.html(page);
      return c.html(page, 429, { "Retry-After": `${Math.ceil((error.retryAfterMs ?? 0) / 1000)}` });
    }
  });

  function linkPage(c: Context, code: string, attempt: Attempt): Response | Promise<Response> {
    if (accounts.isLinkOpen(code))
      return c.html(<Welcome isFirst={accounts.isEmpty} {...attempt} />);
    const cause = "A link works once, and only for a while.";
    return c.html(<NeedsLink title="This link no longer works" cause={cause} admin={admin} />);
  }

  // Chat programs and mail filters open the links that pass through them, so looking spends nothing.
  routes.get("/link/:code", (c) => linkPage(c, c.req.param("code"), {}));

  routes.post("/link/:code", async (c) => {
    const form = await formOf(c);
    const code = c.req.param("code");
    try {
      const account = await accounts.redeemLink(code, form("name"), form("password"));
      audit.record("useAdminLink", admin.actorOf(account.name), { address: c.env.address });
      cookies.beginSession(c, account);
      return c.redirect("/admin", 303);
    } catch (error) {
      if (!(error instanceof ChatError)) throw error;
      return linkPage(c, code, { name: form("name"), error: error.message });
    }
  });

  return routes;
}
