// One WebSocket, kept open to some node. What was unanswered when it broke is its sender's to redo.
import type { ErrorCode } from "../errors.ts";
import { backoffMs } from "./backoff.ts";
import { failureOf, TigerChatError } from "./error.ts";
import type { Http, Nodes } from "./http.ts";
import { Listeners } from "./listeners.ts";
import type { Tokens } from "./tokens.ts";

/** The close codes for a token that has expired, and for one that was revoked. */
const TOKEN_ENDED = [4001, 4003];
/** Time is counted in ticks, so that a stall of this program is never blamed on the node. */
const TICKS_PER_TIMEOUT = 8;
const IDLE_TICKS = 2 * TICKS_PER_TIMEOUT;
const PATIENCE_MAX = 8;

export type Status = "connecting" | "online" | "closed";

/** As much of a WebSocket as is used. The standard one, and those of `ws` and `undici`, fit. */
export type WebSocketClass = new (
  url: string,
  protocols: string[],
) => {
  send(data: string): void;
  close(): void;
  addEventListener(type: string, listener: (event: object) => void): void;
};

/** An item from the server. */
export interface Item {
  readonly type: string;
  readonly ref?: number;
  readonly room?: string;
}

interface ErrorItem extends Item {
  readonly code: ErrorCode;
  readonly message: string;
  readonly retry_after_ms?: number;
}

export interface ConnectionOptions {
  readonly nodes: Nodes;
  readonly tokens: Tokens;
  readonly http: Http;
  readonly timeoutMs: number;
  readonly WebSocket: WebSocketClass;
}

/** The error that an item stands for, if it is one. */
export function errorOf(item: Item): TigerChatError | undefined {
  const { type, code, message, retry_after_ms } = item as ErrorItem;
  return type === "error" ? new TigerChatError(code, message, retry_after_ms) : undefined;
}

export class Connection {
  status: Status = "connecting";
  /** Why it is closed. */
  ending: TigerChatError | undefined;
  readonly statuses = new Listeners<Status>();
  readonly errors = new Listeners<TigerChatError>();
  /** Those that are not the first answer to a request. */
  readonly items = new Listeners<Item>();

  readonly #options: ConnectionOptions;
  /** Each says whether the item under its ref was its answer. */
  readonly #awaited = new Map<number, (item: Item) => boolean>();
  readonly #ticker: ReturnType<typeof setInterval>;
  #redial: ReturnType<typeof setTimeout> | undefined;
  /** The try that is under way. Whatever an earlier one reports late is ignored. */
  #link: { url: string; token?: string; socket?: InstanceType<WebSocketClass> } | undefined;
  #lastRef = 0;
  #failures = 0;
  #refusals = 0;
  #silentTicks = 0;
  #onlineTicks = 0;
  /** Timeouts to wait. It doubles after a silence, in case the line is only slow. */
  #patience = 1;

  constructor(options: ConnectionOptions) {
    this.#options = options;
    this.#ticker = setInterval(() => this.#tick(), options.timeoutMs / TICKS_PER_TIMEOUT);
    void this.#dial();
  }

  get url(): string | undefined {
    return this.#link?.url;
  }

