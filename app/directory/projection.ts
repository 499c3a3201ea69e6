// Turns the logs' events into the table's rows, and tells listeners of what changes.
import { HybridClock, isTooFarAhead } from "../../net/hlc.ts";
import { bodyOf, isErased, timestampUsOf } from "../../net/message.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import { Listeners } from "../cluster/listeners.ts";
import { decodeRecord, type Key, type Kind, type LogName } from "./kind.ts";
import { type Position, Table } from "./table.ts";

export class Projection {
  readonly table = new Table();
  /** It has observed every record applied. */
  readonly clock = new HybridClock();
  /** The time of each log's newest applied event. */
  readonly timesMs: Record<LogName, number> = { main: 0, progress: 0 };
  /** Rises with each change to a hot kind. */
  version = 0;

  readonly #listeners = new Map<Kind<unknown>, Listeners<[Key, unknown]>>();

  listen<State>(
    kind: Kind<State>,
    listener: (key: Key, state: State | undefined) => void,
  ): () => void {
    const listeners = this.#listeners.getOrInsertComputed(kind, () => new Listeners());
    return listeners.add(listener as (key: Key, state: unknown) => void);
  }

  apply(log: LogName, events: readonly RoomEvent[]): void {
    this.table.batch(() => {
      for (const event of events) this.#applyEvent(log, event);
    });
  }

  /** Gives whether the record has changed. */
  merge<State>(kind: Kind<State>, key: Key, state: State, at: Position): boolean {
    this.clock.observe(kind.clockOf?.(state) ?? 0n);
    const merged = this.table.merge(kind, key, state, at);
    if (merged !== undefined) this.#tell(kind, key, merged);
    return merged !== undefined;
  }

  /** Puts `row`, or nothing, in the place of a record, with no merge. */
  replace<State>(
    kind: Kind<State>,
    key: Key,
    row: { state: State; at: Position } | undefined,
  ): void {
    this.table.remove(kind, key);
    if (row) this.merge(kind, key, row.state, row.at);
    else this.#tell(kind, key, undefined);
  }

  dropBefore(log: LogName, first: number): void {
    for (const [kind, key] of this.table.dropBefore(log, first)) this.#tell(kind, key, undefined);
  }

  #applyEvent(log: LogName, { roomOp, message }: RoomEvent): void {
    const at = { log, op: roomOp, timeMs: Math.floor(timestampUsOf(message) / 1000) };
    this.timesMs[log] = at.timeMs;
    // A restore erases the records that were about the old cluster.
    if (isErased(message)) return;
    const record = decodeRecord(bodyOf(message));
    if (!record) {
      this.table.keepOpaque(bodyOf(message), at);
      return;
    }
    const { kind, key, state } = record;
    const hlc = kind.clockOf?.(state) ?? 0n;
    // Judged by the primary's time in the event, so that every node refuses the same records.
    if (!isTooFarAhead(hlc, at.timeMs)) this.merge(kind, key, state, at);
  }

  #tell(kind: Kind<unknown>, key: Key, state: unknown): void {
    if (kind.isHot) this.version++;
    this.#listeners.get(kind)?.emit(key, state);
  }
}
