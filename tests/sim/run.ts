// One simulated run: a cluster, a load and a mix of faults, all drawn from one number.
import { toUtf8 } from "../../net/bytes.ts";
import { LogChecker } from "./checker.ts";
import { Conversations, ROOM } from "./conversations.ts";
import { check, type Setup } from "./environment.ts";
import { Faults } from "./faults.ts";
import { CopyChecker, withMirror } from "./mirroring.ts";
import type { Process } from "./node.ts";
import { Random } from "./random.ts";
import { Services } from "./services.ts";
import { drawSharding, Operator, OwnershipChecker } from "./sharding.ts";
import { Workload } from "./workload.ts";
import { PLAIN_SETUP, World } from "./world.ts";

/** Once the faults stop, a send through any node must be acknowledged within this time. */
export const PROGRESS_MS = 15_000;
/** And all damage must be mended, and all stale text gone, within this. */
const MENDING_MS = 30_000;

function drawSetup(random: Random, hasDirectory: boolean): Setup {
  const hasSnapshots = random.chance(0.75);
  return {
    ...PLAIN_SETUP,
    pipelineOps: random.pick([1, 3, 8]),
    groups: [...(hasDirectory ? [{ id: 0, members: [3, 1, 2] }] : []), ...PLAIN_SETUP.groups],
    batchBytes: hasDirectory ? 8192 : random.pick([1024, 2048]),
    storage: {
      segmentBytes: hasDirectory ? 32_768 : random.pick([8192, 16_384, 65_536]),
      snapshotOps: hasSnapshots ? random.pick([10, 20, 50]) : 10_000,
      snapshotBytes: hasSnapshots ? random.pick([8192, 1 << 20]) : 1 << 20,
      eraseWithinMs: 2000,
      archive: {
        blockBytes: random.pick([128, 512, 4096]),
        sliceBytes: 4096,
        syncBytes: 8192,
        writeBytesPerSecond: random.pick([50_000, 8 << 20]),
        fanIn: random.pick([2, 3, 4]),
        chunkBytes: 4096,
        retryMs: 100,
        leaseMs: 500,
        scrubIntervalMs: random.pick([1500, 4000]),
      },
    },
    cacheBytes: random.pick([8192, 1 << 20]),
    isEncrypted: random.chance(0.1),
    isFramed: random.chance(0.2),
    meanDelayMs: random.pick([0.2, 2, 8]),
    meanSyncMs: random.pick([0.2, 2, 8]),
  };
}

/** Throws a `Violation`, or whatever the shipping code threw. */
export function simulate(
  seed: number,
  options: { isTraced?: boolean; isSharded?: boolean; isMirrored?: boolean } = {},
): World {
  const random = new Random(seed);
  const isMirrored = random.chance(0.02) || options.isMirrored === true;
  const isSharded = random.chance(0.07) || options.isSharded === true || isMirrored;
  const hasConversations = random.chance(isSharded ? 0.4 : 0.1);
  const hasDirectory = isSharded || hasConversations;
  const setup = { ...drawSetup(random, hasDirectory), ...(isSharded && drawSharding(random)) };
  const world = new World(isMirrored ? withMirror(setup, random) : setup, random);
  const conversations = hasConversations ? new Conversations(world) : undefined;
  const workload = new Workload(world, {
    roomCount: random.pick([1, 3, 12]),
    meanGapMs: random.pick([15, 40, 100]),
    isForgetful: !hasConversations && random.chance(isSharded ? 0.7 : 0.3),
  });
  const faults = new Faults(world);
  const otherRooms = hasConversations ? [ROOM, ROOM] : [];
  const operator = isSharded ? new Operator(world, workload.records, otherRooms) : undefined;
  if (hasDirectory) world.listeners.push(new Services(world));
  if (isSharded) world.listeners.push(new OwnershipChecker());
  const copies = isMirrored ? new CopyChecker(world, workload.records) : undefined;
  if (copies) world.listeners.push(copies);
  world.listeners.push(workload, new LogChecker());
  if (options.isTraced) {
    console.log(JSON.stringify(world.setup));
    world.trace();
  }

  for (const node of world.nodes) node.start();
  // A few kinds at a time reach corners that all of them together would trample.
  const share = random.pick([0.15, 0.3, 1]);
  const kinds = Object.keys(faults.kinds).filter(() => random.chance(share));
  faults.begin(kinds, random.pick([60, 150, 400]));
  world.clock.run(random.pick([2000, 3000, 3000, 7000]));

  world.note("faults end");
  faults.end();
  workload.isRunning = false;
  if (conversations) conversations.isRunning = false;
  if (operator) operator.isRunning = false;
  checkProgress(world, workload);
  const isOver = world.runUntil(() => conversations?.isIdle ?? true, PROGRESS_MS, 20);
  check(isOver, () => `a conversation is stuck: ${describe(world)}`);
  checkMending(world, workload, faults, operator);
  if (copies) {
    const isSame = world.runUntil(() => !copies.unfinished(), MENDING_MS, 100);
    check(isSame, () => `not converged: ${copies.unfinished()}: ${describe(world)}`);
  }
  checkHistory(world, workload);
  return world;
}

