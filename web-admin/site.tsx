/** @jsxImportSource hono/jsx */
// The admin site: everything under /admin. A node loads it when it is first asked for.
import { type Context, Hono } from "hono";
import { bodyLimit } from "hono/body-limit";
import type { Admin } from "../app/admin/admin.ts";
import { isSameSecret, type Session } from "../app/admin/sessions.ts";
import { assetResponse } from "../app/assets/assets.ts";
import { present } from "../net/assert.ts";
import { ChatError, ERROR_STATUS } from "../net/errors.ts";
import { roomNamed } from "../net/ids.ts";
import { Api } from "./api.ts";
import { sentence } from "./format.ts";
import { PostingContext } from "./forms.tsx";
import { Cookies, formOf, refuseOtherSites, type SiteEnv, securityHeaders } from "./guard.ts";
import { Doorway, Frame } from "./layout.tsx";
import { Card, Empty, Heading } from "./parts.tsx";
import { exportResponse } from "./room-export.ts";
import { signInRoutes } from "./sign-in.tsx";
import { type Fields, link, type Outcome, type View, type Visit } from "./view.ts";
import { VIEWS } from "./views.ts";

const FORM_MAX_BYTES = 64 * 1024;
/** After this, the other nodes are left to hear of a sign-out in the background. */
const SIGN_OUT_PATIENCE_MS = 2000;

interface SignedInEnv extends SiteEnv {
  Variables: { session: Session; form: Fields };
}

type SignedIn = Context<SignedInEnv>;

interface Aftermath {
  readonly outcome?: Outcome | undefined;
  readonly error?: string;
}

/** What to show of `error`. A fault of the page's own is logged, and must not stop the node. */
function refusalOf(error: unknown, { logger }: Admin): ChatError {
  if (error instanceof ChatError) return error;
  logger.error("the admin page failed", {
    cause: error instanceof Error ? error.stack : `${error}`,
  });
  return new ChatError("unavailable", "the node failed to handle the request; its log says why");
}

function pathAndQuery(c: Context): string {
  const { pathname, search } = new URL(c.req.url, "http://localhost");
  return pathname + search;
}

