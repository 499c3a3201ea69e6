import { isIP } from "node:net";

/**
 * Who a request is from: its connection's far end, or behind trusted proxies, the last address in
 * `X-Forwarded-For` that is not one of them. What comes before that is the client's own word.
 */
export function clientAddress(
  request: Request,
  farEnd: string | undefined,
  trustedProxies: readonly string[],
): string | undefined {
  // A listener on both families sees an IPv4 peer in its mapped form.
  const isTrusted = (address: string): boolean =>
    trustedProxies.includes(address.replace(/^::ffff:/, ""));
  if (farEnd === undefined || !isTrusted(farEnd)) return farEnd;
  const hops = request.headers.get("x-forwarded-for")?.split(",") ?? [];
  const client = hops.map((hop) => hop.trim()).findLast((hop) => !isTrusted(hop));
  return client !== undefined && isIP(client) ? client : farEnd;
}