function checkProgress(world: World, workload: Workload): void {
  const startMs = world.clock.nowMs;
  const leftMs = (): number => startMs + PROGRESS_MS - world.clock.nowMs;
  check(
    world.runUntil(() => world.isSettled, leftMs(), 20),
    () => `no progress: ${describe(world)}`,
  );
  for (const node of world.nodes) {
    for (let isAcknowledged = false; !isAcknowledged; world.clock.run(5)) {
      let isAnswered = false;
      if (node.isUp) {
        workload.sendVia(node, world.random.pick(workload.records), (outcome) => {
          [isAnswered, isAcknowledged] = [true, outcome];
        });
      }
      world.runUntil(() => isAnswered || !node.isUp, leftMs(), 5);
      check(leftMs() > 0, () => `no send is acknowledged by node ${node.id}: ${describe(world)}`);
    }
  }
}

function checkMending(world: World, workload: Workload, faults: Faults, operator?: Operator): void {
  function unfinished(): string | undefined {
    if (!world.isSettled || !workload.isIdle) return "work is left";
    const replicas = world.nodes.flatMap((node) =>
      [...node.disks.keys()].map((id) => node.replica(id)),
    );
    if (replicas.some((local) => !local?.archive.isSettled)) return "snapshots are not merged";
    if (replicas.some((local) => local?.machine.ledger.staleSinceUs)) return "a purge is due";
    if (faults.damager.open.length > 0) return faults.damager.open.join();
    return operator?.unfinished() ?? erasedTextOnDisk(world, workload);
  }
  const isMended = world.runUntil(() => !unfinished(), MENDING_MS, 100);
  check(isMended, () => `not mended: ${unfinished()}: ${describe(world)}`);
}

function erasedTextOnDisk(world: World, workload: Workload): string | undefined {
  for (const record of workload.records) {
    for (const roomOp of record.floor.erased) {
      const text = record.textAt(roomOp);
      const send = [...record.sends.values()].find(({ draft }) => draft.body === text);
      // A retry after the event expired stores the same text again.
      if (!text || record.mayExpire || !send) continue;
      const needle = toUtf8(text.slice(0, text.indexOf(">") + 1));
      for (const disk of world.nodes.flatMap((node) => node.allDisks)) {
        for (const [name, { content }] of disk.files) {
          const isThere = Buffer.from(content.buffer, 0, content.length).includes(needle);
          if (isThere) return `${disk.pathOf(name)} holds erased text`;
        }
      }
    }
  }
  return undefined;
}

function checkHistory(world: World, workload: Workload): void {
  for (const node of world.nodes) {
    for (const record of workload.records) {
      let isRead = false;
      for (let attempt = 0; !isRead; attempt++) {
        check(
          attempt < 3,
          () => `node ${node.id} can't read ${record.room.name}: ${describe(world)}`,
        );
        let isAnswered = false;
        node.enter(() =>
          workload.read(
            node.process as Process,
            record,
            { after: 0, limit: 1000 },
            "fresh",
            (events) => {
              [isAnswered, isRead] = [true, events !== undefined];
            },
          ),
        );
        world.clock.run(11_000, () => isAnswered);
      }
    }
  }
  const laggards = (): string[] =>
    world.nodes.flatMap((node) =>
      [...(workload.cursors.get(node.process as Process) ?? [])]
        .filter(([record, { roomOp }]) => roomOp < record.floor.head)
        .map(([record]) => `${record.room.name} on node ${node.id}`),
    );
  check(
    world.runUntil(() => laggards().length === 0, 5000, 20),
    () => `a subscriber is behind: ${laggards()}`,
  );
  for (const record of workload.records) record.checkHistory();
}

function describe(world: World): string {
  const states = world.nodes.flatMap((node) =>
    [...node.disks.keys()].map((group) => {
      const local = node.replica(group);
      if (!local) return `node ${node.id} is down`;
      const { replica, journal, machine } = local;
      const ops = `head ${journal.head.op}, commit ${replica.commit}, applied ${machine.appliedOp}`;
      return `node ${node.id} is ${replica.role} of group ${group} in view ${replica.view} (${ops})`;
    }),
  );
  return states.join("; ");
}
