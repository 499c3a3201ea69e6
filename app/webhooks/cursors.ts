import type { Records } from "../directory/records.ts";
import { CURSOR } from "./endpoint.ts";

const SAVE_MS = 1000;
const UNSAVED_MAX = 10_000;

/** One endpoint's cursors: those in the directory, and the progress that is on its way there. */
export class Cursors {
  readonly #records: Records;
  readonly #endpointId: string;
  readonly #unsaved = new Map<string, number>();
  #saving = 0;
  #restMs = 0;

  constructor(records: Records, endpointId: string) {
    this.#records = records;
    this.#endpointId = endpointId;
  }

  /** Delivery waits while this is so. */
  get isFull(): boolean {
    return this.#unsaved.size >= UNSAVED_MAX;
  }

  get(roomKey: string): number {
    const saved = this.#records.state(CURSOR, [this.#endpointId, roomKey]) ?? 0;
    return Math.max(saved, this.#unsaved.get(roomKey) ?? 0);
  }

  set(roomKey: string, op: number): void {
    this.#unsaved.set(roomKey, op);
  }

  tick(elapsedMs: number): void {
    this.#restMs -= elapsedMs;
    if (this.#restMs <= 0 && this.#saving === 0) this.save();
  }

  /** What fails to be saved is tried again with the next batch. */
  save(): void {
    this.#restMs = SAVE_MS;
    for (const [roomKey, op] of this.#unsaved) {
      this.#saving++;
      this.#records.merge(CURSOR, [this.#endpointId, roomKey], op, (error) => {
        this.#saving--;
        if (!error && this.#unsaved.get(roomKey) === op) this.#unsaved.delete(roomKey);
      });
    }
  }
}
