// Sends at a fixed rate, whether or not earlier sends have been answered, as many people would.
import { present } from "../net/assert.ts";
import { eventually } from "../tests/cluster/eventually.ts";

const TICK_MS = 2;
const BODY = "x".repeat(100);

export interface Pacing {
  /** Each gets one connection, and an equal part of the sends. */
  readonly urls: readonly string[];
  readonly token: string;
  readonly rooms: readonly string[];
  readonly sendsPerSecond: number;
}

function connect(url: string, token: string): Promise<WebSocket> {
  const socket = new WebSocket(`${url.replace(/^http/, "ws")}/v1/ws`, {
    protocols: ["tigerchat.json.v1"],
    headers: { Authorization: `Bearer ${token}` },
  });
  return new Promise((resolve, reject) => {
    socket.onopen = () => resolve(socket);
    socket.onerror = () => reject(new Error(`cannot connect to ${url}`));
  });
}

export class PacedLoad {
  acknowledged = 0;
  /** Refusals and lost connections. */
  readonly failures: string[] = [];

  readonly #pacing: Pacing;
  readonly #sockets: readonly WebSocket[];
  readonly #sentAtMs = new Map<number, number>();
  readonly #prefix = crypto.randomUUID().slice(0, 8);
  readonly #startedAtMs = performance.now();
  readonly #timer = setInterval(() => this.#sendDue(), TICK_MS);
  #sent = 0;
  #longestWaitMs = 0;

  static async start(pacing: Pacing): Promise<PacedLoad> {
    const sockets = await Promise.all(pacing.urls.map((url) => connect(url, pacing.token)));
    return new PacedLoad(pacing, sockets);
  }

  private constructor(pacing: Pacing, sockets: readonly WebSocket[]) {
    this.#pacing = pacing;
    this.#sockets = sockets;
    for (const socket of sockets) {
      socket.onmessage = ({ data }) => this.#onAnswers(JSON.parse(data));
      socket.onclose = ({ code }) => this.failures.push(`a connection closed with ${code}`);
    }
  }

  /** The longest that a send waited for its answer, of those in flight during `step`. */
  async longestWaitDuring(step: () => Promise<unknown>): Promise<number> {
    this.#longestWaitMs = 0;
    await step();
    await this.#answered();
    return this.#longestWaitMs;
  }

  async stop(): Promise<void> {
    clearInterval(this.#timer);
    await this.#answered();
    for (const socket of this.#sockets) {
      socket.onclose = null;
      socket.close();
    }
  }

  #answered(): Promise<unknown> {
    const sent = this.#sent;
    const oldest = (): number => this.#sentAtMs.keys().next().value ?? sent;
    return eventually("the answers", () => oldest() >= sent || this.failures.length > 0);
  }

  #sendDue(): void {
    const { rooms, sendsPerSecond } = this.#pacing;
    const nowMs = performance.now();
    while (this.#sent < ((nowMs - this.#startedAtMs) * sendsPerSecond) / 1000) {
      const ref = this.#sent++;
      const turn = Math.floor(ref / this.#sockets.length);
      const send = { type: "send", ref, key: `${this.#prefix}-${ref}`, body: BODY };
      const json = JSON.stringify({ ...send, room: rooms[turn % rooms.length] });
      this.#sentAtMs.set(ref, nowMs);
      present(this.#sockets[ref % this.#sockets.length]).send(json);
    }
  }

  #onAnswers(answers: { type: string; ref: number; message?: string }[]): void {
    const nowMs = performance.now();
    for (const { type, ref, message } of answers) {
      const waitMs = nowMs - (this.#sentAtMs.get(ref) ?? nowMs);
      this.#longestWaitMs = Math.max(this.#longestWaitMs, waitMs);
      this.#sentAtMs.delete(ref);
      if (type === "ack") this.acknowledged++;
      else if (type === "error") this.failures.push(message ?? type);
    }
  }
}
