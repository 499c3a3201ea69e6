// Keeps a log within a small multiple of its live records: logs the oldest of them again, then
// trims. A second copy of a record changes nothing, so it may stop, or run twice, at any point.
import { ChatError } from "../../net/errors.ts";
import { kindNamed, type RecordReader } from "./kind.ts";
import type { Log } from "./log.ts";
import { isExpired, type Row, recordOf, type Table } from "./table.ts";

const RECORDS_PER_STEP = 256;
const EVENTS_PER_RECORD = 2;
const REST_MS = 1000;

export interface CompactorOptions {
  readonly log: Log;
  readonly table: Table;
  readonly records: RecordReader;
  /** Superseded events that are not worth a trim. */
  readonly slackEvents: number;
  /** The time of the log's newest applied event. */
  logTimeMs(): number;
}

export class Compactor {
  readonly #options: CompactorOptions;
  #isBusy = false;
  #restMs = 0;

  constructor(options: CompactorOptions) {
    this.#options = options;
  }

  /** Only on the control group's primary, with a trusted copy. */
  tick(elapsedMs: number): void {
    this.#restMs -= elapsedMs;
    if (this.#isBusy || this.#restMs > 0) return;
    const { log, table, slackEvents, logTimeMs } = this.#options;
    const boundEvents = EVENTS_PER_RECORD * table.count(log.name, logTimeMs()) + slackEvents;
    if (log.cursor - log.first + 1 <= boundEvents) this.#restMs = REST_MS;
    else this.#step();
  }

  #step(): void {
    const { log, table } = this.#options;
    const rows = table.oldest(log.name, RECORDS_PER_STEP + 1);
    const untilOp = rows.splice(RECORDS_PER_STEP)[0]?.op ?? log.cursor + 1;
    const live = rows.filter((row) => this.#isLive(row));
    this.#isBusy = true;
    if (live.length === 0) this.#trim(untilOp);

    let unanswered = live.length;
    for (const row of live) {
      log.append(recordOf(row), (outcome) => {
        if (--unanswered > 0) return;
        if (outcome instanceof ChatError) this.#finish(outcome);
        else
          log.reach(outcome.roomOp, (error) => (error ? this.#finish(error) : this.#trim(untilOp)));
      });
    }
  }

  /** The table has the last word: a copy may have failed, or a record may have changed since. */
  #trim(untilOp: number): void {
    const { log, table } = this.#options;
    const needed = table.oldest(log.name, RECORDS_PER_STEP + 1).find((row) => this.#isLive(row));
    log.trim(Math.min(untilOp, needed?.op ?? untilOp), (error) => this.#finish(error));
  }

  #finish(error: ChatError | undefined): void {
    this.#isBusy = false;
    this.#restMs = error ? REST_MS : 0;
  }

  #isLive(row: Row): boolean {
    const { records, logTimeMs } = this.#options;
    if (isExpired(row, logTimeMs())) return false;
    return !kindNamed(row.kind)?.isObsolete?.([row.scope, row.name], records);
  }
}
