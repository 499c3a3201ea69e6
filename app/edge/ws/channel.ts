import type { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import type { EventBatch } from "../feed/event-batch.ts";
import { type Opening, type Range, type Reader, Subscription } from "../feed/subscription.ts";
import { PRESENT_NAMES_MAX } from "../live-json.ts";
import { refusalFor } from "../refusal.ts";
import type { Services } from "../services.ts";
import type { Codec, Ref } from "./codec.ts";
import type { HistoryTurns } from "./history-turns.ts";
import { LiveTap } from "./live-tap.ts";
import type { Outbox } from "./outbox.ts";

/** What a connection's channels share. */
export interface Line {
  readonly services: Services;
  readonly codec: Codec;
  readonly outbox: Outbox;
  readonly turns: HistoryTurns;
  readonly user: string;
}

/** One reason to read a room. */
export interface Interest {
  readonly ref: Ref;
  readonly isLive: boolean;
}

/** One room on one connection. It has one cursor, be it subscribed to, followed or both. */
export class Channel implements Reader {
  room: Room;
  subscribed: Interest | undefined;
  followed: Interest | undefined;

  readonly #line: Line;
  readonly #onEnd: () => void;
  #subscription: Subscription | undefined;
  #tap: LiveTap | undefined;
  #owesJoined = false;

  /** `onEnd` is called if it ends by itself or through `fail`. */
  constructor(line: Line, room: Room, onEnd: () => void) {
    this.#line = line;
    this.room = room;
    this.#onEnd = onEnd;
  }

  /** Starts afresh, by default from where it was. Resolves once the client has its answer. */
  subscribe(interest: Interest, room: Room, range: Range): Promise<void> {
    this.subscribed = interest;
    if (room.name !== this.room.name) this.#closeTap();
    this.room = room;
    return this.#open({ ...range, after: range.after ?? this.#subscription?.place?.after });
  }

  /** A room that is open already keeps its cursor. Resolves once the client has heard `joined`. */
  async follow(interest: Interest, range: Range): Promise<void> {
    this.followed = interest;
    this.#owesJoined = true;
    if (!this.#subscription) return await this.#open(range);
    const { place } = this.#subscription;
    if (place) this.#join(place);
    this.retap();
  }

  /** Brings presence and live updates in line with the interests as they now stand. */
  retap(): void {
    const { services, outbox, user } = this.#line;
    if (!this.#subscription?.place) return;
    if (this.subscribed?.isLive || this.followed?.isLive) {
      this.#tap ??= new LiveTap(services.live, outbox, this.room);
      this.#tap.seat(this.subscribed?.isLive ? user : undefined);
    } else this.#closeTap();
  }

  fail(failure: ChatError): void {
    this.#subscription?.fail(failure);
  }

  cancel(): void {
    this.#subscription?.cancel();
    this.#closeTap();
  }

  isCongested(): boolean {
    return this.#line.outbox.isCongested;
  }

  whenReady(read: () => Promise<void>): void {
    this.#line.turns.add(read);
  }

  onOpen(opening: Opening): void {
    const { services, codec, outbox } = this.#line;
    const { room, subscribed } = this;
    this.retap();
    this.#join(opening);
    if (!subscribed) return;
    const state = subscribed.isLive && {
      presence: services.live.presentIn(room, PRESENT_NAMES_MAX),
      typing: services.live.typingIn(room),
    };
    outbox.push(codec.opened(subscribed.ref, room, opening, state || undefined));
  }

  onBacklog(batch: EventBatch, hasMore: boolean): void {
    this.#line.outbox.push(this.#line.codec.backlog(this.room, batch.events, hasMore));
  }

  onEvents(batch: EventBatch): void {
    const { piece, sizeBytes } = batch.encoded(this.#line.codec, this.room);
    this.#line.outbox.push(piece, sizeBytes);
  }

  onEnd(failure?: unknown): void {
    const { services, codec, outbox } = this.#line;
    if (failure) {
      const refusal = refusalFor(failure, services);
      for (const interest of [this.subscribed, this.followed]) {
        if (interest) outbox.push(codec.error(interest.ref, refusal, { room: this.room.name }));
      }
    }
    this.#closeTap();
    this.#onEnd();
  }

  #open(range: Range): Promise<void> {
    this.#subscription?.cancel();
    this.#subscription = new Subscription(this.#line.services, this.room, this);
    return this.#subscription.open(range);
  }

  #join({ head, first, after }: Omit<Opening, "backlogEnd">): void {
    if (!this.#owesJoined || !this.followed) return;
    this.#owesJoined = false;
    const room = this.room.name;
    this.#line.outbox.push(JSON.stringify({ type: "joined", room, head, first, after }));
  }

  #closeTap(): void {
    this.#tap?.close();
    this.#tap = undefined;
  }
}
