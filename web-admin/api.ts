import { ChatError, type ErrorCode } from "../net/errors.ts";
import { checkedName } from "../net/ids.ts";

type Fetch = (request: Request) => Response | Promise<Response>;

/** The path of a user in the API. */
export function userPath(user: string): string {
  if (/^\.\.?$/.test(user)) throw new ChatError("invalid", `a URL can't name the user ${user}`);
  return `/v1/users/${encodeURIComponent(checkedName(user, "the user id"))}`;
}

/** This node's own HTTP API, called with no socket. A refusal rejects with a `ChatError`. */
export class Api {
  readonly #fetch: Fetch;
  readonly #token: () => Promise<string>;

  constructor(fetch: Fetch, token: () => Promise<string>) {
    this.#fetch = fetch;
    this.#token = token;
  }

  get<Answer>(path: string): Promise<Answer> {
    return this.call("GET", path);
  }

  /** `key` makes a send safe to repeat. */
  async call<Answer>(method: string, path: string, body?: unknown, key?: string): Promise<Answer> {
    const headers = new Headers(key ? { "Idempotency-Key": encodeURIComponent(key) } : {});
    const response = await this.#request(path, { method, headers, body: JSON.stringify(body) });
    return (await response.json()) as Answer;
  }

  /** The bytes of a blob from `start` up to `end`. */
  async download(path: string, start: number, end: number): Promise<Uint8Array> {
    const headers = new Headers({ Range: `bytes=${start}-${end - 1}` });
    return await (await this.#request(path, { headers })).bytes();
  }

  async #request(path: string, init: RequestInit & { headers: Headers }): Promise<Response> {
    init.headers.set("Authorization", `Bearer ${await this.#token()}`);
    const response = await this.#fetch(new Request(`http://localhost${path}`, init));
    if (response.ok) return response;
    const { error } = (await response.json()) as { error: { code: ErrorCode; message: string } };
    throw new ChatError(error.code, error.message);
  }
}
