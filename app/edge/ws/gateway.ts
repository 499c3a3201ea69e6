import type { Server, WebSocketHandler } from "bun";
import { ChatError } from "../../../net/errors.ts";
import type { Caller } from "../auth/access.ts";
import { errorResponse } from "../http/responses.ts";
import { refusalFor } from "../refusal.ts";
import type { Services } from "../services.ts";
import type { Codec } from "./codec.ts";
import { CloseCode, Connection } from "./connection.ts";
import { readHandshake } from "./handshake.ts";

const TICK_MS = 1000;
/** A frame up to this many times the limit gets an error. Past that, Bun closes with 1009. */
const OVERSIZE_FACTOR = 4;

export interface SocketData {
  readonly codec: Codec;
  readonly caller: Caller;
  connection: Connection | undefined;
}

/** Admits WebSockets, and keeps track of them. Bun's own handlers show back-pressure; Hono's don't. */
export class Gateway {
  readonly handlers: WebSocketHandler<SocketData>;
  readonly #services: Services;
  readonly #connections = new Set<Connection>();
  #ticker: Timer | undefined;
  #isStopping = false;

  constructor(services: Services) {
    this.#services = services;
    this.handlers = {
      maxPayloadLength: services.settings.limits.frame_bytes * OVERSIZE_FACTOR,
      // Past a limit Bun would drop frames. Connections bound their own output instead.
      backpressureLimit: 0,
      sendPings: false,
      open: (socket) => {
        const { codec, caller } = socket.data;
        socket.data.connection = new Connection(services, socket, codec, caller);
        this.#add(socket.data.connection);
      },
      message: (socket, message) => socket.data.connection?.onMessage(message),
      drain: (socket) => socket.data.connection?.onDrain(),
      pong: (socket) => socket.data.connection?.onPong(),
      close: ({ data }) => data.connection && this.#remove(data.connection),
    };
  }

  /** Turns the request into a connection, or answers why not. */
  async upgrade(request: Request, server: Server<SocketData>): Promise<Response | undefined> {
    const { tokens, settings, logger } = this.#services;
    try {
      const { token, codec, protocol } = readHandshake(request);
      const caller = await tokens.verify(token);
      if (this.#isStopping) throw new ChatError("unavailable", "this node is stopping");
      const limit = settings.limits.connections;
      if (this.#connections.size >= limit) {
        throw new ChatError("unavailable", `this node is at its limit of ${limit} connections`);
      }
      const data = { codec, caller, connection: undefined };
      const headers = protocol ? { "Sec-WebSocket-Protocol": protocol } : undefined;
      if (server.upgrade(request, { data, headers })) return undefined;
      throw new ChatError("invalid", "this route takes only WebSocket connections");
    } catch (error) {
      return errorResponse(refusalFor(error, logger));
    }
  }

  /** Closes each connection once its sends in flight are answered. */
  stop(): void {
    this.#isStopping = true;
    for (const connection of this.#connections) {
      connection.close(CloseCode.goingAway, "this node is stopping");
    }
  }

  #add(connection: Connection): void {
    this.#connections.add(connection);
    this.#ticker ??= setInterval(() => {
      const nowMs = Date.now();
      for (const each of this.#connections) each.onTick(nowMs);
    }, TICK_MS);
  }

  #remove(connection: Connection): void {
    connection.onClose();
    this.#connections.delete(connection);
    if (this.#connections.size > 0) return;
    clearInterval(this.#ticker);
    this.#ticker = undefined;
  }
}
