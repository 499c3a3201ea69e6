import type { Environment } from "../../node/settings-reader.ts";
import { UsageError } from "../failure.ts";
import type { ClusterOptions } from "../options.ts";

const MINTED_USER = "admin";
const MINTED_TTL_SECONDS = 600;

/** A minted token is replaced at this age, long before it expires. */
export const TOKEN_RENEWAL_MS = 60_000;

/** A running cluster, and the means to get in. */
export interface Target {
  /** `http` or `https`, with no trailing slash, in the order to try them. */
  readonly urls: readonly string[];
  /** How long to wait for a first answer. With none, a wrong URL fails at once. */
  readonly firstPatienceMs?: number;
  /** The token to present now. */
  token(): Promise<string>;
}

function parseUrl(text: string): string {
  const url = URL.parse(text.includes("://") ? text.replace(/^ws/i, "http") : `http://${text}`);
  if (url === null || !/^https?:$/.test(url.protocol)) {
    const hint = "Write it as http://HOST:7400, with commas between several.";
    throw new UsageError(`${JSON.stringify(text)} is not a node's URL`, hint);
  }
  return url.origin + url.pathname.replace(/(?:\/v1\/ws)?\/*$/, "");
}

/** Throws a `UsageError`. */
export function parseUrls(list: string): string[] {
  return list
    .split(/[,\s]+/)
    .filter(Boolean)
    .map(parseUrl);
}

function fixedToken(text: string): Target["token"] {
  const token = text.trim().replace(/^Bearer\s+/i, "");
  if (!/^[!-~]+$/.test(token)) {
    throw new UsageError("the token is not a JWT", "Get one with `tigerchat token`.");
  }
  return async () => token;
}

/** The cluster that a node's folder belongs to, entered with short-lived admin tokens. */
export async function targetOfFolder(path: string, env: Environment): Promise<Target> {
  const { openFolder } = await import("../../node/folder.ts");
  const { issueToken } = await import("../../edge/auth/issue-token.ts");
  const { self, peers, identity } = openFolder(path, env);
  const request = { user: MINTED_USER, admin: true, ttlSeconds: MINTED_TTL_SECONDS };
  let minted: { token: Promise<string>; atMs: number } | undefined;
  return {
    urls: [self, ...peers].map((node) => node.url),
    // A folder's addresses are right, and its node may have been started only a moment ago.
    firstPatienceMs: 3000,
    token() {
      if (minted === undefined || Date.now() - minted.atMs >= TOKEN_RENEWAL_MS) {
        minted = { token: issueToken(identity.tokenKey, request), atMs: Date.now() };
      }
      return minted.token;
    },
  };
}

/** `--url` and `--token` win over `--data`, which wins over the environment. */
export async function resolveTarget(options: ClusterOptions, env: Environment): Promise<Target> {
  const folder = options.data === undefined ? undefined : await targetOfFolder(options.data, env);
  const urlList = options.url ?? (folder ? undefined : env.TIGERCHAT_URL);
  const tokenText = options.token ?? (folder ? undefined : env.TIGERCHAT_TOKEN || undefined);

  const urls = urlList === undefined ? (folder?.urls ?? []) : parseUrls(urlList);
  if (urls.length === 0) {
    const hint = "Pass --data FOLDER, or --url and --token, or set TIGERCHAT_URL.";
    throw new UsageError("no cluster was named", hint);
  }
  const token = tokenText === undefined ? folder?.token : fixedToken(tokenText);
  if (token === undefined) {
    const hint = "Pass --token or --data FOLDER, or set TIGERCHAT_TOKEN.";
    throw new UsageError("no token was given", hint);
  }
  return { urls, token };
}
