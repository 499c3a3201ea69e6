// One face for Bun's two kinds of WebSocket, accepted and dialled, under mutual TLS 1.3.
import { constants } from "node:crypto";
import { isIPv6 } from "node:net";
import type { Server, ServerWebSocket, TLSOptions } from "bun";
import { OperatorError } from "../errors.ts";
import { FRAME_MAX_BYTES } from "../frame.ts";
import { certificateName } from "./certificates.ts";
import type { RefusalReason } from "./refusals.ts";

export const LINK_PATH = "/v1/peer";

export interface PeerTls {
  caPem: string;
  certificatePem: string;
  keyPem: string;
}

export interface PeerSocket {
  /** The other end, for logs. */
  readonly address: string;
  /** False if the bytes were not taken. */
  send(bytes: Uint8Array): boolean;
  ping(payload?: Uint8Array): void;
  /** Bytes that the operating system has not taken yet. */
  queuedBytes(): number;
  terminate(): void;
}

export interface SocketEvents {
  onOpen(): void;
  onMessage(data: Uint8Array | string): void;
  onPing(): void;
  onPong(payload: Uint8Array): void;
  /** `refusal` is set if the socket itself turned the peer away. It may be called again. */
  onClose(cause: string, refusal?: RefusalReason): void;
}

/** Gives a new socket its owner. */
export type Adopt = (socket: PeerSocket) => SocketEvents;

export type Listener = Server<{ events?: SocketEvents }>;

const LISTEN_FAILURES: Record<string, [cause: string, hint: string]> = {
  EADDRINUSE: [
    "the port is in use",
    "Stop the other program, or give this node another peer port in tigerchat.toml.",
  ],
  EACCES: ["permission denied", "Give this node a peer port above 1023 in tigerchat.toml."],
  EADDRNOTAVAIL: [
    "this machine has no such address",
    "Listen on one of its addresses, or on 0.0.0.0.",
  ],
};

/** Trusts the cluster's authority alone, and refuses everything before TLS 1.3. */
export function tlsOptions(tls: PeerTls): TLSOptions {
  return {
    ca: tls.caPem,
    cert: tls.certificatePem,
    key: tls.keyPem,
    rejectUnauthorized: true,
    secureOptions:
      constants.SSL_OP_NO_TLSv1 | constants.SSL_OP_NO_TLSv1_1 | constants.SSL_OP_NO_TLSv1_2,
  };
}

export function formatAddress(host: string, port: number): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

/** Accepts peers' connections, or throws an `OperatorError`. */
export function listen(
  options: { host: string; port: number; tls: PeerTls; maxQueuedBytes: number },
  adopt: Adopt,
): Listener {
  try {
    return Bun.serve<{ events?: SocketEvents }>({
      hostname: options.host,
      port: options.port,
      reusePort: false,
      development: false,
      idleTimeout: 5,
      maxRequestBodySize: 1024,
      tls: { ...tlsOptions(options.tls), requestCert: true },
      fetch(request, server) {
        if (request.url.endsWith(LINK_PATH) && server.upgrade(request, { data: {} })) return;
        return new Response("This port is for links between TigerChat nodes.\n", { status: 404 });
      },
      websocket: {
        maxPayloadLength: FRAME_MAX_BYTES,
        // Links bound their own queues, so only a flood of unread pongs can reach this limit.
        backpressureLimit: options.maxQueuedBytes + FRAME_MAX_BYTES,
        closeOnBackpressureLimit: true,
        open(ws) {
          // Not a Buffer, whose `slice` would surprise a reader by not copying.
          ws.binaryType = "uint8array";
          ws.data.events = adopt(accepted(ws));
          ws.data.events.onOpen();
        },
        message: (ws, data) => ws.data.events?.onMessage(data),
        ping: (ws) => ws.data.events?.onPing(),
        pong: (ws, payload) => ws.data.events?.onPong(payload),
        close(ws, _code, reason) {
          if (!reason.includes("too big")) return ws.data.events?.onClose("the connection closed");
          ws.data.events?.onClose(`a frame is over the limit of ${FRAME_MAX_BYTES} bytes`, "size");
        },
      },
    });
  } catch (error) {
    if (!(error instanceof Error)) throw error;
    const code = "code" in error ? String(error.code) : "";
    const [cause, hint] = LISTEN_FAILURES[code] ?? [error.message];
    const address = formatAddress(options.host, options.port);
    throw new OperatorError(`cannot listen for peers on ${address}: ${cause}`, hint);
  }
}

/** Connects to an IP address, where only the certificate of node `nodeId` will do. */
export function dial(
  target: { nodeId: number; ip: string; port: number; tls: PeerTls },
  adopt: Adopt,
): void {
  const address = formatAddress(target.ip, target.port);
  const ws = new WebSocket(`wss://${address}${LINK_PATH}`, {
    tls: { ...tlsOptions(target.tls), serverName: certificateName(target.nodeId) },
    perMessageDeflate: false,
  });
  ws.binaryType = "arraybuffer";
  const events = adopt({
    address,
    send(bytes) {
      if (ws.readyState !== WebSocket.OPEN) return false;
      ws.send(bytes);
      return true;
    },
    ping: (payload) => (payload ? ws.ping(payload) : ws.ping()),
    queuedBytes: () => ws.bufferedAmount,
    terminate: () => ws.terminate(),
  });
  ws.onopen = () => events.onOpen();
  ws.onmessage = ({ data }) =>
    events.onMessage(typeof data === "string" ? data : new Uint8Array(data));
  ws.addEventListener("ping", () => events.onPing());
  ws.addEventListener("pong", (event) => {
    events.onPong(new Uint8Array((event as MessageEvent).data));
  });
  ws.onerror = ({ message }) => {
    const isTls = /TLS handshake failed.*(cert|issuer|signature|protocol_version)/i.test(message);
    events.onClose(message, isTls ? "certificate" : undefined);
  };
  ws.onclose = () => events.onClose("the connection closed");
}

function accepted(ws: ServerWebSocket<unknown>): PeerSocket {
  return {
    address: ws.remoteAddress,
    send: (bytes) => ws.sendBinary(bytes) !== 0,
    ping: (payload) => ws.ping(payload),
    queuedBytes: () => ws.getBufferedAmount(),
    terminate: () => ws.terminate(),
  };
}
