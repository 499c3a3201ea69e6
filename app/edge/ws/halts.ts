import { ChatError, type ErrorCode } from "../../../net/errors.ts";

const ROOMS_MAX = 4096;
/** Refusals after which the client will send the same again. */
const PASSING: ReadonlySet<ErrorCode> = new Set(["unavailable", "disk_full", "rate_limited"]);

/** The rooms of an ordered connection in which a send has failed, so that none may overtake it. */
export class Halts {
  /** By room key. */
  readonly #refusals = new Map<string, ChatError>();

  get isOverfull(): boolean {
    return this.#refusals.size > ROOMS_MAX;
  }

  /** What to refuse a send to this room with, if the room is halted. */
  refusalOf(roomKey: string, isResuming: boolean | undefined): ChatError | undefined {
    if (isResuming) this.#refusals.delete(roomKey);
    return this.#refusals.get(roomKey);
  }

  onFailure(roomKey: string, { code, message, retryAfterMs }: ChatError): void {
    if (!PASSING.has(code) || this.#refusals.has(roomKey)) return;
    const cause = `not tried, because an earlier send to this room failed: ${message}`;
    this.#refusals.set(roomKey, new ChatError(code, cause, retryAfterMs));
  }
}
