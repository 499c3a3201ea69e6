// The HTTP API, through whichever node answers. Every request that comes here is safe to repeat.
import { backoffMs } from "./backoff.ts";
import { failureOf, TigerChatError } from "./error.ts";
import type { Tokens } from "./tokens.ts";

/** A transfer is given time for this rate, as `fetch` shows no progress. */
const SLOWEST_BYTES_PER_MS = 32;
const UNSTATED_BYTES = 25 * 1024 * 1024;

export interface RequestOptions {
  readonly query?: Readonly<Record<string, string | number | boolean | undefined>>;
  /** A `Blob` goes as it is, and anything else as JSON. */
  readonly body?: unknown;
}

/** The nodes, and which of them is in use. */
export class Nodes {
  readonly #urls: string[];
  #index = 0;

  constructor(urls: string | readonly string[]) {
    this.#urls = [urls ?? []].flat().map((url) => url.replace(/\/+$/, ""));
    if (this.count === 0 || !this.#urls.every((url) => /^https?:\/\/./.test(url))) {
      throw new TigerChatError("invalid", "urls must be one or more http:// or https:// URLs");
    }
  }

  get count(): number {
    return this.#urls.length;
  }

  get current(): string {
    return this.#urls[this.#index % this.count] as string;
  }

  /** Goes on to the next node, unless another failure has done so already. */
  leave(url: string): void {
    if (url === this.current) this.#index++;
  }
}

export class Http {
  readonly #nodes: Nodes;
  readonly #tokens: Tokens;
  readonly #timeoutMs: number;

  constructor(nodes: Nodes, tokens: Tokens, timeoutMs: number) {
    this.#nodes = nodes;
    this.#tokens = tokens;
    this.#timeoutMs = timeoutMs;
  }

  json<Answer>(method: string, path: string, options: RequestOptions = {}): Promise<Answer> {
    return this.request(method, path, options, (response) => response.json());
  }

  /** The list under `field`, from every page. */
  async list<Item>(path: string, field: string): Promise<Item[]> {
    const items: Item[] = [];
    let cursor: string | undefined;
    do {
      type Page = Record<string, Item[]> & { next: string | null };
      const page: Page = await this.json("GET", path, { query: { cursor } });
      items.push(...(page[field] ?? []));
      cursor = page.next ?? undefined;
    } while (cursor);
    return items;
  }

  /** Tries each node twice, and a new token once. */
  async request<Answer>(
    method: string,
    path: string,
    options: RequestOptions,
    read: (response: Response) => Promise<Answer>,
  ): Promise<Answer> {
    let isTokenNew = false;
    for (let failures = 0; ; failures++) {
      const url = this.#nodes.current;
      try {
        return await this.once(url, method, path, options, read);
      } catch (thrown) {
        const error = failureOf(thrown, `cannot reach ${url}`);
        if (failures >= 2 * this.#nodes.count) throw error;
        if (error.code === "unavailable") this.#nodes.leave(url);
        else if (error.code === "unauthorized" && !isTokenNew) {
          isTokenNew = true;
          this.#tokens.discard();
        } else if (error.code !== "rate_limited") throw error;
        const waitMs = error.code === "rate_limited" ? (error.retryAfterMs ?? 0) : 0;
        await new Promise((resolve) => setTimeout(resolve, waitMs + backoffMs(failures)));
      }
    }
  }

  /** One try on one node. Rejects unless the answer is a success. */
  async once<Answer>(
    url: string,
    method: string,
    path: string,
    { query = {}, body }: RequestOptions,
    read: (response: Response) => Promise<Answer>,
  ): Promise<Answer> {
    const search = new URLSearchParams();
    for (const [name, value] of Object.entries(query)) {
      if (value !== undefined) search.set(name, String(value));
    }
    const isBlob = body instanceof Blob;
    const headers = { Authorization: `Bearer ${await this.#tokens.get()}` };
    const abort = new AbortController();
    let timer: ReturnType<typeof setTimeout> | undefined;
    const allowFor = (sizeBytes: number): void => {
      clearTimeout(timer);
      timer = setTimeout(() => abort.abort(), this.#timeoutMs + sizeBytes / SLOWEST_BYTES_PER_MS);
    };
    try {
      allowFor(isBlob ? body.size : 0);
      const response = await fetch(`${url}${path}?${search}`.replace(/\?$/, ""), {
        method,
        headers,
        body: isBlob ? body : JSON.stringify(body),
        signal: abort.signal,
      });
      allowFor(Number(response.headers.get("Content-Length") ?? UNSTATED_BYTES));
      if (response.ok) return await read(response);
      // An answer that is not ours comes from a proxy whose node is gone.
      const { error } = await response.json().catch(() => ({}));
      throw new TigerChatError(
        error?.code ?? "unavailable",
        error?.message ?? `${url} answered with status ${response.status}`,
        Number(response.headers.get("Retry-After")) * 1000 || undefined,
      );
    } finally {
      clearTimeout(timer);
    }
  }
}
