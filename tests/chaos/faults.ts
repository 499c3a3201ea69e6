// The faults of a chaos run. Each does its harm and gives the function that ends it, or undefined
// if it found nothing to harm.
import { readFileSync, statfsSync, truncateSync } from "node:fs";
import { basename } from "node:path";
import type { Cluster } from "../cluster/cluster.ts";
import {
  type FileKind,
  filesOf,
  fillUp,
  flip,
  recordsOf,
  usedSegmentsOf,
  wipe,
} from "../cluster/damage.ts";
import { outputOf } from "../cluster/executable.ts";
import type { Network } from "../cluster/network.ts";
import type { NodeProcess } from "../cluster/node-process.ts";
import type { Random } from "../sim/random.ts";
import type { Workload } from "./workload.ts";

export interface Stage {
  readonly cluster: Cluster;
  readonly network: Network;
  readonly workload: Workload;
  readonly random: Random;
  /** The nodes whose `data/` is a tmpfs. */
  readonly fillable: readonly NodeProcess[];
  /** The group that this round is aimed at. */
  readonly group: number;
  /** Often that group's primary. */
  readonly victim: NodeProcess;
}

export type Undo = () => unknown;
export type Fault = (stage: Stage) => Promise<Undo | undefined>;

/** The size of a tmpfs that is not being filled. It takes memory only as it is used. */
export const ROOMY = "size=8g";

/** A full disk is only noticed once the segments that were made beforehand are used up. */
const FILL_PATIENCE_MS = 4000;

/** The node is left to mend what was done. */
const nothingToUndo: Undo = () => {};

async function kill(nodes: readonly NodeProcess[]): Promise<Undo> {
  await Promise.all(nodes.map((node) => node.kill()));
  return () => nodes.map((node) => node.start());
}

function anotherThan({ cluster, random, victim }: Stage): NodeProcess {
  return random.pick(cluster.others(victim));
}

/** Faults that leave the disks alone, so that any of them may be laid over any other fault. */
export const OUTAGES: Readonly<Record<string, Fault>> = {
  "kill -9 of one": ({ victim }) => kill([victim]),
  "kill -9 of two": (stage) => kill([stage.victim, anotherThan(stage)]),
  "kill -9 of all": ({ cluster }) => kill(cluster.nodes),

  async SIGSTOP({ victim }) {
    if (!victim.isRunning) return undefined;
    victim.freeze();
    return () => victim.thaw();
  },

  async "partition of one node"({ cluster, network, victim }) {
    await network.cut(victim, cluster.others(victim));
    return () => network.heal();
  },

  async "partition of one link"(stage) {
    await stage.network.cut(stage.victim, [anotherThan(stage)]);
    return () => stage.network.heal();
  },

  async "one-way partition"({ cluster, network, random, victim }) {
    const others = cluster.others(victim);
    if (random.chance(0.5)) await network.cutOneWay([victim], others);
    else await network.cutOneWay(others, [victim]);
    return () => network.heal();
  },
};

/** How many of a file's bytes are in use: the rest of a segment or superblock is zeros. */
function usedBytes(path: string): number {
  return readFileSync(path).findLastIndex((byte) => byte !== 0) + 1;
}

function fileToFlip({ victim, group, random }: Stage, kind: FileKind): string | undefined {
  if (kind === "wal") return random.pick(usedSegmentsOf(victim, group));
  const files = filesOf(victim, kind, group);
  // One copy for as long as a process lasts: a start mends it, and losing both is a wipe.
  return kind === "superblock" ? files[victim.starts % 2] : random.pick(files);
}

function flipBytes(stage: Stage, kind: FileKind): boolean {
  const { random, victim } = stage;
  try {
    const path = fileToFlip(stage, kind);
    if (path === undefined) return false;
    const sizeBytes = usedBytes(path);
    for (let count = random.between(1, 3); count > 0; count--) {
      const offset = random.between(0, Math.max(0, sizeBytes - 1));
      flip({ path, offset }, random.between(1, 255));
      victim.note(`flipped byte ${offset} of group-${stage.group}/${basename(path)}`);
    }
    return true;
  } catch (error) {
    // A running node may release a file at any moment.
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return false;
    throw error;
  }
}

function whileRunning(harm: (stage: Stage) => boolean): Fault {
  return async (stage) => (harm(stage) ? nothingToUndo : undefined);
}

/** The node is started at once, so that an outage laid over this fault strikes during its repair. */
function whileStopped(harm: (stage: Stage) => boolean): Fault {
  return async (stage) => {
    const { victim, random } = stage;
    if (random.chance(0.7)) await victim.kill();
    else if ((await victim.stop()) !== 0)
      throw new Error(`node ${victim.name} failed to stop cleanly`);
    const isHarmed = harm(stage);
    victim.start();
    return isHarmed ? nothingToUndo : undefined;
  };
}

function truncateSegment({ victim, group, random }: Stage): boolean {
  const path: string | undefined = random.pick(usedSegmentsOf(victim, group));
  if (path === undefined) return false;
  const sizeBytes = random.between(0, recordsOf(path).at(-1)?.offset ?? 0);
  truncateSync(path, sizeBytes);
  victim.note(`truncated group-${group}/${basename(path)} to ${sizeBytes} bytes`);
  return true;
}

function wipeFolder({ victim }: Stage): boolean {
  wipe(victim);
  victim.note("wiped");
  return true;
}

async function fillDisks({ fillable, random, workload }: Stage): Promise<Undo> {
  const nodes = random.chance(0.5) ? fillable : [random.pick(fillable)];
  const resize = (node: NodeProcess, size: string): Promise<string> =>
    outputOf("mount", "-o", `remount,${size}`, node.dataFolder);
  const releases: Undo[] = [];
  for (const node of nodes) {
    const { blocks, bfree, bsize } = statfsSync(node.dataFolder);
    await resize(node, `size=${(blocks - bfree) * bsize + 32 * 2 ** 20}`);
    releases.push(fillUp(node.dataFolder));
    node.note("disk filled");
  }
  workload.isBulky = true;
  const refusedBefore = workload.refusals.get("disk_full");
  const deadlineMs = performance.now() + FILL_PATIENCE_MS;
  while (workload.refusals.get("disk_full") === refusedBefore && performance.now() < deadlineMs) {
    await Bun.sleep(50);
  }
  workload.isBulky = false;
  return async () => {
    for (const release of releases) release();
    for (const node of nodes) {
      await resize(node, ROOMY);
      node.note("disk has room again");
    }
  };
}

/** One of these at a time, and none until the last is mended: two could take every good copy. */
export const DISK_FAULTS: Readonly<Record<string, Fault>> = {
  ...Object.fromEntries(
    (["wal", "superblock", "snapshot"] as const).flatMap((kind) => [
      [`flipped ${kind} bytes, running`, whileRunning((stage) => flipBytes(stage, kind))],
      [`flipped ${kind} bytes, stopped`, whileStopped((stage) => flipBytes(stage, kind))],
    ]),
  ),
  "truncated segment": whileStopped(truncateSegment),
  "wiped folder": whileStopped(wipeFolder),
  "full file system": fillDisks,
};
