import type { RoomAccess } from "../../app/routing/router.ts";
import type { Room } from "../../net/ids.ts";
import type { LogFields } from "../../net/logger.ts";
import { Clock } from "./clock.ts";
import type { Environment, Setup } from "./environment.ts";
import { Network } from "./network.ts";
import { type NodeListener, type Process, SimNode } from "./node.ts";
import { Random } from "./random.ts";

/** Three nodes on good hardware, with snapshots out of the way. */
export const PLAIN_SETUP: Setup = {
  nodeCount: 3,
  groups: [{ id: 1, members: [1, 2, 3] }],
  pipelineOps: 3,
  batchBytes: 4096,
  acceptsDataLoss: false,
  storage: {
    segmentBytes: 64 * 1024,
    snapshotOps: 10_000,
    snapshotBytes: 1 << 20,
    eraseWithinMs: 60_000,
    archive: { scrubIntervalMs: 60_000 },
  },
  cacheBytes: 1 << 20,
  isEncrypted: false,
  isFramed: false,
  meanDelayMs: 0.3,
  meanSyncMs: 0.5,
};

/** A simulated cluster. Its nodes are numbered from 1, and none runs until it is started. */
export class World implements Environment {
  readonly clock = new Clock();
  readonly nodes: SimNode[];
  readonly network: Network;
  readonly listeners: NodeListener[] = [];
  /** How often each fault struck and each rare branch was reached. */
  readonly counts = new Map<string, number>();
  /** Hears all that `note` does. */
  readonly observers: ((event: string, fields: LogFields | undefined) => void)[] = [];

  constructor(
    readonly setup: Setup = PLAIN_SETUP,
    readonly random = new Random(1),
  ) {
    const network = (): Network => this.network;
    this.nodes = Array.from(
      { length: setup.nodeCount },
      (_, index) => new SimNode(index + 1, this, network, this.listeners),
    );
    this.network = new Network(this, this.nodes);
  }

  readonly note = (event: string, fields?: LogFields): void => {
    this.counts.set(event, (this.counts.get(event) ?? 0) + 1);
    for (const observer of this.observers) observer(event, fields);
  };

  node(id: number): SimNode {
    return this.nodes[id - 1] as SimNode;
  }

  groupIdOf(room: Room): number {
    const groups = this.setup.groups.filter(({ id }) => id !== 0);
    return groups[room.vshard % groups.length]?.id as number;
  }

  groupOf(process: Process, room: Room): RoomAccess {
    const router = process.mirror ?? process.router;
    return router?.of(room) ?? (process.groups.get(this.groupIdOf(room)) as RoomAccess);
  }

  /** The node that leads the highest view of a group, if any does. */
  primary(group: number): SimNode | undefined {
    const viewOf = (node: SimNode): number => node.replica(group)?.replica.view ?? 0;
    return this.nodes
      .filter((node) => node.replica(group)?.replica.role === "primary")
      .sort((a, b) => viewOf(b) - viewOf(a))[0];
  }

  /** Whether every replica is up, takes part, and has applied all of its group's log. */
  get isSettled(): boolean {
    return this.setup.groups.every(({ id, members }) => {
      const leading = this.primary(id)?.replica(id);
      return members.every((member) => {
        const local = this.node(member).replica(id);
        const isNormal = local?.replica.role === "primary" || local?.replica.role === "backup";
        return (
          isNormal &&
          local.replica.view === leading?.replica.view &&
          local.machine.appliedOp === leading.journal.head.op
        );
      });
    });
  }

  /** Runs until `isMet`, which is looked at every simulated millisecond or so. */
  runUntil(isMet: () => boolean, limitMs: number, stepMs = 1): boolean {
    for (
      const endMs = this.clock.nowMs + limitMs;
      this.clock.nowMs < endMs;
      this.clock.run(stepMs)
    ) {
      if (isMet()) return true;
    }
    return isMet();
  }

  /** Prints every event from now on. */
  trace(): void {
    this.observers.push((event, fields) => {
      const details = Object.entries(fields ?? {}).map(([key, value]) => ` ${key}=${value}`);
      console.log(`${this.clock.nowMs.toFixed(2).padStart(10)} ${event}${details.join("")}`);
    });
  }
}
