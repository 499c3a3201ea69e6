// The admin page as a browser with no script sees it: one cookie jar, and forms.
import { eventually } from "./eventually.ts";
import type { NodeProcess } from "./node-process.ts";

export const PASSWORD = "correct horse battery";

/** The link that the node printed when it started. */
export function printedLink(node: NodeProcess): Promise<string> {
  return eventually("the first link", () => /http\S+\/admin\/link\/\S+/.exec(node.log)?.[0]);
}

export function setAdmin(node: NodeProcess, name: string, password = PASSWORD) {
  return node.request(`/v1/admins/${name}`, { method: "PUT", body: JSON.stringify({ password }) });
}

export async function auditOf(node: NodeProcess, query = "") {
  return (await node.request(`/v1/audit?limit=1000&${query}`)).body.entries ?? [];
}

export class AdminClient {
  cookie = "";
  #csrf = "";

  /** It follows no redirect. */
  async open(url: string, form?: Record<string, string>, headers = {}) {
    const response = await fetch(url, {
      redirect: "manual",
      keepalive: false,
      headers: { cookie: this.cookie, ...headers },
      ...(form && { method: "POST", body: new URLSearchParams({ csrf: this.#csrf, ...form }) }),
    });
    const text = (await response.text()).replaceAll("&#39;", "'");
    const setCookie = response.headers.getSetCookie().find((line) => line.includes("_session="));
    this.cookie = setCookie?.split(";")[0] ?? this.cookie;
    this.#csrf = /name="csrf" value="([^"]+)"/.exec(text)?.[1] ?? this.#csrf;
    return { status: response.status, headers: response.headers, text, setCookie };
  }

  signIn(node: NodeProcess, name: string, password = PASSWORD) {
    return this.open(`${node.url}/admin/sign-in`, { name, password });
  }

  async isSignedIn(node: NodeProcess): Promise<boolean> {
    return (await this.open(`${node.url}/admin/settings`)).status === 200;
  }
}
