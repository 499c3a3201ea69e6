// Below the ephemeral range, so that no outgoing connection takes a port while its node is down.
const LOWEST_PORT = 10_000;
const PAIRS = 10_000;

const handedOut = new Set<number>();

function isFree(port: number): boolean {
  try {
    Bun.listen({ hostname: "127.0.0.1", port, socket: { data() {} } }).stop(true);
    return true;
  } catch {
    return false;
  }
}

/** A free client port on loopback, whose peer port is free too. */
export function freePort(): number {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = LOWEST_PORT + 2 * Math.floor(Math.random() * PAIRS);
    if (handedOut.has(port) || !isFree(port) || !isFree(port + 1)) continue;
    handedOut.add(port);
    return port;
  }
  throw new Error("found no free port on 127.0.0.1");
}
