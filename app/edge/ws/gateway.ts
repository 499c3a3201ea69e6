import type { Server, WebSocketHandler } from "bun";
import { ChatError } from "../../../net/errors.ts";
import { errorResponse } from "../http/responses.ts";
import { refusalFor } from "../refusal.ts";
import type { Services } from "../services.ts";
import { type Admission, Connection } from "./connection.ts";
import { readHandshake } from "./handshake.ts";

/** A frame up to this many times the limit gets an error. Past that, Bun closes with 1009. */
const OVERSIZE_FACTOR = 4;

export interface SocketData extends Admission {
  connection: Connection | undefined;
}

/** Admits WebSockets. Bun's own handlers show back-pressure; Hono's don't. */
export class Gateway {
  readonly handlers: WebSocketHandler<SocketData>;
  readonly #services: Services;

  constructor(services: Services) {
    const { sessions, counters } = services;
    this.#services = services;
    this.handlers = {
      maxPayloadLength: services.settings.limits.frame_bytes * OVERSIZE_FACTOR,
      // Past a limit Bun would drop frames. Connections bound their own output instead.
      backpressureLimit: 0,
      sendPings: false,
      open(socket) {
        socket.data.connection = new Connection(services, socket, socket.data);
        sessions.add(socket.data.connection);
        counters.connections++;
      },
      message: (socket, message) => socket.data.connection?.onMessage(message),
      drain: (socket) => socket.data.connection?.onDrain(),
      pong: (socket) => socket.data.connection?.onPong(),
      close({ data: { connection } }) {
        if (!connection) return;
        connection.onClose();
        sessions.remove(connection);
        counters.connections--;
      },
    };
  }

  /** Turns the request into a connection, or answers why not. */
  async upgrade(request: Request, server: Server<SocketData>): Promise<Response | undefined> {
    const { tokens, authority, sessions, turns } = this.#services;
    try {
      const { token, codec, protocol, isOrdered } = readHandshake(request);
      sessions.requireVacancy();
      await turns.wait();
      const caller = await tokens.verify(token);
      await authority.awaitTrust(caller);
      await turns.wait();
      sessions.requireVacancy();
      authority.requireValid(caller);
      const data = { codec, caller, isOrdered, connection: undefined };
      const headers = protocol ? { "Sec-WebSocket-Protocol": protocol } : undefined;
      if (server.upgrade(request, { data, headers })) return undefined;
      throw new ChatError("invalid", "this route takes only WebSocket connections");
    } catch (error) {
      return errorResponse(refusalFor(error, this.#services));
    }
  }
}
