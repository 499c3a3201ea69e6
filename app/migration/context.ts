import type { Cluster } from "../cluster/cluster.ts";
import type { Host } from "../group/host.ts";
import type { Groups } from "../routing/groups.ts";
import type { Steps, Wait } from "./steps.ts";

export interface MigrationSettings {
  /** The pace of all of one node's base copies together. */
  readonly copyBytesPerSecond: number;
  /** How long a ghost, and the old copy with it, stays once its route is recorded. */
  readonly ghostMs: number;
  /** How long a move may keep failing before it is given up, unless it is fenced. */
  readonly giveUpMs: number;
  /** How long a target keeps a partial copy that nothing adds to and no move asks for. */
  readonly abandonMs: number;
  /** How often one primary may hand over, to spread them. 0 turns that off. */
  readonly spreadMs: number;
}

export const DEFAULT_MIGRATION_SETTINGS: MigrationSettings = {
  copyBytesPerSecond: 8 * 1024 * 1024,
  ghostMs: 10_000,
  giveUpMs: 60_000,
  abandonMs: 30_000,
  spreadMs: 30_000,
};

/** Unused pace is kept for this long, so that it adds up to no burst. */
const BURST_MS = 50;
/** After a rest the pace takes this long to rise: code that is not compiled yet is far slower. */
const RAMP_MS = 2000;

/** What the parts of migration on one node share, its clock and its pace among them. */
export class Context {
  nowMs = 0;

  #budgetBytes = 0;
  #spentAtMs = Number.NEGATIVE_INFINITY;
  #busyMs = 0;
  #sleepers: (() => void)[] = [];

  constructor(
    readonly cluster: Cluster,
    readonly groups: Groups,
    readonly host: Pick<Host, "defer" | "note">,
    readonly settings: MigrationSettings,
  ) {}

  readonly nextTick: Wait = (resume) => void this.#sleepers.push(resume);

  /** Lets other work run. */
  readonly breathe: Wait = (resume) => this.host.defer(resume);

  *pace(sizeBytes: number): Steps {
    while (this.#budgetBytes < 0) yield this.nextTick;
    this.#budgetBytes -= sizeBytes;
    this.#spentAtMs = this.nowMs;
  }

  tick(elapsedMs: number): void {
    this.nowMs += elapsedMs;
    const isResting = this.#budgetBytes >= 0 && this.nowMs - this.#spentAtMs > RAMP_MS;
    this.#busyMs = isResting ? 0 : this.#busyMs + elapsedMs;
    const share = Math.min(0.1 + this.#busyMs / RAMP_MS, 1);
    const bytesPerMs = (share * this.settings.copyBytesPerSecond) / 1000;
    this.#budgetBytes = Math.min(this.#budgetBytes + elapsedMs * bytesPerMs, BURST_MS * bytesPerMs);
    if (this.#sleepers.length > 0) for (const resume of this.#sleepers.splice(0)) resume();
  }
}
