// A subscription as server-sent events.
import { toUtf8 } from "../../../net/bytes.ts";
import { ChatError, type ErrorCode } from "../../../net/errors.ts";
import type { MemberChange } from "../../directory/members.ts";
import type { ConnectionDetails } from "../../live/connections.ts";
import { eventsJson } from "../event-json.ts";
import type { EventBatch, EventFormat } from "../feed/event-batch.ts";
import { type Opening, type Reader, Subscription } from "../feed/subscription.ts";
import { refusalFor } from "../refusal.ts";
import type { Services } from "../services.ts";
import { CloseCode, PING_INTERVAL_MS, Session } from "../sessions.ts";
import type { Call } from "./route.ts";

/** With this much unsent, a stream gets no more events until its client has read some. */
const CONGESTED_BYTES = 256 * 1024;

export const STREAM_HEADERS = {
  "Content-Type": "text/event-stream; charset=utf-8",
  "Cache-Control": "no-store",
  // Or nginx would gather the events before passing them on.
  "X-Accel-Buffering": "no",
};

const ERROR_CODES: Readonly<Record<number, ErrorCode>> = {
  [CloseCode.tokenExpired]: "unauthorized",
  [CloseCode.tokenRevoked]: "unauthorized",
};

const format: EventFormat = {
  events: (room, events) =>
    toUtf8(
      events.map((event) => `id: ${event.roomOp}\ndata: ${eventsJson(room, [event])}\n\n`).join(""),
    ),
};

/** Resolves once the subscription has its place, so that a failure to find it is an HTTP error. */
export async function openEventStream(
  services: Services,
  call: Call,
  after: number | undefined,
): Promise<Response> {
  services.sessions.requireVacancy();
  const stream = new EventStream(services, call, after);
  await stream.open();
  return new Response(stream.body, { headers: STREAM_HEADERS });
}

class EventStream extends Session implements Reader {
  readonly body: ReadableStream<Uint8Array>;

  readonly #services: Services;
  readonly #subscription: Subscription;
  readonly #after: number | undefined;
  #controller: ReadableStreamDefaultController<Uint8Array> | undefined;
  #waitingRead: (() => Promise<void>) | undefined;
  #isOpen = false;
  #failure: unknown;
  #pingedAtMs = Date.now();

  constructor(services: Services, { caller, address, room, request }: Call, after?: number) {
    super(caller, address);
    this.#services = services;
    this.#subscription = new Subscription(services, room, this);
    this.#after = after;
    this.body = new ReadableStream<Uint8Array>(
      {
        start: (controller) => {
          this.#controller = controller;
        },
        pull: () => this.#readOn(),
        cancel: () => this.#release(),
      },
      { highWaterMark: CONGESTED_BYTES, size: (bytes) => bytes?.length ?? 0 },
    );
    services.sessions.add(this);
    services.counters.streams++;
    if (request.signal.aborted) this.#release();
    else request.signal.addEventListener("abort", () => this.#release());
  }

  async open(): Promise<void> {
    if (this.#controller) await this.#subscription.open({ after: this.#after });
    if (!this.#isOpen) throw this.#failure ?? new ChatError("invalid", "the client has left");
  }

  override describe(): ConnectionDetails {
    return { ...super.describe(), protocol: "sse", subscriptions: 1 };
  }

  close(code: number, reason: string): void {
    this.#subscription.fail(new ChatError(ERROR_CODES[code] ?? "unavailable", reason));
  }

  onRoleChange({ roomKey }: MemberChange): void {
    const { room } = this.#subscription;
    const refusal =
      roomKey === room.key && this.#services.authority.refusalToRead(this.caller, room);
    if (refusal) this.#subscription.fail(refusal);
  }

  onTick(nowMs: number): void {
    if (Math.abs(nowMs - this.#pingedAtMs) < PING_INTERVAL_MS) return;
    this.#pingedAtMs = nowMs;
    if (!this.isCongested()) this.#write(": ping\n\n");
  }

  isCongested(): boolean {
    return (this.#controller?.desiredSize ?? 0) <= 0;
  }

  whenReady(read: () => Promise<void>): void {
    this.#waitingRead = read;
    this.#readOn();
  }

  onOpen({ first, after }: Opening): void {
    this.#isOpen = true;
    // An id with no data gives a browser a place to resume from, though no event has come yet.
    this.#write(this.#after === undefined ? `id: ${after}\n\n` : ": open\n\n");
    if (after > (this.#after ?? after))
      this.#write(`event: truncated\ndata: {"first":${first}}\n\n`);
  }

  onBacklog(batch: EventBatch): void {
    this.onEvents(batch);
  }

  onEvents(batch: EventBatch): void {
    this.#write(batch.encoded(format, this.#subscription.room).piece);
  }

  onEnd(failure: unknown): void {
    this.#failure = failure;
    if (this.#isOpen) {
      const { code, message } = refusalFor(failure, this.#services);
      this.#write(`event: closed\ndata: ${JSON.stringify({ code, message })}\n\n`);
    }
    this.#controller?.close();
    this.#release();
  }

  #write(piece: string | Uint8Array): void {
    this.#controller?.enqueue(typeof piece === "string" ? toUtf8(piece) : piece);
  }

  #readOn(): void {
    const read = this.#waitingRead;
    if (!read || this.isCongested()) return;
    this.#waitingRead = undefined;
    // A page a turn, so that a quick reader of a long history does not hold the event loop.
    setImmediate(read);
  }

  #release(): void {
    if (!this.#controller) return;
    this.#controller = undefined;
    this.#subscription.cancel();
    this.#services.sessions.remove(this);
    this.#services.counters.streams--;
  }
}
