import { DamageError } from "../../storage/disk.ts";
import type { History } from "../../storage/snapshot/history.ts";
import type { RoomMachine } from "../rooms/machine.ts";
import { sweep } from "../rooms/retention.ts";

const STEPS_PER_TICK = 32;
const REST_MIN_MS = 1000;
/** The rest after a pass, as a multiple of its length, so that many rooms cost little CPU. */
const REST_FACTOR = 4;

/** Paces the primary's search for expired events, and its asking for purges. */
export class Sweeper {
  readonly #machine: RoomMachine;
  readonly #archive: { readonly history: History };
  readonly #nowUs: () => number;
  #pass: { steps: ReturnType<typeof sweep>; startedAtMs: number; policyOp: number } | undefined;
  #dueAtMs = 0;
  #sweptPolicyOp = 0;

  constructor(machine: RoomMachine, archive: { readonly history: History }, nowUs: () => number) {
    this.#machine = machine;
    this.#archive = archive;
    this.#nowUs = nowUs;
  }

  tick(nowMs: number, isLeading: boolean): void {
    const machine = this.#machine;
    const { policyOp } = machine;
    // What was found under an older policy must not be logged after a newer one.
    if (!isLeading || this.#pass?.policyOp !== policyOp) this.#pass = undefined;
    if (!isLeading) return;
    machine.checkPurge(this.#nowUs());
    if (policyOp > machine.appliedOp || machine.chores.length > 0) return;

    const { retention, hasRoomRetention } = machine.ledger;
    const hasPolicy = hasRoomRetention || retention.maxAgeSeconds > 0 || retention.maxCount > 0;
    if (!this.#pass && hasPolicy && (nowMs >= this.#dueAtMs || policyOp !== this.#sweptPolicyOp)) {
      const steps = sweep(machine.store, this.#archive, retention, this.#nowUs());
      this.#pass = { steps, startedAtMs: nowMs, policyOp };
    }
    if (!this.#pass || !this.#step(this.#pass.steps)) return;
    this.#dueAtMs = nowMs + Math.max(REST_MIN_MS, REST_FACTOR * (nowMs - this.#pass.startedAtMs));
    this.#sweptPolicyOp = policyOp;
    this.#pass = undefined;
  }

  /** Gives true when the pass is over. One that meets damage ends; the next finds it mended. */
  #step(steps: ReturnType<typeof sweep>): boolean {
    try {
      for (let count = 0; count < STEPS_PER_TICK; count++) {
        const { done, value } = steps.next();
        if (done) return true;
        if (value) this.#machine.chores.push(value);
      }
      return false;
    } catch (error) {
      if (error instanceof DamageError) return true;
      throw error;
    }
  }
}
