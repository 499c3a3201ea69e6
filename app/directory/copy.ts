// A node's rows as anti-entropy sees them.
import { isTooFarAhead } from "../../net/hlc.ts";
import type { Key, Kind } from "./kind.ts";
import type { Log } from "./log.ts";
import type { Projection } from "./projection.ts";

/** For kinds in the main log that never expire. */
export class Copy {
  readonly #projection: Projection;
  readonly #log: Log;
  readonly #nowMs: () => number;

  constructor(projection: Projection, log: Log, nowMs: () => number) {
    this.#projection = projection;
    this.#log = log;
    this.#nowMs = nowMs;
  }

  /** In order, from after `after`. */
  keys(kind: Kind<unknown>, after: Key | undefined, limit: number): Key[] {
    return this.#projection.table.keys(kind, after, limit);
  }

  /** `op` is the oldest event that the state needs. */
  row<State>(kind: Kind<State>, key: Key): { state: State; op: number } | undefined {
    return this.#projection.table.placed(kind, key);
  }

  /** Merges a voter's row, ahead of the log or in place of what was missed. Nothing is logged. */
  mend<State>(
    kind: Kind<State>,
    key: Key,
    state: State,
    op: number,
  ): "mended" | "unchanged" | "rejected" {
    const timeMs = this.#nowMs();
    if (isTooFarAhead(kind.clockOf?.(state) ?? 0n, timeMs)) return "rejected";
    // The voter lags: the log has since replaced this row.
    if (op < this.#log.first) return "unchanged";
    const isChanged = this.#projection.merge(kind, key, state, { log: "main", op, timeMs });
    return isChanged ? "mended" : "unchanged";
  }

  /** Takes back a row that the cluster never committed, for the one that it has, if any. */
  replace<State>(kind: Kind<State>, key: Key, row: { state: State; op: number } | undefined): void {
    const at = { log: "main", op: row?.op ?? 0, timeMs: this.#nowMs() } as const;
    this.#projection.replace(kind, key, row && { state: row.state, at });
  }
}
