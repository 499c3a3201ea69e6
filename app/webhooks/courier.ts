// Delivers one group's events to one endpoint, for as long as this node is the group's primary.
// It queues no events: each is read just before it is sent, so what was erased since stays erased.
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import type { Room } from "../../net/ids.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import type { Records } from "../directory/records.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { Moved } from "../rooms/moved.ts";
import { pageQuery } from "../rooms/queries.ts";
import { Backlog, type DueRoom } from "./backlog.ts";
import { Cursors } from "./cursors.ts";
import type { Endpoint, GrownRoom } from "./endpoint.ts";
import type { Post } from "./post.ts";
import { signedHeaders } from "./signature.ts";

export const ROOMS_AT_ONCE = 16;
const RETRY_MIN_MS = 1000;
const RETRY_MAX_MS = 60_000;
/** After this many failures in a row, the endpoint gets one request a second until one succeeds. */
const FAILURES_TO_SLOW = 16;

export const deliverySchema = z.object({
  delivered: z.int(),
  lastSuccessAtMs: z.number().optional(),
  lastError: z.object({ atMs: z.number(), room: z.string(), message: z.string() }).optional(),
  /** Events that are known to be owed. */
  backlog: z.int(),
  /** There may be more. */
  isBacklogPartial: z.boolean(),
});

export type Delivery = z.infer<typeof deliverySchema>;

export interface CourierOptions {
  readonly group: RoomGroup;
  readonly records: Records;
  readonly post: Post;
  readonly timeoutMs: number;
  eventJson(room: Room, event: RoomEvent): string;
  /** Whether new requests may begin. */
  mayDeliver(): boolean;
}

interface Attempt {
  readonly due: DueRoom;
  readonly deadlineMs: number;
  abandon?: () => void;
}

export class Courier {
  readonly #options: CourierOptions;
  readonly #cursors: Cursors;
  readonly #backlog: Backlog;
  /** By room key. One at a time for each room is what keeps its order. */
  readonly #attempts = new Map<string, Attempt>();
  readonly #history: Omit<Delivery, "backlog" | "isBacklogPartial"> = { delivered: 0 };
  #endpoint: Endpoint;
  #failuresInRow = 0;
  #startedAtMs = 0;
  #nowMs = 0;
  #isAwake = false;
  #isStopped = false;

  constructor(endpoint: Endpoint, options: CourierOptions) {
    this.#options = options;
    this.#endpoint = endpoint;
    this.#cursors = new Cursors(options.records, endpoint.id);
    this.#backlog = new Backlog(options.group, this.#cursors);
    this.#backlog.select(endpoint.rooms);
  }