function signedInRoutes(admin: Admin, cookies: Cookies): Hono<SignedInEnv> {
  const routes = new Hono<SignedInEnv>();

  function visitOf(c: SignedIn): Visit {
    const { name } = c.var.session;
    const api = new Api(
      (request) => admin.edge().fetch(request, c.env.address),
      () => admin.tokenFor(name),
    );
    return {
      api,
      admin: name,
      query: (field) => c.req.query(field) ?? "",
      isCutOff: admin.isCutOff,
      record: (action, details) =>
        admin.audit.record(action, admin.actorOf(name), { ...details, address: c.env.address }),
      async changePassword(current, password) {
        await admin.sessions.authenticate(name, current, c.env.address);
        await api.call("PUT", `/v1/admins/${encodeURIComponent(name)}`, { password });
        cookies.beginSession(c, present(admin.accounts.get(name)));
      },
    };
  }

  async function show(c: SignedIn, view: View, { outcome, error }: Aftermath): Promise<Response> {
    const visit = visitOf(c);
    const title = view.title(visit.query);
    const content = await view.render(visit).catch((failure) => (
      <>
        <Heading title={title} />
        <Card>
          <Empty icon="warning" title="This page can't be shown">
            {sentence(refusalOf(failure, admin).message)}
          </Empty>
        </Card>
      </>
    ));
    const { csrfToken } = c.var.session;
    const frame = { title, outcome, error, admin: visit.admin, isCutOff: visit.isCutOff };
    return await c.html(
      <PostingContext.Provider value={{ csrfToken, refused: error ? c.var.form : undefined }}>
        <Frame {...frame} section={view.section ?? view.path} node={admin.folder.self.name}>
          {content}
        </Frame>
      </PostingContext.Provider>,
    );
  }

  async function act(c: SignedIn, view: View): Promise<Response> {
    const { form } = c.var;
    const action = Object.entries(view.actions ?? {}).find(([name]) => name === form("act"))?.[1];
    try {
      if (!action) throw new ChatError("invalid", "this page has no such action");
      // It may have missed this admin's removal, and must not hand them a token.
      if (admin.isCutOff && !view.actionsWhenCutOff?.includes(form("act"))) {
        throw new ChatError("unavailable", "nothing was changed, because this node is cut off");
      }
      const outcome = await action(visitOf(c), form);
      if (outcome?.secret) return await show(c, view, { outcome });
      if (outcome) cookies.leaveNotice(c, outcome.notice);
      return c.redirect(pathAndQuery(c), 303);
    } catch (error) {
      return await show(c, view, { error: refusalOf(error, admin).message });
    }
  }

  routes.use(async (c, next) => {
    const session = cookies.session(c);
    if (!session) {
      const isWorthReturning = c.req.method === "GET" && c.req.path !== "/admin";
      const next = isWorthReturning ? pathAndQuery(c) : undefined;
      return c.redirect(link("/admin/sign-in", { next }), 303);
    }
    c.set("session", session);
    if (c.req.method === "POST") {
      c.set("form", await formOf(c));
      if (!isSameSecret(c.var.form("csrf"), session.csrfToken)) {
        throw new ChatError("forbidden", "this form is out of date; load its page again");
      }
    }
    return await next();
  });

  routes.post("/admin/sign-out", async (c) => {
    const { session } = c.var;
    admin.audit.record("signOut", admin.actorOf(session.name));
    const ended = admin.sessions.end(session);
    if (!admin.isCutOff) await Promise.race([ended, Bun.sleep(SIGN_OUT_PATIENCE_MS)]);
    cookies.forgetSession(c);
    return c.redirect("/admin/sign-in", 303);
  });

  routes.get("/admin/room/export", (c) => {
    const { api, query, isCutOff, record } = visitOf(c);
    const room = roomNamed(query("room")).name;
    record("exportRoom", { room });
    return exportResponse(api, room, isCutOff);
  });

  for (const view of VIEWS) {
    routes.get(view.path, (c) => {
      // A refresh in the background must leave the notice for the page that it is meant for.
      const notice = c.req.header("X-Refresh") ? undefined : cookies.takeNotice(c);
      return show(c, view, { outcome: notice ? { notice } : undefined });
    });
    routes.post(view.path, (c) => act(c, view));
  }
  return routes;
}

export function adminSite(admin: Admin): Hono<SiteEnv> {
  const site = new Hono<SiteEnv>({ strict: false });
  const cookies = new Cookies(admin);

  function refuse(c: Context, { code, message }: ChatError): Response | Promise<Response> {
    const page = (
      <Doorway title="That did not work" error={message}>
        <a href="/admin">Go to the overview</a>
      </Doorway>
    );
    return c.html(page, ERROR_STATUS[code]);
  }
  site.onError((error, c) => refuse(c, refusalOf(error, admin)));
  site.notFound((c) => refuse(c, new ChatError("not_found", "there is no such page")));

  site.use(securityHeaders, refuseOtherSites(admin.folder.settings.admin.url));
  for (const name of ["admin.js", "admin.css", "icon.svg"] as const) {
    site.get(`/admin/assets/${name}`, () => assetResponse(name));
  }
  const tooLarge = new ChatError("too_large", `a form is at most ${FORM_MAX_BYTES} bytes`);
  site.use(bodyLimit({ maxSize: FORM_MAX_BYTES, onError: (c) => refuse(c, tooLarge) }));
  site.use(async (_, next) => {
    // If it fails, the page makes do with what is loaded.
    await new Promise((resolve) => admin.parts.directory.loadOwnCopy(resolve));
    await next();
  });
  site.route("/admin", signInRoutes(admin, cookies));
  site.route("/", signedInRoutes(admin, cookies));
  return site;
}
