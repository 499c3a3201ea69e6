// The client port: HTTP and WebSocket on one server.
import type { Server } from "bun";
import { present } from "../../net/assert.ts";
import { OperatorError } from "../../net/errors.ts";
import type { Logger } from "../../net/logger.ts";
import type { BackupSource } from "../backup/ports.ts";
import { RoomsById } from "./auth/rooms-by-id.ts";
import { TokenVerifier } from "./auth/token-verifier.ts";
import type { Chat } from "./chat.ts";
import { Feeds } from "./feed/feeds.ts";
import { httpApp, pathOf } from "./http/app.ts";
import { SendGate } from "./send-gate.ts";
import type { Services } from "./services.ts";
import type { EdgeSettings } from "./settings.ts";
import { Gateway, type SocketData } from "./ws/gateway.ts";

/** Longer than a send may be held through a failover. */
const STOP_GRACE_MS = 6000;
const HTTP_IDLE_SECONDS = 60;

export interface EdgeOptions {
  readonly chat: Chat;
  readonly backups: BackupSource;
  readonly host: string;
  /** 0 picks a free port. */
  readonly port: number;
  /** The Ed25519 seed that signs the cluster's own tokens. */
  readonly tokenKey: Uint8Array;
  readonly settings: EdgeSettings;
  readonly logger: Logger;
}

export interface Edge {
  readonly port: number;
  /** Stops accepting, lets sends in flight be answered, and closes every socket. */
  stop(): Promise<void>;
}

/** Rejects with an `OperatorError` if the port can't be had or `public_key` is unusable. */
export async function startEdge(options: EdgeOptions): Promise<Edge> {
  const { chat, backups, settings, logger } = options;
  const services: Services = {
    chat,
    backups,
    settings,
    logger,
    tokens: new TokenVerifier(options.tokenKey, settings.auth),
    gate: new SendGate(settings.limits),
    feeds: new Feeds(chat),
    roomsById: new RoomsById(chat),
  };
  const gateway = new Gateway(services);
  const server = listen(options, services, gateway);
  let stopped: Promise<void> | undefined;
  return { port: present(server.port), stop: () => (stopped ??= stop(server, gateway)) };
}

function listen(
  { host, port }: EdgeOptions,
  services: Services,
  gateway: Gateway,
): Server<SocketData> {
  const app = httpApp(services);
  try {
    return Bun.serve({
      hostname: host,
      port,
      reusePort: false,
      development: false,
      idleTimeout: HTTP_IDLE_SECONDS,
      // The routes limit bodies themselves, because Bun's refusal is not JSON.
      maxRequestBodySize: Number.MAX_SAFE_INTEGER,
      fetch: (request, server) =>
        pathOf(request) === "/v1/ws" ? gateway.upgrade(request, server) : app.fetch(request),
      websocket: gateway.handlers,
    });
  } catch (error) {
    throw listenFailure(`${host.includes(":") ? `[${host}]` : host}:${port}`, error);
  }
}

function listenFailure(address: string, error: unknown): OperatorError {
  const { code, message } = error as NodeJS.ErrnoException;
  const failure = (cause: string, hint: string): OperatorError =>
    new OperatorError(`cannot listen on ${address}: ${cause}`, hint);
  if (code === "EADDRINUSE") {
    return failure("the port is in use", "Stop the other program, or choose another port.");
  }
  if (code === "EACCES") return failure("permission denied", "Choose a port above 1023.");
  return failure(message, "Check that the address is one of this machine's.");
}

async function stop(server: Server<SocketData>, gateway: Gateway): Promise<void> {
  const drained = server.stop();
  gateway.stop();
  const grace = Promise.withResolvers<void>();
  const timer = setTimeout(grace.resolve, STOP_GRACE_MS);
  await Promise.race([drained, grace.promise]);
  clearTimeout(timer);
  await server.stop(true);
}
