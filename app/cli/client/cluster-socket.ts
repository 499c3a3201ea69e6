// A JSON WebSocket that moves to the next node whenever its own stops serving.
import { ChatError, type ErrorCode } from "../../../net/errors.ts";
import { Failover } from "./failover.ts";
import { attempt, type ChatEvent } from "./http-client.ts";
import { type Target, TOKEN_RENEWAL_MS } from "./target.ts";

const TICK_MS = 1000;
/** Counted in ticks, not time, so that this process's own stalls are not held against the node. */
const SILENT_TICKS_MAX = 7;

export interface Ack {
  readonly type: "ack";
  readonly ref: number;
  readonly id: string;
  readonly op: number;
  readonly repeat?: boolean;
  readonly unchanged?: boolean;
}

export interface Refusal {
  readonly type: "error";
  readonly ref?: number | string | null;
  readonly code: ErrorCode;
  readonly message: string;
}

export type ServerItem =
  | Ack
  | Refusal
  | ChatEvent
  | { readonly type: "subscribed"; readonly head: number; readonly first: number }
  | { readonly type: "ok" };

export interface SocketOptions {
  /** How long to keep trying once a node has been reached. Before that, each is tried once. */
  readonly patienceMs: number;
  readonly firstUrlIndex?: number | undefined;
  /** A send that fails for a passing reason halts those behind it in its room. */
  readonly isOrdered?: boolean | undefined;
  /** Called for each new connection. */
  onOpen(): void;
  /** May throw, to end the socket with that error. */
  onItems(items: ServerItem[]): void;
  /** Called when a connection that was open is lost. */
  onLost(url: string, cause: string): void;
}

export class ClusterSocket {
  /** Resolves after `close`. Rejects if the token is refused or patience runs out. */
  readonly ended: Promise<void>;
  readonly #target: Target;
  readonly #options: SocketOptions;
  readonly #failover: Failover;
  /** Set while a connection is open. */
  #socket: WebSocket | undefined;
  #hangUp: ((cause: string) => void) | undefined;
  #isClosed = false;

  constructor(target: Target, options: SocketOptions) {
    this.#target = target;
    this.#options = options;
    this.#failover = new Failover(target.urls, options.firstUrlIndex);
    this.ended = this.#run();
  }

  /** Does nothing between connections: `onOpen` is the time to send again. */
  send(frame: string): void {
    this.#socket?.send(frame);
  }

  /** Reads no more from this connection until `work` is done. */
  pauseFor(work: Promise<void>): void {
    const socket = this.#socket;
    socket?.pause();
    work.then(() => socket?.resume());
  }

  /** The node did something useful, so patience starts afresh. */
  progressed(): void {
    this.#failover.succeeded();
  }

  /** Drops this connection for one to the next node. */
  moveOn(cause: string): void {
    this.#hangUp?.(cause);
  }

  close(): void {
    this.#isClosed = true;
    this.#hangUp?.("closed");
  }

  async #run(): Promise<void> {
    let patienceMs = this.#target.firstPatienceMs ?? 0;
    for (;;) {
      const { url } = this.#failover;
      const token = await this.#target.token();
      if (this.#isClosed) return;
      let { cause, wasOpen } = await this.#connect(url, token);
      if (this.#isClosed) return;

      if (wasOpen) {
        patienceMs = this.#options.patienceMs;
        this.#options.onLost(url, cause);
      } else {
        // A failed upgrade shows neither status nor body. The same token over HTTP does.
        const probe = await attempt(`${url}/v1/status`, token);
        if ("refusal" in probe && probe.refusal.code === "unauthorized") throw probe.refusal;
        if ("trouble" in probe) cause = probe.trouble;
      }
      await this.#failover.failed(cause, patienceMs);
    }
  }

  /** Serves one connection, and resolves when it is over. */
  #connect(url: string, token: string): Promise<{ cause: string; wasOpen: boolean }> {
    const { promise, resolve, reject } = Promise.withResolvers<{
      cause: string;
      wasOpen: boolean;
    }>();
    const query = this.#options.isOrdered ? "?ordered=true" : "";
    const socket = new WebSocket(`${url.replace(/^http/, "ws")}/v1/ws${query}`, {
      headers: { authorization: `Bearer ${token}` },
      perMessageDeflate: false,
    });
    let silentTicks = 0;

    const hangUp = (cause: string): void => {
      resolve({ cause, wasOpen: this.#socket === socket });
      clearInterval(watchdog);
      clearInterval(renewal);
      this.#socket = this.#hangUp = undefined;
      socket.onopen = socket.onmessage = socket.onclose = null;
      socket.terminate();
    };
    const watchdog = setInterval(() => {
      if (socket.isPaused) return;
      if (++silentTicks > SILENT_TICKS_MAX) hangUp("the node stopped answering");
      else if (this.#socket === socket) socket.ping();
    }, TICK_MS);
    const renewal = setInterval(async () => {
      const renewed = await this.#target.token();
      if (renewed !== token)
        this.send(JSON.stringify({ type: "auth", ref: "auth", token: renewed }));
    }, TOKEN_RENEWAL_MS);

    this.#hangUp = hangUp;
    socket.onopen = () => {
      this.#socket = socket;
      this.#options.onOpen();
    };
    socket.onclose = ({ code, reason }) => hangUp(reason || `the connection closed (${code})`);
    socket.addEventListener("pong", () => {
      silentTicks = 0;
    });
    socket.onmessage = ({ data }) => {
      silentTicks = 0;
      try {
        this.#options.onItems(JSON.parse(data));
      } catch (error) {
        reject(error);
        hangUp("failed");
      }
    };
    return promise;
  }
}

export function errorOf({ code, message }: Refusal): ChatError {
  return new ChatError(code, message);
}
