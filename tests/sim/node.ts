import type { Cluster } from "../../app/cluster/cluster.ts";
import type { Directory } from "../../app/directory/directory.ts";
import type { Host } from "../../app/group/host.ts";
import { RoomGroup } from "../../app/group/room-group.ts";
import type { RoomReplica } from "../../app/group/room-replica.ts";
import type { Migrations } from "../../app/migration/migrations.ts";
import type { Mirror } from "../../app/mirror/mirror.ts";
import { MIRROR_GROUPS, MirrorStore } from "../../app/mirror/mirror-store.ts";
import type { Groups } from "../../app/routing/groups.ts";
import type { Router } from "../../app/routing/router.ts";
import { foundingShare } from "../../app/routing/routes.ts";
import type { AntiEntropy } from "../../app/sync/anti-entropy.ts";
import { OperatorError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import type { Keyring } from "../../storage/cipher.ts";
import { DiskFullError } from "../../storage/disk.ts";
import { keyringFor } from "../../storage/keyring.ts";
import { BlockCache } from "../../storage/snapshot/block-cache.ts";
import { runTask, type Task } from "../../storage/task.ts";
import { SimDisk } from "./disk.ts";
import type { Environment } from "./environment.ts";
import { CLUSTER_ID, signerOf } from "./keys.ts";
import type { Endpoint, Network } from "./network.ts";

const TICK_MS = 25;
const START_OF_TIME_US = Date.UTC(2030, 0) * 1000;

/** Thrown out of a disk write, to end the process in the middle of whatever it was doing. */
class Killed extends Error {}

function* andThen(task: Task, next: () => void): Task {
  yield* task;
  next();
}

/** One run of a node's process, from start to death. */
export interface Process {
  readonly groups: Map<number, RoomGroup>;
  /** Calls between nodes, in runs that have a directory. */
  cluster?: Cluster;
  directory?: Directory;
  allGroups?: Groups;
  /** In runs that have founders. */
  router?: Router;
  migrations?: Migrations;
  /** In runs that have a mirror. */
  sync?: AntiEntropy;
  /** On the mirror: its stores of the control group's rooms, and of the others. */
  readonly stores: MirrorStore[];
  mirror?: Mirror;
  isAlive: boolean;
  /** Its files are open, and it serves peers and clients. */
  isServing: boolean;
  /** What has happened while it was paused. */
  backlog: (() => void)[] | undefined;
}

export interface NodeListener {
  onServing(node: SimNode, process: Process): void;
  onTick(node: SimNode): void;
}

/** A host: disks that last, and a process that runs the shipping groups on them. */
export class SimNode implements Endpoint {
  readonly disks = new Map<number, SimDisk>();
  readonly mirrorDisks: SimDisk[] = [];
  process: Process | undefined;
  skewMs = 0;
  /** The newest of its encryption keys. */
  keyId = 1;
  /** Holds up every sync, when set, until the scenario calls what it collects. */
  heldSyncs: (() => void)[] | undefined;
  /** Why it last stopped by itself. */
  failure: OperatorError | undefined;
  /** A scenario expects it to stop by itself. Otherwise that fails the run. */
  mayFail = false;

  readonly #env: Environment;
  readonly #network: () => Network;
  readonly #listeners: readonly NodeListener[];
  #doom: { writesLeft: number; strike(): void } | undefined;

  constructor(
    readonly id: number,
    env: Environment,
    network: () => Network,
    listeners: readonly NodeListener[],
  ) {
    this.#env = env;
    this.#network = network;
    this.#listeners = listeners;
    const host = {
      later: (kind: "sync" | "defer", callback: () => void) => this.#later(kind, callback),
      beforeWrite: () => this.#beforeWrite(),
    };
    for (const { id: group, members } of env.setup.groups) {
      if (members.includes(id))
        this.disks.set(group, new SimDisk(`node-${id}/group-${group}`, host));
    }
    for (const group of env.setup.mirror === id ? Object.values(MIRROR_GROUPS) : []) {
      this.mirrorDisks.push(new SimDisk(`node-${id}/group-${group}`, host));
    }
  }

  get allDisks(): SimDisk[] {
    return [...this.disks.values(), ...this.mirrorDisks];
  }

  get isUp(): boolean {
    return this.process?.isServing ?? false;
  }

  replica(group: number): RoomReplica | undefined {
    return this.isUp ? this.process?.groups.get(group)?.local : undefined;
  }

  nowUs(): number {
    return START_OF_TIME_US + Math.floor((this.#env.clock.nowMs + this.skewMs) * 1000);
  }

  start(): void {
    if (this.process) return;
    const process: Process = {
      groups: new Map(),
      stores: [],
      isAlive: true,
      isServing: false,
      backlog: undefined,
    };
    this.process = process;
    this.failure = undefined;
    const [disk] = this.disks.values();
    this.enter(() => runTask(disk as SimDisk, this.#boot(process)));
  }

  /** As `kill -9`: what was written stays, and the peers see the links close. */
  kill(noticeMs = 0.1): void {
    if (!this.process) return;
    this.process.isAlive = false;
    this.process = undefined;
    this.#doom = undefined;
    this.#network().drop(this.id, noticeMs);
  }

  losePower(): void {
    this.kill(this.#env.random.between(0, 3500));
    for (const disk of this.allDisks) disk.losePower(this.#env.random);
  }

  /** As SIGTERM, except that it waits no longer than `handoverMs` for another to lead. */
  stop(handoverMs: number): void {
    const { process } = this;
    if (!process?.isServing) return;
    this.enter(() => {
      for (const group of process.groups.values()) group.local?.replica.retire();
    });
    this.after(handoverMs, () => {
      if (!process.isServing) return;
      process.isServing = false;
      process.sync?.close();
      const parts = [...process.groups.values(), ...(process.mirror ? [process.mirror] : [])];
      let open = parts.length;
      for (const part of parts) part.close(() => --open === 0 && this.kill());
    });
  }

  /** Calls `strike`, which must end the process, just before one of its next writes. */
  strikeAtWrite(writesLeft: number, strike: () => void): void {
    if (this.process) this.#doom = { writesLeft, strike };
  }

  spare(): void {
    this.#doom = undefined;
  }

  pause(): void {
    if (this.process) this.process.backlog ??= [];
  }

  resume(): void {
    const { process } = this;
    const backlog = process?.backlog ?? [];
    if (process) process.backlog = undefined;
    for (const callback of backlog) this.#run(process, callback);
  }

  enter(callback: () => void): void {
    this.#run(this.process, callback);
  }

  /** A timer of the present process, which dies with it. */
  after(delayMs: number, callback: () => void): void {
    const { process } = this;
    this.#env.clock.after(delayMs, () => this.#run(process, callback));
  }

  onFrame(frame: Frame): void {
    if (frame.command === Command.envelope) this.process?.cluster?.onFrame(frame);
    else if (frame.command === Command.sync) this.process?.sync?.onFrame(frame);
    else this.process?.groups.get(frame.group)?.onFrame(frame);
  }

  onLinkChange(peer: number, isUp: boolean): void {
    for (const group of this.process?.groups.values() ?? []) group.onLinkChange(peer, isUp);
    this.process?.cluster?.onLinkChange(peer, isUp);
  }

  *#boot(process: Process): Task {
    const { setup, random, note } = this.#env;
    const host: Host = {
      clusterId: CLUSTER_ID,
      signer: signerOf(this.id),
      keyring: setup.isEncrypted ? this.keyring() : undefined,
      cache: new BlockCache(setup.cacheBytes),
      verifierOf: signerOf,
      send: (to, packet) => this.#network().send(this.id, to, packet),
      isLinked: (peer) => this.#network().isLinked(this.id, peer),
      defer: (callback) => this.#later("defer", callback),
      nowUs: () => this.nowUs(),
      randomU32: () => random.u32(),
      note: (group, event, fields) => note(event, { node: this.id, group, ...fields }),
    };
    const timing = { heartbeatMs: 50, failureTimeoutMs: 200 };
    for (const [group, disk] of this.mirrorDisks.entries()) {
      const store = new MirrorStore({ ...setup, ...timing, group, self: this.id }, host);
      yield (resume) => runTask(disk, andThen(store.open(disk, setup.storage), resume));
      process.stores.push(store);
    }
    for (const { id, members } of setup.groups) {
      const config = { ...setup, ...timing, group: id, members, self: this.id };
      const group = new RoomGroup(
        config,
        host,
        setup.founders && foundingShare(setup.founders, id),
      );
      const disk = this.disks.get(id);
      // A task's waits are on the disk that runs it, and each group has a folder of its own.
      if (disk) yield (resume) => runTask(disk, andThen(group.open(disk, setup.storage), resume));
      process.groups.set(id, group);
    }
    process.isServing = true;
    this.#network().redial();
    for (const listener of this.#listeners) listener.onServing(this, process);
    this.#tickLater(process);
  }

  keyring(): Keyring {
    const keys = Array.from({ length: this.keyId }, (_, index) => ({
      id: index + 1,
      key: new Uint8Array(32).fill(index + 1),
    }));
    const random = (length: number): Uint8Array => this.#env.random.bytes(length);
    return keyringFor({ currentId: this.keyId, keys }, this.id, random);
  }

  #tickLater(process: Process): void {
    const { clock, random } = this.#env;
    const sinceMs = clock.nowMs;
    this.after(TICK_MS + random.fraction(), () => {
      const elapsedMs = Math.min(clock.nowMs - sinceMs, 2 * TICK_MS);
      for (const group of process.groups.values()) group.tick(elapsedMs);
      if (random.chance(0.01))
        for (const { local } of process.groups.values()) local?.replica.pulse();
      for (const listener of this.#listeners) listener.onTick(this);
      this.#tickLater(process);
    });
  }

  #later(kind: "sync" | "defer", callback: () => void): void {
    const { random, setup } = this.#env;
    const { process } = this;
    if (kind === "defer") this.after(0.05, callback);
    else if (this.heldSyncs) this.heldSyncs.push(() => this.#run(process, callback));
    else this.after(random.exponential(setup.meanSyncMs), callback);
  }

  #beforeWrite(): void {
    if (this.#doom && this.#doom.writesLeft-- === 0) this.#doom.strike();
    // The `finally` blocks that run as the stack unwinds are not the dead process's to run.
    if (!this.process) throw new Killed();
  }

  #run(process: Process | undefined, callback: () => void): void {
    if (!process?.isAlive) return;
    if (process.backlog) {
      process.backlog.push(callback);
      return;
    }
    try {
      callback();
    } catch (error) {
      if (error instanceof Killed) return;
      // Without room for its very first files, a node can only say so and stop.
      const isExpected = error instanceof DiskFullError || this.mayFail;
      if (!(error instanceof OperatorError) || !isExpected) throw error;
      this.failure = error;
      this.kill();
    }
  }
}
