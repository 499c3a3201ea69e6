import { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import { type Caller, mayUse, roomRefusal } from "../auth/access.ts";
import { type Range, Subscription } from "../feed/subscription.ts";
import { refusalFor } from "../refusal.ts";
import type { Services } from "../services.ts";
import type { Codec, Ref } from "./codec.ts";
import type { Outbox } from "./outbox.ts";

/** With this much unsent, a connection gets no more events until it has read some. */
const CONGESTED_BYTES = 1024 * 1024;
/** History stops short of a full frame, so that even a fast reader waits for the next turn. */
const HISTORY_PAUSE_BYTES = CONGESTED_BYTES / 2;

interface Entry {
  readonly ref: Ref;
  readonly subscription: Subscription;
}

/** The rooms that one connection reads. They take turns at history, a page at a time. */
export class Subscriptions {
  readonly #services: Services;
  readonly #codec: Codec;
  readonly #outbox: Outbox;
  readonly #byRoom = new Map<string, Entry>();
  #history: Subscription | undefined;
  #waitingReads: (() => Promise<void>)[] = [];
  #isReading = false;

  constructor(services: Services, codec: Codec, outbox: Outbox) {
    this.#services = services;
    this.#codec = codec;
    this.#outbox = outbox;
  }

  /**
   * Resolves once the client has its answer; until then the room must not be asked for again.
   * A second subscription to a room replaces the first, and by default goes on from its cursor.
   */
  subscribe(ref: Ref, room: Room, after: number | undefined): Promise<void> {
    const earlier = this.#byRoom.get(room.key)?.subscription;
    const limit = this.#services.settings.limits.subscriptions_per_connection;
    if (!earlier && this.#byRoom.size >= limit) {
      throw new ChatError("too_large", `this connection is at its limit of ${limit} subscriptions`);
    }
    earlier?.cancel();
    const subscription = this.#create(ref, room, () => this.#byRoom.delete(room.key));
    this.#byRoom.set(room.key, { ref, subscription });
    return subscription.open({ after: after ?? earlier?.cursor });
  }

  unsubscribe(room: Room): void {
    this.#byRoom.get(room.key)?.subscription.cancel();
    this.#byRoom.delete(room.key);
  }

  /** Sends a stretch of history, one at a time. Resolves when all of it is on its way. */
  sendHistory(ref: Ref, room: Room, range: Range): Promise<void> {
    return new Promise((resolve) => {
      this.#history = this.#create(ref, room, resolve);
      void this.#history.open(range);
    });
  }

  /** Ends, with an error, each subscription that `caller` may not have. */
  recheck(caller: Caller): void {
    for (const { ref, subscription } of this.#byRoom.values()) {
      if (mayUse(caller, subscription.room)) continue;
      this.unsubscribe(subscription.room);
      this.#outbox.push(this.#codec.error(ref, roomRefusal(subscription.room)));
    }
  }

  clear(): void {
    for (const { subscription } of this.#byRoom.values()) subscription.cancel();
    this.#byRoom.clear();
    this.#history?.cancel();
    this.#waitingReads = [];
  }

  /** Starts the next read of history, if there is room for what it will bring. */
  readOn(): void {
    if (this.#waitingReads.length === 0 || this.#isReading) return;
    if (this.#outbox.unsentBytes >= HISTORY_PAUSE_BYTES) return;
    this.#isReading = true;
    const read = this.#waitingReads.shift();
    // Not at once: a commit that finds a reader behind must not be re-entered by a read.
    void Promise.resolve()
      .then(read)
      .then(() => {
        this.#isReading = false;
        this.readOn();
      });
  }

  #create(ref: Ref, room: Room, onEnd: () => void): Subscription {
    const codec = this.#codec;
    const outbox = this.#outbox;
    return new Subscription(this.#services, room, {
      isCongested: () => outbox.unsentBytes >= CONGESTED_BYTES,
      whenReady: (read) => {
        this.#waitingReads.push(read);
        this.readOn();
      },
      onOpen: (opening) => outbox.push(codec.opened(ref, room, opening)),
      onBacklog: (batch, hasMore) => outbox.push(codec.backlog(room, batch.events, hasMore)),
      onEvents: (batch) => {
        const { piece, sizeBytes } = batch.encoded(codec, room);
        outbox.push(piece, sizeBytes);
      },
      onEnd: (failure) => {
        if (failure) outbox.push(codec.error(ref, refusalFor(failure, this.#services.logger)));
        onEnd();
      },
    });
  }
}