  /** Sends an item, if online, and gives its ref. No answer comes if the connection breaks first. */
  request<Answer>(
    item: { type: string; [field: string]: unknown },
    onAnswer?: (answer: Answer | TigerChatError) => void,
  ): number | undefined {
    if (this.status !== "online") return undefined;
    const ref = ++this.#lastRef;
    if (this.#awaited.size === 0) this.#silentTicks = 0;
    this.#awaited.set(ref, (answer) => {
      // Before its answer, a `follow` may hear of single rooms that failed.
      if (item.type === "follow" && answer.room !== undefined) return false;
      onAnswer?.(errorOf(answer) ?? (answer as Answer));
      return true;
    });
    this.#link?.socket?.send(JSON.stringify({ ...item, ref }));
    return ref;
  }

  /** Gives this node up for the next. */
  failOver(cause: TigerChatError): void {
    if (!this.#link) return;
    this.#options.nodes.leave(this.#link.url);
    this.#hangUp();
    this.#redial = setTimeout(() => this.#dial(), backoffMs(this.#failures++));
    this.#setStatus("connecting");
    this.errors.emit(cause);
  }

  close(cause: TigerChatError): void {
    this.ending ??= cause;
    clearInterval(this.#ticker);
    clearTimeout(this.#redial);
    this.#hangUp();
    this.#setStatus("closed");
  }

  #hangUp(): void {
    const socket = this.#link?.socket;
    this.#link = undefined;
    this.#awaited.clear();
    socket?.close();
  }

  #setStatus(status: Status): void {
    if (status === this.status) return;
    this.status = status;
    this.statuses.emit(status);
  }

  async #dial(): Promise<void> {
    const { nodes, tokens, http, WebSocket } = this.#options;
    const url = nodes.current;
    this.#link = { url };
    const link = this.#link;
    this.#silentTicks = this.#onlineTicks = 0;
    try {
      link.token = await tokens.get();
      if (link !== this.#link) return;
      const protocols = ["tigerchat.json.v1", `bearer.${link.token}`];
      const socket = new WebSocket(`${url.replace("http", "ws")}/v1/ws?ordered=true`, protocols);
      link.socket = socket;
      const code = await new Promise<number>((resolve) => {
        const on = <Event>(type: string, listener: (event: Event) => void): void =>
          socket.addEventListener(type, (event) => link === this.#link && listener(event as Event));
        on("open", () => {
          this.#refusals = 0;
          this.#setStatus("online");
        });
        on<{ data: string }>("message", ({ data }) => this.#receive(JSON.parse(data)));
        on<{ code: number }>("close", (event) => resolve(event.code));
        on("error", () => resolve(0));
      });
      if (TOKEN_ENDED.includes(code)) tokens.discard();
      // A browser is not told why an upgrade was refused, but plain HTTP is.
      if (this.status !== "online") await http.once(url, "GET", "/v1/me", {}, (me) => me.text());
      throw new TigerChatError("unavailable", `the connection to ${url} ended`);
    } catch (error) {
      if (link === this.#link) this.#onFailure(failureOf(error, `cannot reach ${url}`));
    }
  }

  #onFailure(error: TigerChatError): void {
    const { nodes, tokens } = this.#options;
    if (error.code === "unauthorized") {
      tokens.discard();
      // With new tokens refused all round, waiting would only hide the mistake.
      if (++this.#refusals > nodes.count) this.close(error);
    }
    if (this.ending) this.errors.emit(error);
    else this.failOver(error);
  }

  #receive(items: Item[]): void {
    const link = this.#link;
    this.#silentTicks = 0;
    for (const item of items) {
      if (link !== this.#link) return;
      const onAnswer = this.#awaited.get(item.ref ?? 0);
      if (onAnswer?.(item)) this.#awaited.delete(item.ref ?? 0);
      else this.items.emit(item);
    }
  }

  #tick(): void {
    if (!this.#link) return;
    const isOnline = this.status === "online";
    if (isOnline) void this.#renew(this.#link.token);
    if (isOnline && ++this.#onlineTicks === IDLE_TICKS) this.#failures = 0;
    this.#silentTicks++;
    if (isOnline && this.#awaited.size === 0) {
      if (this.#silentTicks < IDLE_TICKS) return;
      this.#patience = 1;
      this.request({ type: "ping" });
    } else if (this.#silentTicks > TICKS_PER_TIMEOUT * this.#patience) {
      this.#patience = Math.min(2 * this.#patience, PATIENCE_MAX);
      this.failOver(new TigerChatError("unavailable", `${this.#link.url} does not answer`));
    }
  }

  /** If this fails, the old token serves until the node closes the connection. */
  async #renew(old: string | undefined): Promise<void> {
    try {
      const token = await this.#options.tokens.get();
      if (token === old || !this.#link || this.#link.token !== old) return;
      this.#link.token = token;
      this.request({ type: "auth", token }, (answer) => {
        if (answer instanceof TigerChatError) this.errors.emit(answer);
      });
    } catch (error) {
      this.errors.emit(failureOf(error, "getToken failed"));
    }
  }
}
