// The client port: HTTP and WebSocket on one server.
import type { Server } from "bun";
import { present } from "../../net/assert.ts";
import { OperatorError } from "../../net/errors.ts";
import { clientAddress } from "./client-address.ts";
import type { Counters } from "./counters.ts";
import { HttpApi, pathOf } from "./http/app.ts";
import type { Route } from "./http/route.ts";
import { type Backend, type Services, servicesOver } from "./services.ts";
import type { Turns } from "./turns.ts";
import { Gateway, type SocketData } from "./ws/gateway.ts";

/** Longer than a send may be held through a failover. */
const GRACE_MS = 6000;
const SETTLE_CHECK_MS = 2;
const HTTP_IDLE_SECONDS = 60;

/** Pages that see to their own access. They come before the API, its CORS and any drain. */
export interface Mount {
  /** `path` is still percent-encoded. */
  matches(path: string): boolean;
  fetch(request: Request, address: string | undefined): Response | Promise<Response>;
}

export interface EdgeOptions extends Backend {
  readonly host: string;
  /** 0 picks a free port. */
  readonly port: number;
  /** As PEM. */
  readonly tls?: { readonly cert: string; readonly key: string } | undefined;
  /** More routes of the API. They are checked, audited and documented like its own. */
  readonly routes?: readonly Route[];
  readonly mounts?: readonly Mount[];
}

/** Listens from its construction, which throws an `OperatorError` for what an operator can mend. */
export class Edge {
  readonly port: number;
  readonly counters: Counters;

  readonly #services: Services;
  readonly #api: HttpApi;
  readonly #server: Server<SocketData>;
  #stopped: Promise<void> | undefined;

  constructor(options: EdgeOptions) {
    this.#services = servicesOver(options);
    this.#api = new HttpApi(this.#services, options.routes ?? []);
    this.#server = listen(options, this.#api, new Gateway(this.#services), this.#services.turns);
    this.port = present(this.#server.port);
    this.counters = this.#services.counters;
  }

  get isDraining(): boolean {
    return this.#services.sessions.isDraining;
  }

  /** Calls the HTTP API from within the node, on behalf of `address`. A drain does not stop it. */
  fetch(request: Request, address?: string): Promise<Response> {
    return this.#api.fetch(request, { isInternal: true, address: () => address });
  }

  /**
   * Refuses new work but that of admins' own routes, and sends connections elsewhere. Resolves once
   * what was in flight has been answered, or has had its time.
   */
  async drain(): Promise<void> {
    const { sessions, authority } = this.#services;
    sessions.drain();
    authority.releaseHeld();
    const deadlineMs = performance.now() + GRACE_MS;
    const isBusy = (): boolean => sessions.size > 0 || this.#api.workInFlight > 0;
    while (isBusy() && sessions.isDraining && performance.now() < deadlineMs) {
      await Bun.sleep(SETTLE_CHECK_MS);
    }
  }

  resume(): void {
    if (!this.#stopped) this.#services.sessions.resume();
  }

  /** Drains, and then closes the port. */
  stop(): Promise<void> {
    this.#stopped ??= this.#stop();
    return this.#stopped;
  }

  async #stop(): Promise<void> {
    const grace = Promise.withResolvers<void>();
    const timer = setTimeout(grace.resolve, GRACE_MS);
    await this.drain();
    await Promise.race([this.#server.stop(), grace.promise]);
    clearTimeout(timer);
    await this.#server.stop(true);
    this.#services.sessions.close();
    this.#services.authority.close();
  }
}

function listen(
  options: EdgeOptions,
  api: HttpApi,
  gateway: Gateway,
  turns: Turns,
): Server<SocketData> {
  const { host, port, tls, settings, mounts = [] } = options;
  try {
    return Bun.serve({
      hostname: host,
      port,
      tls,
      http3: tls !== undefined && settings.http.http3,
      reusePort: false,
      development: false,
      idleTimeout: HTTP_IDLE_SECONDS,
      // The routes limit bodies themselves, because Bun's refusal is not JSON.
      maxRequestBodySize: Number.MAX_SAFE_INTEGER,
      async fetch(request, server) {
        const path = pathOf(request);
        if (path === "/v1/ws") return gateway.upgrade(request, server);
        await turns.wait();
        const address = (): string | undefined =>
          clientAddress(request, server.requestIP(request)?.address, settings.http.trusted_proxies);
        const mount = mounts.find((each) => each.matches(path));
        return (
          mount?.fetch(request, address()) ?? api.fetch(request, { isInternal: false, address })
        );
      },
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
