import type { StorageConfig } from "../../app/group/host.ts";
import type { MigrationSettings } from "../../app/migration/context.ts";
import type { SyncSettings } from "../../app/sync/anti-entropy.ts";
import type { LogFields } from "../../net/logger.ts";
import type { Clock } from "./clock.ts";
import type { Random } from "./random.ts";

/** The fixed facts of one simulated cluster. */
export interface Setup {
  readonly nodeCount: number;
  readonly groups: readonly { id: number; members: readonly number[] }[];
  /** The room groups that begin with vShards. With this, rooms are reached through routers. */
  readonly founders?: readonly number[];
  readonly migration?: Partial<MigrationSettings>;
  /** The node that is a mirror. With one, every node runs anti-entropy. */
  readonly mirror?: number;
  readonly sync?: Partial<SyncSettings>;
  readonly pipelineOps: number;
  readonly batchBytes: number;
  readonly acceptsDataLoss: boolean;
  readonly storage: StorageConfig;
  readonly cacheBytes: number;
  readonly isEncrypted: boolean;
  /** Packets travel as sealed frames. Otherwise they travel bare, and can be reordered freely. */
  readonly isFramed: boolean;
  readonly meanDelayMs: number;
  readonly meanSyncMs: number;
}

/** What every part of a run shares. */
export interface Environment {
  readonly setup: Setup;
  readonly clock: Clock;
  readonly random: Random;
  /** Counts a fault or a rare branch, and prints it when the run is traced. */
  note(event: string, fields?: LogFields): void;
}

/** A broken guarantee. */
export class Violation extends Error {
  override readonly name = "Violation";
}

export function check(condition: unknown, describe: () => string): asserts condition {
  if (!condition) throw new Violation(describe());
}