  get delivery(): Delivery {
    const { events, isPartial } = this.#backlog;
    return { ...this.#history, backlog: events, isBacklogPartial: isPartial };
  }

  /** A change may be the mending of a fault, so back-offs start afresh. */
  reconfigure(endpoint: Endpoint): void {
    this.#endpoint = endpoint;
    this.#failuresInRow = 0;
    this.#backlog.select(endpoint.rooms);
  }

  /** The group has gained or lost vShards. The sooner cursors are saved, the less is sent twice. */
  onHandover(): void {
    this.#cursors.save();
    this.#backlog.rescan();
  }

  onGrowth(room: GrownRoom): void {
    this.#backlog.add(room);
    if (this.#failuresInRow < FAILURES_TO_SLOW) this.#wake();
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    for (const attempt of [...this.#attempts.values()]) {
      if (this.#nowMs < attempt.deadlineMs) continue;
      this.#fail(attempt, `no answer within ${this.#options.timeoutMs / 1000} s`);
      attempt.abandon?.();
    }
    this.#cursors.tick(elapsedMs);
    this.#backlog.scanStep();
    this.#startAttempts();
  }

  /** Abandons the requests in flight, and saves the progress made. */
  stop(): void {
    this.#isStopped = true;
    const attempts = [...this.#attempts.values()];
    this.#attempts.clear();
    for (const { abandon } of attempts) abandon?.();
    this.#cursors.save();
  }

  #wake(): void {
    if (this.#isAwake || this.#attempts.size >= ROOMS_AT_ONCE) return;
    this.#isAwake = true;
    this.#options.group.host.defer(() => {
      this.#isAwake = false;
      this.#startAttempts();
    });
  }

  #startAttempts(): void {
    if (this.#isStopped || this.#cursors.isFull || !this.#options.mayDeliver()) return;
    const isSlowed = this.#failuresInRow >= FAILURES_TO_SLOW;
    if (isSlowed && this.#nowMs - this.#startedAtMs < RETRY_MIN_MS) return;

    const free = Math.min(ROOMS_AT_ONCE - this.#attempts.size, isSlowed ? 1 : ROOMS_AT_ONCE);
    const ready = Iterator.from(this.#backlog.rooms())
      .filter(({ room, retryAtMs }) => retryAtMs <= this.#nowMs && !this.#attempts.has(room.key))
      .take(free)
      .toArray();
    for (const due of ready) this.#start(due);
  }

  #start(due: DueRoom): void {
    const { group, timeoutMs } = this.#options;
    const attempt: Attempt = { due, deadlineMs: this.#nowMs + timeoutMs };
    this.#attempts.set(due.room.key, attempt);
    this.#startedAtMs = this.#nowMs;
    // A page starts at the oldest retained event, so those that have expired are skipped.
    const args = { roomId: due.room.id, after: due.cursor, limit: 1 };
    group.readOwned([due.room.vshard], pageQuery, args, "stale", (page) => {
      if (!this.#isCurrent(attempt)) return;
      if (page instanceof Moved) {
        this.#backlog.drop(due);
        this.#end(attempt);
      } else if (page instanceof ChatError) this.#fail(attempt, page.message);
      else if (page.events[0]) this.#post(attempt, page.events[0]);
      else if (page.head <= due.cursor) this.#fail(attempt, "the room's events are not at hand");
      else {
        this.#backlog.advance(due, page.head);
        this.#end(attempt);
      }
    });
  }

  #post(attempt: Attempt, event: RoomEvent): void {
    const { post, eventJson } = this.#options;
    const { url, secret } = this.#endpoint;
    const { due } = attempt;
    const body = eventJson(due.room, event);
    const id = `${due.room.key}_${event.roomOp}`;
    const headers = signedHeaders(secret, id, Math.floor(this.#wallMs() / 1000), body);
    attempt.abandon = post({ url, headers, body }, (failure) => {
      if (!this.#isCurrent(attempt)) return;
      if (failure !== undefined) {
        this.#fail(attempt, failure);
        return;
      }
      this.#failuresInRow = due.failures = 0;
      this.#history.delivered++;
      this.#history.lastSuccessAtMs = this.#wallMs();
      this.#backlog.advance(due, event.roomOp);
      this.#end(attempt);
    });
  }

  #fail(attempt: Attempt, message: string): void {
    const { due } = attempt;
    const jitter = 1 - this.#options.group.host.randomU32() / 2 ** 34;
    due.retryAtMs =
      this.#nowMs + jitter * Math.min(RETRY_MAX_MS, RETRY_MIN_MS * 2 ** due.failures++);
    this.#failuresInRow++;
    this.#history.lastError = { atMs: this.#wallMs(), room: due.room.name, message };
    this.#end(attempt);
  }

  #end({ due }: Attempt): void {
    this.#attempts.delete(due.room.key);
    this.#backlog.endTurn(due);
    this.#wake();
  }

  #isCurrent(attempt: Attempt): boolean {
    return this.#attempts.get(attempt.due.room.key) === attempt;
  }

  #wallMs(): number {
    return Math.floor(this.#options.group.host.nowUs() / 1000);
  }
}
