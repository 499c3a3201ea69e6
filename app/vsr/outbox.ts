// A node's unanswered writes to one group. It sends them to whoever leads, in order, until each is
// answered or has waited too long. The state machine's keys make a second delivery harmless.
import { ChatError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import { REQUESTS_IN_FLIGHT_MAX } from "./intake.ts";
import { Reply, Ticket } from "./messages.ts";
import { type Effects, type GroupConfig, primaryOf } from "./ports.ts";

/** How long a write or a read is held while there is no primary to serve it. */
export const HOLD_MS = 5000;
/** Silence after which a request or its reply is taken to be lost. */
const RESEND_MS = 1000;
const OUTCOME_UNKNOWN = "The outcome is unknown; the same key is safe to send again";
/** Writes, or reads, that may wait for one group. More are refused at once. */
export const WAITING_MAX = 65_536;

/** How writes become a request, and a reply becomes their results. */
export interface WriteCodec<Write, Result> {
  /** No less than what `encode` takes. */
  maxBytes(write: Write): number;
  /** Writes into zeros, and gives the end of what it wrote. */
  encode(write: Write, target: Buffer, at: number): number;
  /** One result per write, or a `DecodeError`. `wasResent` tells a retry from a client's repeat. */
  decode(writes: readonly Pending<Write, Result>[], reply: Uint8Array): (Result | ChatError)[];
}

export interface Pending<Write, Result> {
  readonly write: Write;
  readonly done: (outcome: Result | ChatError) => void;
  readonly lane: object | undefined;
  readonly sinceMs: number;
  readonly sinceWallUs: number;
  wasResent: boolean;
}

export type ClientEffects = Pick<Effects, "send" | "wake" | "randomU32" | "nowUs">;

export class Outbox<Write, Result> {
  readonly #config: GroupConfig;
  readonly #codec: WriteCodec<Write, Result>;
  readonly #effects: ClientEffects;
  readonly #boot: number;
  #view: number | undefined;
  #stream = 0;
  #nextNumber = 0;
  /** Oldest first. All of these come before all of `#waiting`. */
  #requests: { number: number; writes: Pending<Write, Result>[] }[] = [];
  #waiting: Pending<Write, Result>[] = [];
  #nowMs = 0;
  #heardAtMs = 0;

  constructor(config: GroupConfig, codec: WriteCodec<Write, Result>, effects: ClientEffects) {
    this.#config = config;
    this.#codec = codec;
    this.#effects = effects;
    this.#boot = effects.randomU32();
  }

  get isEmpty(): boolean {
    return this.#requests.length === 0 && this.#waiting.length === 0;
  }

  /** When a write waits too long, the later ones of its `lane` fail with it rather than pass it. */
  submit(write: Write, done: (outcome: Result | ChatError) => void, lane?: object): void {
    if (this.#waiting.length >= WAITING_MAX) {
      done(
        new ChatError("unavailable", `the node has ${WAITING_MAX} writes waiting already`, 1000),
      );
      return;
    }
    const [sinceMs, sinceWallUs] = [this.#nowMs, this.#effects.nowUs()];
    const pending = { write, done, lane, sinceMs, sinceWallUs, wasResent: false };
    if (this.#waiting.push(pending) === 1) this.#effects.wake();
  }

  follow(view: number): void {
    if (this.#view !== undefined && view <= this.#view) return;
    this.#view = view;
    this.#restart();
  }

  onLinkUp(node: number): void {
    if (this.#view !== undefined && node === primaryOf(this.#config, this.#view)) this.#restart();
  }

  onReply(frame: Frame): void {
    const { ticket, status } = Reply.decode(frame.body);
    if (ticket.boot !== this.#boot || ticket.stream !== this.#stream) return;
    const index = this.#requests.findIndex(({ number }) => number === ticket.number);
    const request = this.#requests[index];
    if (!request) return;
    this.#heardAtMs = this.#nowMs;

    if (status === "diskFull") {
      const refused = [
        ...this.#requests.splice(index).flatMap(({ writes }) => writes),
        ...this.#waiting,
      ];
      this.#waiting = [];
      this.#restart();
      const error = new ChatError(
        "disk_full",
        "the disk is full; writes resume when there is room",
      );
      // What was sent before may have been stored then, and the primary has not looked.
      const unknown = new ChatError("unavailable", `the disk is full. ${OUTCOME_UNKNOWN}.`, 1000);
      for (const { done, wasResent } of refused) done(wasResent ? unknown : error);
    } else if (index > 0) {
      // Replies come in order, so an earlier one was lost.
      this.#restart();
    } else {
      const results = this.#codec.decode(request.writes, frame.body.subarray(Reply.sizeBytes));
      this.#requests.shift();
      this.#effects.wake();
      for (const [at, result] of results.entries()) request.writes[at]?.done(result);
    }
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    const oldest = this.#requests[0]?.writes[0];
    const isSilent = this.#nowMs - this.#heardAtMs >= RESEND_MS;
    if (oldest && (isSilent || this.#isExpired(oldest))) this.#restart();
    this.#expire();
  }

  /** Time spent frozen counts too: a key is kept for only so long after its event has expired. */
  #isExpired({ sinceMs, sinceWallUs }: Pending<Write, Result>): boolean {
    return Math.max(this.#nowMs - sinceMs, (this.#effects.nowUs() - sinceWallUs) / 1000) >= HOLD_MS;
  }

  #expire(): void {
    if (this.#waiting.length === 0) return;
    const kept = this.#waiting.findIndex((pending) => !this.#isExpired(pending));
    const expired = this.#waiting.splice(0, kept === -1 ? this.#waiting.length : kept);
    if (expired.length === 0) return;
    const lanes = new Set(expired.map(({ lane }) => lane));
    this.#waiting = this.#waiting.filter((pending) => {
      const isBehindExpired = pending.lane !== undefined && lanes.has(pending.lane);
      if (isBehindExpired) expired.push(pending);
      return !isBehindExpired;
    });
    const error = unavailable(this.#config, OUTCOME_UNKNOWN);
    for (const { done } of expired) done(error);
  }

  /** Sends what has arrived since the last call, as few requests as will hold it. */
  flush(): void {
    const view = this.#view;
    if (view === undefined) return;
    if (this.#waiting[0]?.wasResent) this.#expire();
    while (this.#waiting.length > 0 && this.#requests.length < REQUESTS_IN_FLIGHT_MAX) {
      let count = 0;
      let sizeBytes = 0;
      for (const { write } of this.#waiting) {
        const maxBytes = this.#codec.maxBytes(write);
        if (count > 0 && sizeBytes + maxBytes > this.#config.batchBytes) break;
        sizeBytes += maxBytes;
        count++;
      }
      this.#send(view, this.#waiting.splice(0, count), sizeBytes);
    }
  }

  #send(view: number, writes: Pending<Write, Result>[], maxBytes: number): void {
    const number = this.#nextNumber++;
    const bytes = Buffer.alloc(Ticket.sizeBytes + maxBytes);
    Ticket.write(bytes, 0, { boot: this.#boot, stream: this.#stream, number });
    let end = Ticket.sizeBytes;
    for (const { write } of writes) end = this.#codec.encode(write, bytes, end);

    if (this.#requests.push({ number, writes }) === 1) this.#heardAtMs = this.#nowMs;
    const { group } = this.#config;
    const packet = {
      command: Command.request,
      group,
      view,
      op: 0,
      commit: 0,
      body: bytes.subarray(0, end),
    };
    this.#effects.send(primaryOf(this.#config, view), packet);
  }

  /** Starts a new stream, which repeats all that is unanswered. The primary drops the old one. */
  #restart(): void {
    const unanswered = this.#requests.flatMap(({ writes }) => writes);
    for (const pending of unanswered) pending.wasResent = true;
    this.#waiting = [...unanswered, ...this.#waiting];
    this.#requests = [];
    this.#stream++;
    this.#nextNumber = 0;
    this.#effects.wake();
  }
}

export function unavailable({ group }: GroupConfig, advice: string): ChatError {
  const message = `no majority of group ${group} answered within ${HOLD_MS / 1000} s. ${advice}.`;
  return new ChatError("unavailable", message, 1000);
}
