import { Connection, type Status, type WebSocketClass } from "./connection.ts";
import { TigerChatError } from "./error.ts";
import { Feeds, type Following, type FollowOptions } from "./feeds.ts";
import { Http, Nodes, type RequestOptions } from "./http.ts";
import type { Stop } from "./listeners.ts";
import { Outbox } from "./outbox.ts";
import { type Parts, Room } from "./room.ts";
import { Tokens } from "./tokens.ts";
import type { RoomSummary } from "./types.ts";

export interface TigerChatOptions {
  /** The nodes' HTTP URLs. They are tried in this order. */
  readonly urls: string | readonly string[];
  /** Gives a JWT. It is called again before that one expires, and when a node refuses it. */
  readonly getToken: () => string | Promise<string>;
  /** For Node 20, which has none of its own: the class from `ws` or `undici`. */
  readonly WebSocket?: WebSocketClass | undefined;
  /** How long a node may owe an answer. The default, 7000, outlasts a node's own retries. */
  readonly timeoutMs?: number;
  /** The most sends that may wait for their acknowledgements. The default is 1000. */
  readonly outboxLimit?: number;
}

/** One user's connection to a cluster. It connects at once, and stays connected until `close`. */
export class TigerChat {
  readonly #parts: Parts;
  readonly #nodes: Nodes;

  constructor(options: TigerChatOptions) {
    const { urls, getToken, timeoutMs = 7000, outboxLimit = 1000 } = options;
    const WebSocket = options.WebSocket ?? globalThis.WebSocket;
    if (!WebSocket) {
      const advice = 'pass the class from the "ws" package as the WebSocket option';
      throw new TigerChatError("invalid", `this runtime has no WebSocket: ${advice}`);
    }
    if (typeof getToken !== "function" || !(timeoutMs > 0)) {
      throw new TigerChatError("invalid", "getToken must be a function, and timeoutMs positive");
    }
    const nodes = new Nodes(urls);
    const tokens = new Tokens(getToken);
    const http = new Http(nodes, tokens, timeoutMs);
    const connection = new Connection({ nodes, tokens, http, timeoutMs, WebSocket });
    const feeds = new Feeds(connection);
    this.#nodes = nodes;
    this.#parts = { connection, http, feeds, outbox: new Outbox(connection, outboxLimit) };
  }

  get status(): Status {
    return this.#parts.connection.status;
  }

  /** The node that is in use, or that is tried next. */
  get url(): string {
    return this.#parts.connection.url ?? this.#nodes.current;
  }

  /** How many sends have no acknowledgement yet. */
  get unacknowledged(): number {
    return this.#parts.outbox.size;
  }

  onStatus(listener: (status: Status) => void): Stop {
    return this.#parts.connection.statuses.add(listener);
  }

  /** Hears of failures that no call or listener does, such as why a node was given up. */
  onError(listener: (error: TigerChatError) => void): Stop {
    return this.#parts.connection.errors.add(listener);
  }

  room(name: string): Room {
    return new Room(this.#parts, name);
  }

  /** The user's memberships, with unread counts. */
  rooms(): Promise<RoomSummary[]> {
    return this.#parts.http.list("/v1/me/rooms", "rooms");
  }

  /** Delivers the events of every room that the user is a member of, now or later. */
  follow(options: FollowOptions): Following {
    return this.#parts.feeds.follow(options);
  }

  /** Any other route of the HTTP API. It may be tried on several nodes, so it must be safe to repeat. */
  request<Answer>(method: string, path: string, options?: RequestOptions): Promise<Answer> {
    return this.#parts.http.json(method, path, options);
  }

  /** Ends every subscription. Unacknowledged sends reject with `closed`, and may have been stored. */
  close(): void {
    this.#parts.connection.close(new TigerChatError("closed", "the client is closed"));
  }
}
