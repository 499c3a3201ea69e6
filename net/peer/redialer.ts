import { isIP } from "node:net";

const FIRST_DELAY_MS = 20;
const MAX_DELAY_MS = 1000;

export interface RedialerOptions {
  host: string;
  connect(ip: string): void;
  onUnresolved(cause: string): void;
}

/** Decides when, and at which of its addresses, one peer is dialled next. */
export class Redialer {
  readonly #options: RedialerOptions;
  #attempts = 0;
  /** Set from `schedule` until `connect`, so it also tells a late look-up that it is unwanted. */
  #timer: Timer | undefined;

  constructor(options: RedialerOptions) {
    this.#options = options;
  }

  /** Arranges one dial, unless one is arranged. The very first is immediate. */
  schedule(): void {
    if (this.#timer) return;
    const ceilingMs = Math.min(MAX_DELAY_MS, FIRST_DELAY_MS * 2 ** (this.#attempts - 1));
    const delayMs = this.#attempts === 0 ? 0 : (ceilingMs * (1 + Math.random())) / 2;
    this.#timer = setTimeout(() => void this.#dial(), delayMs);
  }

  cancel(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
  }

  /** Goes back to the shortest delay. */
  reset(): void {
    this.#attempts = 1;
  }

  async #dial(): Promise<void> {
    const timer = this.#timer;
    const found = await resolve(this.#options.host).catch((error: unknown) => String(error));
    if (this.#timer !== timer) return;
    this.#timer = undefined;

    const attempt = this.#attempts++;
    const ip = typeof found === "string" ? undefined : found[attempt % found.length];
    if (ip !== undefined) return this.#options.connect(ip);
    this.#options.onUnresolved(`cannot resolve ${this.#options.host}: ${found}`);
    this.schedule();
  }
}

/**
 * The host's addresses now, IPv4 first. A WebSocket given the name would use Bun's 30-second cache,
 * and the default resolver keeps an answer for its whole TTL: both would miss a peer that has moved.
 */
async function resolve(host: string): Promise<string[]> {
  if (isIP(host)) return [host];
  const records = await Bun.dns.lookup(host, { socketType: "tcp", backend: "system" });
  return records.sort((a, b) => a.family - b.family).map((record) => record.address);
}
