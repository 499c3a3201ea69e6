import { ChatError, ERROR_STATUS, type ErrorCode } from "../../net/errors.ts";
import type { Receipt } from "./chat.ts";

/** Under load, one send in this many is timed. */
const SAMPLE_EVERY = 32;

export type SendOutcome = "stored" | "repeat" | ErrorCode;

function zeroForEachCode(): Record<ErrorCode, number> {
  const zeros = Object.keys(ERROR_STATUS).map((code) => [code, 0]);
  return Object.fromEntries(zeros);
}

/** What a node's clients are doing, as plain numbers that cost a send next to nothing. */
export class Counters {
  /** Open WebSockets. */
  connections = 0;
  /** Open streams of server-sent events. */
  streams = 0;
  /** Rooms being read, summed over connections and streams. */
  subscriptions = 0;
  sendsInFlight = 0;
  /** Since the start. A send that is malformed is only among `refusals`. */
  readonly sends: Record<SendOutcome, number> = { stored: 0, repeat: 0, ...zeroForEachCode() };
  /** Every error that a client has been given, in any protocol. */
  readonly refusals = zeroForEachCode();

  readonly #onCommit: ((latencyMs: number) => void) | undefined;
  #begun = 0;

  /** `onCommit` hears how long a sample of the acknowledged sends took. */
  constructor(onCommit?: (latencyMs: number) => void) {
    this.#onCommit = onCommit;
  }

  /** Gives what `endSend` needs: the time, or 0 if this send is not sampled. */
  beginSend(): number {
    const isSampled = this.sendsInFlight++ === 0 || ++this.#begun % SAMPLE_EVERY === 0;
    return isSampled && this.#onCommit ? performance.now() : 0;
  }

  endSend(outcome: Receipt | ChatError, beganAtMs: number): void {
    this.sendsInFlight--;
    if (outcome instanceof ChatError) {
      this.sends[outcome.code]++;
      return;
    }
    if (outcome.isRepeat) this.sends.repeat++;
    else this.sends.stored++;
    if (beganAtMs > 0) this.#onCommit?.(performance.now() - beganAtMs);
  }
}
