import { ChatError } from "../../net/errors.ts";
import { askGroup } from "../cluster/leadership.ts";
import type { RoomGroup } from "../group/room-group.ts";
import type { Order } from "../rooms/writes.ts";
import { HOLD_MS } from "../vsr/outbox.ts";
import type { Context } from "./context.ts";
import { BASE_COPY } from "./protocol.ts";
import { Pending, type Steps } from "./steps.ts";

/** Enough to keep both ends busy. A send to the target waits behind no more than these. */
const WINDOW_CHUNKS = 3;
/** Sends to either group wait behind the window, so it is kept small. */
const CHUNK_MAX_BYTES = 48 * 1024;
const TIMEOUT_MS = 1000;

interface Chunk {
  readonly topic: typeof BASE_COPY;
  readonly items: Uint8Array[];
  answer: Pending<undefined>;
}

/** Writes to the target's log in order, through its failovers. Failure throws a `ChatError`. */
export class Channel {
  topic = BASE_COPY;
  isPaced = true;
  /** The bound on one chunk, and so on one item. */
  readonly chunkBytes: number;

  readonly #context: Context;
  readonly #target: RoomGroup;
  /** Unanswered, oldest first. */
  readonly #chunks: Chunk[] = [];
  #items: Uint8Array[] = [];
  #sizeBytes = 0;

  constructor(context: Context, target: RoomGroup) {
    this.#context = context;
    this.#target = target;
    this.chunkBytes = Math.min(target.config.batchBytes, CHUNK_MAX_BYTES);
  }

  *add({ item }: Order): Steps {
    if (this.#sizeBytes + item.length > this.chunkBytes) yield* this.#flush();
    this.#items.push(item);
    this.#sizeBytes += item.length;
  }

  /** Waits until all that was added has committed. */
  *drain(): Steps {
    if (this.#items.length > 0) yield* this.#flush();
    while (this.#chunks[0]) yield* this.#settle(this.#chunks[0]);
  }

  *#flush(): Steps {
    if (this.isPaced) yield* this.#context.pace(this.#sizeBytes);
    const [oldest] = this.#chunks;
    if (oldest && this.#chunks.length >= WINDOW_CHUNKS) yield* this.#settle(oldest);
    const chunk = { topic: this.topic, items: this.#items };
    this.#chunks.push({ ...chunk, answer: this.#send(chunk) });
    this.#items = [];
    this.#sizeBytes = 0;
    yield this.#context.breathe;
  }

  /** Items may be written twice, so after a failure all that is unanswered simply goes again. */
  *#settle(oldest: Chunk): Steps {
    const context = this.#context;
    for (const sinceMs = context.nowMs; ; ) {
      const error = yield* oldest.answer.outcome();
      if (!(error instanceof ChatError)) break;
      if (error.code === "invalid" || context.nowMs - sinceMs >= HOLD_MS) throw error;
      yield context.nextTick;
      context.host.note(this.#target.config.group, "migration_chunk_resent");
      for (const chunk of this.#chunks) chunk.answer = this.#send(chunk);
    }
    this.#chunks.shift();
  }

  #send({ topic, items }: Omit<Chunk, "answer">): Pending<undefined> {
    const target = this.#target;
    const request = { group: target.config.group, items };
    return new Pending((done) =>
      askGroup(this.#context.cluster, target, topic, request, done, { timeoutMs: TIMEOUT_MS }),
    );
  }
}
