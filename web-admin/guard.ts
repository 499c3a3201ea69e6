// What keeps other sites, and people who are not signed in, out of the admin page.
import type { Context, MiddlewareHandler } from "hono";
import { deleteCookie, getCookie, setCookie } from "hono/cookie";
import type { Account } from "../app/admin/accounts.ts";
import type { Admin } from "../app/admin/admin.ts";
import type { Session } from "../app/admin/sessions.ts";
import { ChatError } from "../net/errors.ts";
import type { Fields } from "./view.ts";

/** What comes with each request. */
export interface SiteEnv {
  Bindings: { address: string };
}

const HEADERS = {
  "Content-Security-Policy": [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "form-action 'self'",
    "base-uri 'none'",
    "frame-ancestors 'none'",
  ].join("; "),
  "X-Content-Type-Options": "nosniff",
  // Not `no-referrer`, under which a browser sends a form's Origin as "null".
  "Referrer-Policy": "same-origin",
  "Cross-Origin-Resource-Policy": "same-origin",
};

export const securityHeaders: MiddlewareHandler = async (c, next) => {
  await next();
  for (const [name, value] of Object.entries(HEADERS)) c.res.headers.set(name, value);
  if (!c.res.headers.has("Cache-Control")) c.res.headers.set("Cache-Control", "no-store");
};

/**
 * Refuses what a browser posts from another site. Signing in has no session to tie a token to, so
 * this is all that guards it. `Sec-Fetch-Site` is not sent over plain HTTP, and `Origin` is.
 */
export function refuseOtherSites(publicUrl: string | undefined): MiddlewareHandler {
  return async (c, next) => {
    const [site, origin] = [c.req.header("Sec-Fetch-Site"), c.req.header("Origin")];
    const isOwnOrigin =
      origin === publicUrl || URL.parse(origin ?? "")?.host === c.req.header("Host");
    const isOwn = site === undefined ? origin === undefined || isOwnOrigin : site === "same-origin";
    if (c.req.method === "POST" && !isOwn) {
      const advice = "Behind a proxy, set admin.url to the address in the browser";
      throw new ChatError("forbidden", `this form came from another site. ${advice}`);
    }
    await next();
  };
}

export async function formOf(c: Context): Promise<Fields> {
  const fields = new URLSearchParams(await c.req.text());
  return (name) => fields.get(name) ?? "";
}

export class Cookies {
  readonly #admin: Admin;
  readonly #prefix: string;

  constructor(admin: Admin) {
    this.#admin = admin;
    // Cookies ignore ports, and two clusters may share a host.
    this.#prefix = `tigerchat_${admin.folder.identity.clusterId.slice(-8)}`;
  }

  session(c: Context): Session | undefined {
    return this.#admin.sessions.find(getCookie(c, `${this.#prefix}_session`) ?? "");
  }

  beginSession(c: Context, account: Account): void {
    const maxAge = Math.ceil(this.#admin.folder.settings.admin.session_hours * 3600);
    this.#set(c, "session", this.#admin.sessions.begin(account), maxAge);
  }

  forgetSession(c: Context): void {
    this.#set(c, "session", "", 0);
  }

  /** Keeps a line for the page that a redirect leads to. */
  leaveNotice(c: Context, notice: string): void {
    this.#set(c, "notice", notice, 30);
  }

  takeNotice(c: Context): string | undefined {
    const name = `${this.#prefix}_notice`;
    return getCookie(c, name) && deleteCookie(c, name, { path: "/admin" });
  }

  #set(c: Context, name: string, value: string, maxAge: number): void {
    const urls = [c.req.url, this.#admin.folder.settings.admin.url];
    const secure = urls.some((url) => url?.startsWith("https:"));
    const options = { path: "/admin", httpOnly: true, sameSite: "Lax", secure, maxAge } as const;
    setCookie(c, `${this.#prefix}_${name}`, value, options);
  }
}
