import {
  type Ack,
  ClusterSocket,
  errorOf,
  type Refusal,
  type ServerItem,
  type SocketOptions,
} from "./cluster-socket.ts";
import { PATIENCE_MS } from "./failover.ts";
import type { Target } from "./target.ts";

/** The lowest that `limits.frame_bytes` can be set, so that every node takes these frames. */
const FRAME_MAX_BYTES = 16 * 1024;

/** A `send` item as JSON, and the `ref` that it holds. */
export interface PipelinedSend {
  readonly ref: number;
  readonly json: string;
}

export interface PipelineOptions<Send> extends Pick<SocketOptions, "isOrdered"> {
  readonly firstUrlIndex?: number;
  readonly patienceMs?: number | undefined;
  /** Called once for each send. `unavailable` is retried and never comes here. */
  onAnswer(send: Send, answer: Ack | Refusal): void;
  onLost(url: string, cause: string): void;
}

/**
 * Sends without waiting for answers, in arrays. On each new connection it sends all that is
 * unanswered again, in order and with the same keys, so a room's order survives a failover.
 * The caller bounds `size`.
 */
export class SendPipeline<Send extends PipelinedSend> {
  readonly #socket: ClusterSocket;
  readonly #options: PipelineOptions<Send>;
  /** By ref, in the order submitted. */
  readonly #unanswered = new Map<number, Send>();
  #unsent: Send[] = [];
  #waiter: PromiseWithResolvers<void> | undefined;
  #failure: { error: unknown } | undefined;

  constructor(target: Target, options: PipelineOptions<Send>) {
    this.#options = options;
    this.#socket = new ClusterSocket(target, {
      patienceMs: options.patienceMs ?? PATIENCE_MS,
      firstUrlIndex: options.firstUrlIndex,
      isOrdered: options.isOrdered,
      onOpen: () => {
        this.#unsent = [...this.#unanswered.values()];
        this.#flush();
      },
      onItems: (items) => this.#onItems(items),
      onLost: options.onLost,
    });
    this.#socket.ended.catch((error) => {
      this.#failure = { error };
      this.#waiter?.reject(error);
    });
  }

  /** How many sends are unanswered. */
  get size(): number {
    return this.#unanswered.size;
  }

  isUnanswered(ref: number): boolean {
    return this.#unanswered.has(ref);
  }

  /** Queues a send. It leaves with the next call of `exchange`. */
  submit(send: Send): void {
    this.#unanswered.set(send.ref, send);
    this.#unsent.push(send);
  }

  /** Sends what is queued and waits for some answers. Rejects once the socket has given up. */
  exchange(): Promise<void> {
    if (this.#failure) return Promise.reject(this.#failure.error);
    this.#flush();
    this.#waiter = Promise.withResolvers();
    return this.#waiter.promise;
  }

  [Symbol.dispose](): void {
    this.#socket.close();
  }

  #flush(): void {
    let items: string[] = [];
    let frameBytes = 1;
    for (const { json } of this.#unsent) {
      const itemBytes = Buffer.byteLength(json) + 1;
      if (items.length > 0 && frameBytes + itemBytes > FRAME_MAX_BYTES) {
        this.#socket.send(`[${items.join(",")}]`);
        items = [];
        frameBytes = 1;
      }
      items.push(json);
      frameBytes += itemBytes;
    }
    if (items.length > 0) this.#socket.send(`[${items.join(",")}]`);
    this.#unsent = [];
  }

  #onItems(items: ServerItem[]): void {
    for (const item of items) {
      if (item.type !== "ack" && item.type !== "error") continue;
      if (item.type === "error" && item.code === "unavailable") {
        this.#socket.moveOn(item.message);
        break;
      }
      const send = typeof item.ref === "number" ? this.#unanswered.get(item.ref) : undefined;
      if (send === undefined) {
        if (item.type === "error") throw errorOf(item);
        continue;
      }
      this.#unanswered.delete(send.ref);
      this.#socket.progressed();
      this.#options.onAnswer(send, item);
    }
    this.#waiter?.resolve();
  }
}
