// One reader's place in one room. It holds a cursor and no events, so a reader that falls behind
// costs no memory: whatever it could not take live, it reads from history later.
import { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import type { Chat, Page } from "../chat.ts";
import { BATCH_MAX_EVENTS, EventBatch } from "./event-batch.ts";
import type { Feeds, Follower } from "./feeds.ts";

const RETRY_MS = 100;

/** Which events are wanted. */
export interface Range {
  /** By default, the head. */
  readonly after: number | undefined;
  /** Makes this a reading of history, which ends here or at the head, whichever is first. */
  readonly until?: number;
  /** With no `after`: what commits while the head is being read is wanted too. */
  readonly isFromNow?: boolean;
}

/** Where a subscription starts. Its backlog is the events past `after`, up to `backlogEnd`. */
export interface Opening {
  readonly head: number;
  readonly first: number;
  readonly after: number;
  readonly backlogEnd: number;
}

/** Where a subscription's events go. It gets each once, in order, after `onOpen`. */
export interface Reader {
  /** Whether the reader has all that it can take for now. */
  isCongested(): boolean;
  /** Runs `read`, which never rejects, when the reader can take a page of history. */
  whenReady(read: () => Promise<void>): void;
  onOpen(opening: Opening): void;
  onBacklog(batch: EventBatch, hasMore: boolean): void;
  onEvents(batch: EventBatch): void;
  /** The last call: the range is complete, or `failure` says why not. `cancel` does not cause it. */
  onEnd(failure?: unknown): void;
}

export class Subscription implements Follower {
  readonly room: Room;
  readonly #chat: Chat;
  readonly #feeds: Feeds;
  readonly #reader: Reader;
  #state: "opening" | "open" | "ended" = "opening";
  #isLive = true;
  #cursor = 0;
  #first = 1;
  /** The op before the first that came live while opening. */
  #opAtStart = Number.POSITIVE_INFINITY;
  #backlogEnd = 0;
  /** The newest op that is known to exist. */
  #knownHead = 0;
  #mayHaveSkipped = false;
  #isCatchingUp = false;

  constructor(source: { chat: Chat; feeds: Feeds }, room: Room, reader: Reader) {
    this.room = room;
    this.#chat = source.chat;
    this.#feeds = source.feeds;
    this.#reader = reader;
  }

  /** Where it stands, once open. `after` is the last op that the reader got, or did not want. */
  get place(): Omit<Opening, "backlogEnd"> | undefined {
    if (this.#state !== "open") return undefined;
    return { head: this.#knownHead, first: this.#first, after: this.#cursor };
  }

  /** Resolves once the reader has heard `onOpen` or `onEnd`. */
  async open({ after, until, isFromNow }: Range): Promise<void> {
    this.#isLive = until === undefined;
    try {
      // Following before the head is read leaves no moment in which a commit could go unnoticed.
      if (this.#isLive) this.#feeds.follow(this.room, this);
      const { head, first } = await this.#chat.readFeed(this.room, 0, 0);
      if (this.#state === "ended") return;
      this.#state = "open";
      this.#cursor = Math.max(
        after ?? (isFromNow ? Math.min(head, this.#opAtStart) : head),
        first - 1,
      );
      this.#first = first;
      this.#backlogEnd = Math.min(head, until ?? head);
      this.#knownHead = Math.max(this.#knownHead, head);
      this.#reader.onOpen({ head, first, after: this.#cursor, backlogEnd: this.#backlogEnd });
      this.#catchUp();
    } catch (error) {
      this.#end(error);
    }
  }

  cancel(): void {
    this.#state = "ended";
    this.#feeds.unfollow(this.room, this);
  }

  /** Ends it, and tells the reader why. */
  fail(failure: ChatError): void {
    this.#end(failure);
  }

  onBatch(batch: EventBatch): void {
    if (this.#state === "opening") this.#opAtStart = Math.min(this.#opAtStart, batch.firstOp - 1);
    if (batch.lastOp > this.#knownHead) this.#knownHead = batch.lastOp;
    if (this.#state !== "open" || batch.lastOp <= this.#cursor) return;
    const isNext = batch.firstOp <= this.#cursor + 1 && this.#cursor >= this.#backlogEnd;
    if (isNext && !this.#reader.isCongested()) this.#deliver(batch);
    else this.#catchUp();
  }

  onSkip(): void {
    this.#mayHaveSkipped = true;
    this.#catchUp();
  }

  #catchUp(): void {
    if (this.#state !== "open" || this.#isCatchingUp) return;
    if (!this.#isLive && this.#cursor >= this.#backlogEnd) {
      this.#end();
    } else if (this.#cursor < this.#knownHead || this.#mayHaveSkipped) {
      this.#isCatchingUp = true;
      this.#queueRead();
    }
  }

  #queueRead(): void {
    this.#reader.whenReady(() => this.#readPage().catch((error) => this.#onFailure(error)));
  }

  async #readPage(): Promise<void> {
    if (this.#state !== "open") return;
    const after = this.#cursor;
    const backlog = this.#backlogEnd - after;
    const limit = backlog > 0 ? Math.min(backlog, BATCH_MAX_EVENTS) : BATCH_MAX_EVENTS;
    const wanted = this.#knownHead;
    this.#mayHaveSkipped = false;
    const page = await this.#chat.readFeed(this.room, after, limit);
    if (this.#state !== "open") return;

    this.#accept(page);
    if (this.#cursor === after && after < wanted) {
      // A mirror's copy lags behind the head that the cluster gave.
      this.#retryLater();
      return;
    }
    this.#isCatchingUp = false;
    this.#catchUp();
  }

  #accept({ events, head, first }: Page): void {
    if (first > this.#cursor + 1) {
      const room = JSON.stringify(this.room.name);
      const lost = `events ${this.#cursor + 1} to ${first - 1} of room ${room}`;
      throw new ChatError(
        "not_found",
        `${lost} were dropped before they were read; subscribe again`,
      );
    }
    this.#knownHead = Math.max(this.#knownHead, head);
    const batch = new EventBatch(events);
    if (batch.lastOp > this.#cursor) this.#deliver(batch);
  }

  #deliver(batch: EventBatch): void {
    const unseen = batch.after(this.#cursor);
    this.#cursor = batch.lastOp;
    if (batch.lastOp > this.#backlogEnd) this.#reader.onEvents(unseen);
    else this.#reader.onBacklog(unseen, batch.lastOp < this.#backlogEnd);
  }

  #onFailure(error: unknown): void {
    if (error instanceof ChatError && error.code === "unavailable") this.#retryLater();
    else this.#end(error);
  }

  #retryLater(): void {
    setTimeout(() => this.#state === "open" && this.#queueRead(), RETRY_MS).unref();
  }

  #end(failure?: unknown): void {
    if (this.#state === "ended") return;
    this.cancel();
    this.#reader.onEnd(failure);
  }
}
