// A node's address, written `NAME=HOST[:PORT]` on the command line and in the settings alike.
import { isIP, isIPv6 } from "node:net";
import { OperatorError } from "../../net/errors.ts";

export const DEFAULT_PORT = 7400;
/** The peer port, one higher, must be a port too. */
export const PORT_MAX = 65_534;

// A name is also a folder's name and a label in a certificate.
const NODE_NAME = /^[a-z0-9][a-z0-9._-]{0,62}$/i;
const HOST_NAME = /^(?=.{1,253}$)\w[\w-]*(?:\.\w[\w-]*)*\.?$/;
const HOST_AND_PORT = /^(?:\[([^\]]*)\]|([^:]*))(?::([^:]*))?$/;

export interface NodeAddress {
  readonly name: string;
  /** A host name or an IP address, without brackets. */
  readonly host: string;
  /** The client port. */
  readonly port: number;
}

export function peerPortOf(clientPort: number): number {
  return clientPort + 1;
}

export function isHost(host: string): boolean {
  return isIP(host) !== 0 || (HOST_NAME.test(host) && !/^[\d.]+$/.test(host));
}

export function isLoopback(host: string): boolean {
  return /^(?:localhost|::1|127\.\d+\.\d+\.\d+)$/i.test(host);
}

/** `host:port` as a URL spells it. */
export function hostAndPort(host: string, port: number): string {
  return isIPv6(host) ? `[${host}]:${port}` : `${host}:${port}`;
}

export function formatAddress({ name, host, port }: NodeAddress): string {
  return `${name}=${hostAndPort(host, port)}`;
}

/** Parses `NAME=HOST[:PORT]`, or throws an `OperatorError`. */
export function parseAddress(text: string): NodeAddress {
  const refuse = (cause: string): OperatorError =>
    new OperatorError(
      `${JSON.stringify(text)} ${cause}`,
      "Write NAME=HOST[:PORT], such as a=10.0.0.1, b=chat.example.com:7400 or c=[::1]:7410.",
    );
  const [, name, place] = /^\s*([^=]*?)\s*=\s*(.*?)\s*$/s.exec(text) ?? [];
  if (name === undefined || place === undefined) throw refuse("is not NAME=HOST[:PORT]");
  if (!NODE_NAME.test(name)) {
    throw refuse("needs a name of 1 to 63 letters, digits, . _ or -, led by a letter or digit");
  }
  const [, bracketed, plain, portText] = isIPv6(place)
    ? [place, place]
    : (HOST_AND_PORT.exec(place) ?? []);
  const host = bracketed ?? plain ?? "";
  if (!isHost(host) || place.includes("/")) throw refuse("has no valid host name or IP address");
  if (host === "0.0.0.0" || host === "::") {
    throw refuse("needs an address that others can reach the node at, not a wildcard");
  }
  const port = portText === undefined ? DEFAULT_PORT : Number(portText);
  if (!/^\d*$/.test(portText ?? "") || port < 1 || port > PORT_MAX) {
    throw refuse(`needs a port from 1 to ${PORT_MAX}`);
  }
  return { name, host, port };
}

function isSameHost(a: string, b: string): boolean {
  const [first, second] = [a.toLowerCase(), b.toLowerCase()];
  if (first === second) return true;
  return isLoopback(first) && isLoopback(second) && [first, second].includes("localhost");
}

/** Throws an `OperatorError` if two nodes share a name or a port. */
export function checkDistinct(addresses: readonly NodeAddress[]): void {
  for (const [index, a] of addresses.entries()) {
    for (const b of addresses.slice(index + 1)) {
      // Names that differ only in case would share a folder on macOS.
      if (a.name.toLowerCase() === b.name.toLowerCase()) {
        throw new OperatorError(`two nodes are named ${b.name}`, "Give each node its own name.");
      }
      if (isSameHost(a.host, b.host) && Math.abs(a.port - b.port) <= 1) {
        const clash = hostAndPort(a.host, Math.max(a.port, b.port));
        throw new OperatorError(
          `nodes ${a.name} and ${b.name} would both use ${clash}`,
          "A node takes PORT for clients and PORT + 1 for peers: try 7400, 7410 and 7420.",
        );
      }
    }
  }
}
