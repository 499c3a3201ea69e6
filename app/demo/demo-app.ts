// The demo chat's page, and the back end that it needs: one route that gives anyone a token.
import { Hono, type MiddlewareHandler } from "hono";
import { bodyLimit } from "hono/body-limit";
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import { checkedName } from "../../net/ids.ts";
import { assetResponse } from "../assets/assets.ts";
import { issueToken } from "../edge/auth/issue-token.ts";
import { errorResponse } from "../edge/http/responses.ts";

const ROOMS = ["general", "random", "showcase"];
const TOKEN_TTL_SECONDS = 3600;
const REQUEST_MAX_BYTES = 4096;
const LOOPBACK_HOST = /^(?:localhost|127(?:\.\d{1,3}){3}|\[::1\])(?::\d+)?$/i;

const signIn = z.object({ user: z.string() });

export interface DemoOptions {
  /** The seed that signs the cluster's own tokens. */
  readonly tokenKey: Uint8Array;
  /** The HTTP API. */
  readonly api: (request: Request) => Response | Promise<Response>;
  /** The nodes that the page connects to. The default is the one that served it. */
  readonly nodeUrls?: readonly string[];
}

/** Whether a request for this path is the demo's. */
export function isDemoPath(path: string): boolean {
  return path === "/" || path.startsWith("/demo/");
}

/** It signs in whoever asks, so it is for `dev` alone. */
export function demoApp(options: DemoOptions): Hono {
  const app = new Hono();
  app.onError((error) => {
    if (error instanceof ChatError) return errorResponse(error);
    throw error;
  });
  app.use(requireLoopbackHost);

  app.get("/", async () => {
    const page = await assetResponse("demo.html");
    page.headers.set("Content-Security-Policy", contentPolicy(options.nodeUrls ?? []));
    return page;
  });
  for (const name of ["demo.js", "demo.css", "icon.svg"] as const) {
    app.get(`/demo/${name}`, () => assetResponse(name));
  }

  const tooLarge = new ChatError("too_large", `the request is over ${REQUEST_MAX_BYTES} bytes`);
  const limit = bodyLimit({ maxSize: REQUEST_MAX_BYTES, onError: () => errorResponse(tooLarge) });
  app.post("/demo/token", requireOwnPage, limit, async (c) => {
    const request = signIn.safeParse(await c.req.json().catch(() => undefined)).data;
    if (!request) throw new ChatError("invalid", 'the request must be JSON, as in {"user": "ada"}');
    const user = checkedName(request.user, "the name");
    // In the path of a URL, these would name another route.
    if (/^\.\.?$/.test(user)) throw new ChatError("invalid", "the name needs more than dots");
    await Promise.all(ROOMS.map((room) => admit(options, room, user)));
    const token = await issueToken(options.tokenKey, { user, ttlSeconds: TOKEN_TTL_SECONDS });
    return c.json({
      token,
      user,
      rooms: ROOMS,
      urls: options.nodeUrls ?? [c.req.header("Origin")],
    });
  });
  return app;
}

/** A foreign site can point its own name at 127.0.0.1, but its pages then send that name. */
const requireLoopbackHost: MiddlewareHandler = async (c, next) => {
  if (!LOOPBACK_HOST.test(c.req.header("Host") ?? "")) {
    throw new ChatError("forbidden", "the demo is served only as localhost or 127.0.0.1");
  }
  await next();
};

const requireOwnPage: MiddlewareHandler = async (c, next) => {
  if (URL.parse(c.req.header("Origin") ?? "")?.host !== c.req.header("Host")) {
    throw new ChatError("forbidden", "only the demo's own page may ask for a token");
  }
  await next();
};

/** Members get unread counts. A role that the user has already, a ban above all, is left alone. */
async function admit({ api, tokenKey }: DemoOptions, room: string, user: string): Promise<void> {
  const token = await issueToken(tokenKey, { user: "demo", admin: true, ttlSeconds: 60 });
  const url = `http://localhost/v1/rooms/${room}/members/${encodeURIComponent(user)}`;
  const headers = { Authorization: `Bearer ${token}` };
  if ((await api(new Request(url, { headers }))).ok) return;
  const body = JSON.stringify({ role: "member" });
  const answer = await api(new Request(url, { method: "PUT", headers, body }));
  if (answer.ok) return;
  const { error } = (await answer.json()) as { error: ChatError };
  throw new ChatError(error.code, error.message);
}

function contentPolicy(nodeUrls: readonly string[]): string {
  const nodes = nodeUrls.flatMap((url) => [url, url.replace(/^http/, "ws")]);
  return [
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self' blob:",
    ["connect-src 'self'", ...nodes].join(" "),
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
  ].join("; ");
}
