import { ChatError, ERROR_STATUS, type ErrorCode, OperatorError } from "../../../net/errors.ts";
import { roomNamed } from "../../../net/ids.ts";
import type { Kind } from "../../../net/message.ts";
import type { Attachment, BlobRef } from "../../../net/rich-body.ts";
import { Failover, PATIENCE_MS } from "./failover.ts";
import type { Target } from "./target.ts";

/** Well past the 5 s after which a live node answers `unavailable`. */
const ANSWER_TIMEOUT_MS = 8000;
/** An upload gets the time that it takes at this rate too. */
const SLOWEST_BYTES_PER_MS = 100;

export interface ChatEvent {
  readonly type: "event";
  readonly room: string;
  readonly op: number;
  readonly id: string;
  readonly kind: Kind;
  readonly author: string;
  readonly body: string;
  readonly erased?: true;
  readonly attachments?: readonly Attachment[] | undefined;
  readonly long_text?: BlobRef | undefined;
  readonly parent_id: string | null;
  readonly timestamp: string;
}

export interface EventPage<Event = ChatEvent> {
  readonly events: Event[];
  readonly head: number;
  readonly first: number;
}

/** A node's answer, its refusal, or why another node should be tried. */
export type Attempt = { value: unknown } | { refusal: ChatError } | { trouble: string };

/** A URL can't spell the names `.` and `..`, so those rooms are reached by their ids. */
export function roomPath(room: string): string {
  return `/v1/rooms/${/^\.\.?$/.test(room) ? roomNamed(room).key : encodeURIComponent(room)}`;
}

export function describeFetchFailure(error: unknown): string {
  if (!(error instanceof Error)) throw error;
  if (error.name === "TimeoutError") return `no answer in ${ANSWER_TIMEOUT_MS / 1000} s`;
  const code = "code" in error ? String(error.code) : "";
  if (/^(?:ConnectionRefused|ECONNREFUSED)$/.test(code)) return "the connection was refused";
  return code === "ECONNRESET" ? "the connection was lost" : error.message;
}

/** One request to one node. The value of a partial answer is its bytes. */
export async function attempt(
  url: string,
  token: string,
  init: RequestInit = {},
): Promise<Attempt> {
  let response: Response;
  let text: string;
  const sendingMs = init.body instanceof Uint8Array ? init.body.length / SLOWEST_BYTES_PER_MS : 0;
  try {
    response = await fetch(url, {
      ...init,
      headers: { ...init.headers, authorization: `Bearer ${token}` },
      signal: AbortSignal.timeout(ANSWER_TIMEOUT_MS + Math.floor(sendingMs)),
    });
    if (response.status === 206) return { value: await response.bytes() };
    text = await response.text();
  } catch (error) {
    return { trouble: describeFetchFailure(error) };
  }
  return outcomeOf(response.status, text);
}

/** What an HTTP answer means. */
export function outcomeOf(status: number, text: string): Attempt {
  const stranger = { trouble: `its answer (HTTP ${status}) is not TigerChat's` };
  let value: { error?: { code: ErrorCode; message: string } } | null;
  try {
    value = JSON.parse(text);
  } catch {
    return stranger;
  }
  if (status >= 200 && status < 300) return { value };
  if (!value?.error || !Object.hasOwn(ERROR_STATUS, value.error.code)) return stranger;
  const { code, message } = value.error;
  return code === "unavailable" ? { trouble: message } : { refusal: new ChatError(code, message) };
}

/**
 * The HTTP API through whichever node answers. A refusal rejects with a `ChatError`. The first
 * request has little patience, so that a wrong URL fails soon; later ones wait out a failover.
 */
export class HttpClient {
  readonly #target: Target;
  readonly #failover: Failover;
  #patienceMs: number;

  constructor(target: Target) {
    this.#target = target;
    this.#patienceMs = target.firstPatienceMs ?? 0;
    this.#failover = new Failover(target.urls);
  }

  get<T>(path: string): Promise<T> {
    return this.#request(path, {});
  }

  /** `key` makes it safe to repeat the request on another node. */
  post<T>(path: string, body: unknown, key: string): Promise<T> {
    const headers = { "content-type": "application/json", "idempotency-key": key };
    return this.#request(path, { method: "POST", headers, body: JSON.stringify(body) });
  }

  put<T>(path: string, body: unknown): Promise<T> {
    const headers = { "content-type": "application/json" };
    return this.#request(path, { method: "PUT", headers, body: JSON.stringify(body) });
  }

  delete<T>(path: string): Promise<T> {
    return this.#request(path, { method: "DELETE" });
  }

  /** Whether the answer is anything but `not_found`. */
  async exists(path: string): Promise<boolean> {
    try {
      await this.get(path);
      return true;
    } catch (error) {
      if (error instanceof ChatError && error.code === "not_found") return false;
      throw error;
    }
  }

  /** Blobs are named by their content, so it is safe to repeat on another node. */
  upload(path: string, bytes: Uint8Array): Promise<BlobRef> {
    return this.#request(path, { method: "POST", body: bytes });
  }

  /** A blob's bytes from `start` up to but not including `end`. */
  download(path: string, start: number, end: number): Promise<Uint8Array> {
    return this.#request(path, { headers: { range: `bytes=${start}-${end - 1}` } });
  }

  /** Rejects, naming `job`, unless the cluster can be reached and the token is an admin's. */
  async requireAdmin(job: string): Promise<void> {
    try {
      await this.get("/v1/status");
    } catch (error) {
      if (!(error instanceof ChatError && error.code === "forbidden")) throw error;
      const hint = "Pass --data FOLDER, or a token from `tigerchat token --admin`.";
      throw new OperatorError(`${job} needs an admin token`, hint);
    }
  }

  async #request<T>(path: string, init: RequestInit): Promise<T> {
    for (;;) {
      const outcome = await attempt(this.#failover.url + path, await this.#target.token(), init);
      if ("trouble" in outcome) {
        await this.#failover.failed(outcome.trouble, this.#patienceMs);
        continue;
      }
      this.#failover.succeeded();
      this.#patienceMs = PATIENCE_MS;
      if ("refusal" in outcome) throw outcome.refusal;
      return outcome.value as T;
    }
  }
}
