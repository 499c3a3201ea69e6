import { ChatError } from "../../net/errors.ts";
import type { Receipt, Write } from "../rooms/writes.ts";
import { HOLD_MS } from "../vsr/outbox.ts";

/** Ticks leave out the time for which a node was frozen, and the wall clock can be set back. */
export interface Moment {
  readonly tickMs: number;
  readonly wallMs: number;
}

export function elapsedMs(since: Moment, now: Moment): number {
  return Math.max(now.tickMs - since.tickMs, now.wallMs - since.wallMs);
}

export type WriteDone = (outcome: Receipt | ChatError) => void;

export interface HeldWrite {
  readonly write: Write;
  readonly done: WriteDone;
  readonly lane: object | undefined;
  readonly since: Moment;
}

export interface HeldRead {
  readonly since: Moment;
  retry(): void;
  done(error: ChatError): void;
}

/** One vShard's writes and reads, while it is between two owners. */
export class HeldWork {
  /** Those that the old group has refused. All of these came before all of `#waiting`. */
  #refused: HeldWrite[] = [];
  #waiting: HeldWrite[] = [];
  #reads: HeldRead[] = [];
  /** Lanes that have had a write fail here, while later ones were still with the old group. */
  readonly #failedLanes = new Set<object | undefined>();

  get size(): number {
    return this.#refused.length + this.#waiting.length + this.#reads.length;
  }

  addWrite(write: HeldWrite): void {
    this.#waiting.push(write);
  }

  addRefused(write: HeldWrite): void {
    if (this.#failedLanes.has(write.lane)) write.done(expired());
    else this.#refused.push(write);
  }

  addRead(read: HeldRead): void {
    this.#reads.push(read);
  }

  /** In their order. The old group must have answered all of its own. */
  takeWrites(): HeldWrite[] {
    this.#failedLanes.clear();
    return [...this.#refused.splice(0), ...this.#waiting.splice(0)];
  }

  takeReads(): HeldRead[] {
    return this.#reads.splice(0);
  }

  /** Takes the lane's waiting writes, which must not pass an earlier one that has failed. */
  takeLane(lane: object): HeldWrite[] {
    const taken = this.#waiting.filter((held) => held.lane === lane);
    this.#waiting = this.#waiting.filter((held) => held.lane !== lane);
    return taken;
  }

  /** Fails what has waited too long, and the later writes of its lanes. Gives how many. */
  expire(now: Moment): number {
    const isLate = ({ since }: { since: Moment }): boolean => elapsedMs(since, now) >= HOLD_MS;
    const failed: Pick<HeldRead, "done">[] = this.#reads.filter(isLate);
    const lanes = new Set<object | undefined>();
    const isKept = (held: HeldWrite): boolean => {
      if (!isLate(held) && !lanes.has(held.lane)) return true;
      if (held.lane) lanes.add(held.lane);
      failed.push(held);
      return false;
    };
    this.#reads = this.#reads.filter((read) => !isLate(read));
    this.#refused = this.#refused.filter(isKept);
    for (const lane of lanes) this.#failedLanes.add(lane);
    this.#waiting = this.#waiting.filter(isKept);
    const error = failed.length > 0 && expired();
    if (error) for (const { done } of failed) done(error);
    return failed.length;
  }
}

function expired(): ChatError {
  const cause = `the room is moving to another group, which did not answer within ${HOLD_MS / 1000} s`;
  const advice = "The outcome of a send is unknown; the same key is safe to send again";
  return new ChatError("unavailable", `${cause}. ${advice}.`, 1000);
}
