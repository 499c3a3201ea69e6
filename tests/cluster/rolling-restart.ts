// A restart of every node in turn, under a load whose clients reconnect and resend as real ones do.
import { SendPipeline } from "../../app/cli/client/send-pipeline.ts";
import type { Cluster } from "./cluster.ts";
import { eventually } from "./eventually.ts";
import type { NodeProcess } from "./node-process.ts";

export interface SteadyLoad {
  readonly inFlight: number;
  /** How many sends each client must get through between two steps. */
  readonly sendsBetween: number;
}

/** One client that starts on each node and sends, without rest, to a room of its own. */
export class Senders {
  /** Refusals, and connections lost for any cause but a drain. */
  readonly failures: string[] = [];
  readonly #cluster: Cluster;
  readonly #load: SteadyLoad;
  readonly #clients: { room: string; acks: number; ackedAtMs: number }[];
  readonly #ended: Promise<unknown>;
  readonly #prefix = crypto.randomUUID().slice(0, 8);
  #longestPauseMs = 0;
  #isStopped = false;

  constructor(cluster: Cluster, load: SteadyLoad) {
    this.#cluster = cluster;
    this.#load = load;
    this.#clients = cluster.nodes.map(({ name }) => ({
      room: `${this.#prefix}-${name}`,
      acks: 0,
      ackedAtMs: performance.now(),
    }));
    const runs = this.#clients.map((client, index) => this.#drive(client, index));
    this.#ended = Promise.all(runs).catch((error) => this.failures.push(String(error)));
  }

  /** The longest that any one client waited between two acknowledgements during `step`. */
  async pauseDuring(step: () => Promise<unknown>): Promise<number> {
    await this.#progress();
    this.#longestPauseMs = 0;
    await step();
    await this.#progress();
    return this.#longestPauseMs;
  }

  /** Waits for every answer, and checks that each room holds what was acknowledged, and no more. */
  async stop(node: NodeProcess): Promise<void> {
    this.#isStopped = true;
    await this.#ended;
    for (const { room, acks } of this.#clients) {
      const { head } = (await node.read(room, { limit: 1 })).body;
      if (head !== acks) this.failures.push(`${room} holds ${head} events for ${acks} sends`);
    }
  }

  #progress(): Promise<unknown> {
    const goals = this.#clients.map(({ acks }) => acks + this.#load.sendsBetween);
    return eventually("the clients to get sends through", () => {
      if (this.failures.length > 0) throw new Error(this.failures.join("; "));
      return this.#clients.every(({ acks }, index) => acks >= (goals[index] ?? 0));
    });
  }

  async #drive(
    client: { room: string; acks: number; ackedAtMs: number },
    firstUrlIndex: number,
  ): Promise<void> {
    const { nodes, token } = this.#cluster;
    const target = { urls: nodes.map(({ url }) => url), token: async () => token };
    using pipeline = new SendPipeline(target, {
      firstUrlIndex,
      onAnswer: ({ ref }, answer) => {
        if (answer.type === "error") this.failures.push(answer.message);
        else if (answer.op !== ref) this.failures.push(`send ${ref} became op ${answer.op}`);
        const nowMs = performance.now();
        this.#longestPauseMs = Math.max(this.#longestPauseMs, nowMs - client.ackedAtMs);
        client.ackedAtMs = nowMs;
        client.acks++;
      },
      onLost: (url, cause) => {
        if (!/draining|stopping/.test(cause)) this.failures.push(`${url}: ${cause}`);
      },
    });
    const body = "x".repeat(100);
    for (let ref = 0; ; ) {
      while (!this.#isStopped && pipeline.size < this.#load.inFlight) {
        const send = { type: "send", ref: ++ref, key: ref, room: client.room, body };
        pipeline.submit({ ref, json: JSON.stringify(send) });
      }
      if (pipeline.size === 0) return;
      await pipeline.exchange();
    }
  }
}

/** Has `via` drain `node`, and rejects unless it ends drained. */
export async function drain(node: NodeProcess, via: NodeProcess): Promise<void> {
  const { body } = await via.request<{ status: string }>(`/v1/nodes/${node.name}/drain`, {
    method: "PUT",
  });
  if (body.status !== "drained") throw new Error(`the drain gave ${JSON.stringify(body)}`);
}
