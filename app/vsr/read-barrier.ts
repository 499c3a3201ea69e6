import { Command, type Frame } from "../../net/frame.ts";
import { ReadIndex, RequestReadIndex } from "./messages.ts";
import { type ClientEffects, HOLD_MS, WAITING_MAX } from "./outbox.ts";
import { type GroupConfig, primaryOf } from "./ports.ts";

const RESEND_MS = 250;

interface Reader {
  readonly sinceMs: number;
  /** Given a log op that covers every write acknowledged before the read began, if one was found. */
  done(logOp: number | undefined): void;
}

/** Asks the primary how far a read must see. One question serves all the reads begun before it. */
export class ReadBarrier {
  readonly #config: GroupConfig;
  readonly #effects: ClientEffects;
  #view: number | undefined;
  #nonce: number;
  #asked: Reader[] = [];
  #waiting: Reader[] = [];
  #nowMs = 0;
  #askedAtMs = 0;
  #patienceMs = RESEND_MS;

  constructor(config: GroupConfig, effects: ClientEffects) {
    this.#config = config;
    this.#effects = effects;
    this.#nonce = effects.randomU32() * 2 ** 20;
  }

  request(done: Reader["done"]): void {
    if (this.#waiting.length >= WAITING_MAX) done(undefined);
    else this.#waiting.push({ sinceMs: this.#nowMs, done });
    this.#effects.wake();
  }

  follow(view: number): void {
    if (this.#view !== undefined && view <= this.#view) return;
    this.#view = view;
    this.#askAgain();
  }

  onReadIndex(frame: Frame): void {
    const { nonce, commit } = ReadIndex.decode(frame.body);
    if (nonce !== this.#nonce) return;
    this.#patienceMs = RESEND_MS;
    this.#effects.wake();
    for (const { done } of this.#asked.splice(0)) done(commit);
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    if (this.#asked.length > 0 && this.#nowMs - this.#askedAtMs >= this.#patienceMs) {
      // Asking again voids the old question, so a slow link needs longer each time.
      this.#patienceMs = Math.min(2 * this.#patienceMs, HOLD_MS / 4);
      this.#askAgain();
    }
    if (this.#asked.length === 0 && this.#waiting.length === 0) return;
    for (const readers of [this.#asked, this.#waiting]) {
      const kept = readers.findIndex(({ sinceMs }) => this.#nowMs - sinceMs < HOLD_MS);
      for (const { done } of readers.splice(0, kept === -1 ? readers.length : kept))
        done(undefined);
    }
  }

  /** `votingView` is the view of this node's own replica, if it has one that votes. */
  flush(votingView: number | undefined): void {
    const view = this.#view;
    if (view === undefined || this.#asked.length > 0 || this.#waiting.length === 0) return;
    this.#asked = this.#waiting.splice(0);
    this.#askedAtMs = this.#nowMs;
    const body = RequestReadIndex.encode({ nonce: ++this.#nonce, isWitness: votingView === view });
    const { group } = this.#config;
    const packet = { command: Command.requestReadIndex, group, view, op: 0, commit: 0, body };
    this.#effects.send(primaryOf(this.#config, view), packet);
  }

  #askAgain(): void {
    this.#waiting = [...this.#asked.splice(0), ...this.#waiting];
    this.#effects.wake();
  }
}
