import { vshardOf } from "../../net/ids.ts";
import { DamageError } from "../../storage/disk.ts";
import { HeldTrims } from "../rooms/held-trims.ts";
import { payloadAt } from "../rooms/items.ts";
import type { RoomMachine } from "../rooms/machine.ts";
import { sweep } from "../rooms/retention.ts";
import { tidy } from "../rooms/tidy.ts";
import { HOLD_MS } from "../vsr/outbox.ts";

const STEPS_PER_TICK = 32;
/** A tick stops finding chores at this size, so that they fit an entry beside a full batch. */
const CHORES_BYTES = 512;
const EXPIRY_REST_MS = 1000;
const TIDY_REST_MAX_MS = 60_000;
/** The rest after a pass, as a multiple of its length, so that many rooms cost little CPU. */
const REST_FACTOR = 4;

type Steps = Generator<Uint8Array | undefined>;

/** Where a pass puts what it finds. It waits while there is no room. */
interface Found {
  hasRoom(): boolean;
  add(item: Uint8Array): void;
}

/** Passes over a group's rooms, with a rest after each. */
class Rounds {
  readonly #restMs: number;
  readonly #begin: () => Steps;
  #pass: { steps: Steps; startedAtMs: number } | undefined;
  #dueAtMs = 0;

  constructor(restMs: number, begin: () => Steps) {
    this.#restMs = restMs;
    this.#begin = begin;
  }

  /** Forgets the pass under way, and makes the next one due. */
  restart(): void {
    this.#pass = undefined;
    this.#dueAtMs = 0;
  }

  step(nowMs: number, found: Found): void {
    if (nowMs < this.#dueAtMs) return;
    this.#pass ??= { steps: this.#begin(), startedAtMs: nowMs };
    if (!advance(this.#pass.steps, found)) return;
    this.#dueAtMs = nowMs + Math.max(this.#restMs, REST_FACTOR * (nowMs - this.#pass.startedAtMs));
    this.#pass = undefined;
  }
}

/** Gives true when the pass is over. One that meets damage ends; the next finds it mended. */
function advance(steps: Steps, found: Found): boolean {
  try {
    for (let count = 0; count < STEPS_PER_TICK && found.hasRoom(); count++) {
      const { done, value } = steps.next();
      if (done) return true;
      if (value) found.add(value);
    }
    return false;
  } catch (error) {
    if (error instanceof DamageError) return true;
    throw error;
  }
}

/** Paces the primary's search for expired events and unused blobs, and its asking for purges. */
export class Sweeper {
  readonly #machine: RoomMachine;
  readonly #nowUs: () => number;
  readonly #expiry: Rounds;
  readonly #tidying: Rounds;
  readonly #held = new HeldTrims();
  /** When each vShard that came from another group was first seen in its epoch. */
  readonly #arrivals = new Map<number, { epoch: number; atMs: number }>();
  #policyOp = 0;
  #holdingsVersion = 0;

  constructor(machine: RoomMachine, nowUs: () => number) {
    this.#machine = machine;
    this.#nowUs = nowUs;
    this.#expiry = new Rounds(EXPIRY_REST_MS, () =>
      sweep(machine.store, machine.ledger.retention, nowUs()),
    );
    this.#tidying = new Rounds(Math.min(TIDY_REST_MAX_MS, machine.eraseWithinMs / 4), () =>
      tidy(machine.store, nowUs()),
    );
  }

  tick(nowMs: number, isLeading: boolean): void {
    const machine = this.#machine;
    const { policyOp, chores } = machine;
    // What was found under an older policy must not be logged after a newer one.
    if (!isLeading || policyOp !== this.#policyOp) {
      this.#expiry.restart();
      this.#held.clear();
    }
    this.#policyOp = policyOp;
    if (!isLeading) {
      this.#tidying.restart();
      return;
    }
    const { holdings } = machine.store;
    if (holdings.version !== this.#holdingsVersion) this.#held.keepOnly((at) => holdings.owns(at));
    this.#holdingsVersion = holdings.version;
    machine.checkPurge(this.#nowUs());
    if (machine.isMirror || policyOp > machine.appliedOp || chores.length > 0) return;

    const { retention, hasRoomRetention } = machine.ledger;
    const hasPolicy = hasRoomRetention || retention.maxAgeSeconds > 0 || retention.maxCount > 0;
    const held = this.#held;
    if (hasPolicy) {
      this.#expiry.step(nowMs, {
        hasRoom: () => !held.isFull,
        add: (trim) =>
          this.#hasSettled(vshardOf(trim, payloadAt(0)), nowMs) && held.add(trim, nowMs),
      });
    }
    // Trims get all but a little of the room, so that a long queue of them does not starve tidying.
    chores.push(...held.takeDue(nowMs, CHORES_BYTES - 1));
    this.#tidying.step(nowMs, {
      hasRoom: () => chores.reduce((sum, { length }) => sum + length, 0) < CHORES_BYTES,
      add: (chore) => chores.push(chore),
    });
  }

  /** A write that has followed a vShard here is held, and resent, for a second `HOLD_MS`. */
  #hasSettled(vshard: number, nowMs: number): boolean {
    const { epoch } = this.#machine.store.holdings.committed(vshard);
    if (epoch === 0) return true;
    const arrival = this.#arrivals.get(vshard);
    if (arrival?.epoch === epoch) return nowMs - arrival.atMs >= HOLD_MS;
    this.#arrivals.set(vshard, { epoch, atMs: nowMs });
    return false;
  }
}
