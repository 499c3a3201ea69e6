// What happens unasked, on its way to the audit log and the metrics.
import type { LogFields } from "../../net/logger.ts";
import type { GroupEvent } from "../group/host.ts";
import type { AuditLog } from "./audit-log.ts";

/** Of one kind, so many are recorded in each window. The rest become one entry with a count. */
const BURST = 5;
const WINDOW_MS = 60_000;

const GROUP_ACTIONS: Partial<Record<GroupEvent, string>> = {
  view_started: "viewChange",
  recovered: "recovered",
  recovery_blocked: "recoveryBlocked",
  snapshot_installed: "caughtUp",
  malformed_frame: "frameRefused",
  snapshot_refused: "snapshotRefused",
  disk_full_refusal: "diskFull",
  snapshot_disk_full: "diskFull",
  migration_given_up: "moveGivenUp",
  sync_fork: "forkFound",
  mirror_piece_refused: "eventsRefused",
  wal_damaged: "damageFound",
  snapshot_damaged: "damageFound",
  snapshot_blocks_repaired: "damageRepaired",
  snapshot_ends_repaired: "damageRepaired",
  snapshot_file_repaired: "damageRepaired",
  snapshot_cover_repaired: "damageRepaired",
};

/** Those that the example alerts watch for. */
export const ALERTED_INCIDENTS = ["damageFound", "peerRefused", "clockSkew"] as const;

interface Window {
  readonly action: string;
  readonly endMs: number;
  count: number;
  latest: LogFields;
}

export class Incidents {
  /** How often each action has happened since the start, recorded or not. */
  readonly totals = new Map<string, number>();

  /** They wait for a tick: damage is found while groups open, before there is an audit log. */
  readonly #due: { action: string; fields: LogFields }[] = [];
  /** By action and group, neither of which an outsider chooses, so it stays small. */
  readonly #windows = new Map<string, Window>();
  #nowMs = 0;

  note(action: string, fields: LogFields = {}): void {
    this.totals.set(action, (this.totals.get(action) ?? 0) + 1);
    const fresh = { action, endMs: this.#nowMs + WINDOW_MS, count: 0, latest: fields };
    const window = this.#windows.getOrInsert(`${action} ${fields.group}`, fresh);
    window.latest = fields;
    if (++window.count <= BURST) this.#due.push({ action, fields });
  }

  noteGroupEvent(group: number, event: GroupEvent, fields?: LogFields): void {
    const action = GROUP_ACTIONS[event];
    // A new cluster "recovers" from nothing, which is no news.
    const isFounding = event === "recovered" && fields?.op === 0;
    if (action && !isFounding) this.note(action, { group, ...fields });
  }

  tick(elapsedMs: number, log: Pick<AuditLog, "record">): void {
    for (const { action, fields } of this.#due.splice(0)) log.record(action, undefined, fields);
    this.#nowMs += elapsedMs;
    for (const [key, { action, endMs, count, latest }] of this.#windows) {
      if (this.#nowMs < endMs) continue;
      this.#windows.delete(key);
      if (count > BURST) log.record(action, undefined, { ...latest, repeats: count - BURST });
    }
  }
}
