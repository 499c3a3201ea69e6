import { OperatorError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import { type Disk, describeDamage } from "../../storage/disk.ts";
import { Journal } from "../../storage/journal.ts";
import type { Task } from "../../storage/task.ts";
import { Archive } from "../history/archive.ts";
import type { IsFounder } from "../rooms/holding.ts";
import type { LiveRoom } from "../rooms/live-rooms.ts";
import { RoomMachine } from "../rooms/machine.ts";
import type { Effects, GroupConfig } from "../vsr/ports.ts";
import { Replica } from "../vsr/replica.ts";
import type { Host, StorageConfig } from "./host.ts";
import { JournalUpkeep } from "./journal-upkeep.ts";
import { Sweeper } from "./sweeper.ts";
import { Traffic } from "./traffic.ts";

/** A replica lags if it has not applied what it had heard to be committed this long before. */
const LAG_MS = 500;

/** The group that a replica belongs to, as the replica sees it. */
export interface ReplicaOwner extends Pick<Effects, "send" | "wake" | "onLeader"> {
  readonly config: GroupConfig;
  readonly host: Host;
  readonly isFounder: IsFounder;
  /** `room` has just committed the events after `afterOp`. */
  onEvents(room: LiveRoom, afterOp: number): void;
  /** The group has begun or ceased to own these vShards. */
  onOwnership(vshards: ReadonlySet<number>): void;
  /** The state has jumped to a peer's checkpoint, past events that were never applied here. */
  onJump(): void;
}

/** This node's copy of a room group: its log, its history, and the replication that feeds them. */
export class RoomReplica {
  readonly journal: Journal;
  readonly archive: Archive;
  readonly machine: RoomMachine;
  readonly replica: Replica;
  readonly traffic = new Traffic();
  /** It is well behind its group, as with a full disk or during a state transfer. */
  isLagging = false;

  readonly #upkeep: JournalUpkeep;
  readonly #sweeper: Sweeper;
  #nowMs = 0;
  #heardCommit = 0;
  #lagCheck = { atMs: 0, commit: 0 };

  /** Throws an `OperatorError` if the folder is another's, or its keys are not at hand. */
  static *open(owner: ReplicaOwner, disk: Disk, storage: StorageConfig): Task<RoomReplica> {
    const { config, host } = owner;
    const { group } = config;
    const journal = yield* Journal.open({
      disk,
      group,
      owner: { clusterId: host.clusterId, group, node: config.self },
      keyring: host.keyring,
      segmentBytes: storage.segmentBytes,
      randomU32: () => host.randomU32(),
      onProgress: () => owner.wake(),
      onDamage: (damage) => host.note(group, "wal_damaged", { ...damage }),
    });
    return new RoomReplica(owner, disk, storage, journal);
  }

  private constructor(owner: ReplicaOwner, disk: Disk, storage: StorageConfig, journal: Journal) {
    const { config, host } = owner;
    const { group, self, members } = config;
    const archive = new Archive({
      disk,
      cache: host.cache,
      keyring: host.keyring,
      nodeId: self,
      signer: host.signer,
      verifierOf: (node) => host.verifierOf(node),
      peers: members.filter((node) => node !== self),
      manifest: journal.manifest.length > 0 ? journal.manifest : undefined,
      options: storage.archive,
      send: (to, command, body) =>
        owner.send(to, { command, group, view: 0, op: 0, commit: 0, body }),
      save: (checkpoint, manifest, done) =>
        journal.saveCheckpoint(checkpoint, manifest, () => {
          done();
          owner.wake();
        }),
      onInstall: () => {
        this.machine.reset();
        this.replica.onCheckpointInstalled();
        owner.onJump();
      },
      onEvent: (event, fields) => host.note(group, event, fields),
      onUnrepairable(damage) {
        // A mirror may be the last copy, so it goes on serving what it can read.
        if (storage.isMirror) return;
        throw new OperatorError(
          `cannot repair group ${group}: ${describeDamage(damage)}; no node has a good copy`,
          "Put back a good copy of the file, or restore the cluster from a backup.",
        );
      },
    });
    this.journal = journal;
    this.archive = archive;
    this.machine = new RoomMachine({
      ...storage,
      archive,
      seed: host.randomU32(),
      isFounder: owner.isFounder,
      onEvents: (room, afterOp) => {
        this.traffic.add(room.vshard, room.head - afterOp);
        owner.onEvents(room, afterOp);
      },
      onOwnership: (vshards) => owner.onOwnership(vshards),
    });
    this.replica = new Replica(config, journal, this.machine, {
      send: (to, packet) => owner.send(to, packet),
      wake: () => owner.wake(),
      onLeader: (view) => owner.onLeader(view),
      isLinked: (node) => host.isLinked(node),
      nowUs: () => host.nowUs(),
      randomU32: () => host.randomU32(),
      note: (event, fields) => host.note(group, event, fields),
      fetchCheckpoint: (peer) => archive.fetch(peer),
      isFetchingCheckpoint: () => archive.isFetching,
    });
    this.#upkeep = new JournalUpkeep(journal, disk, {
      scrubIntervalMs: storage.archive.scrubIntervalMs,
      keyId: host.keyring?.currentId ?? 0,
      nowUs: () => host.nowUs(),
      onRewritten: () => host.note(group, "wal_rewritten"),
    });
    this.#sweeper = new Sweeper(this.machine, () => host.nowUs());
  }

  onFrame(frame: Frame): void {
    const { command, sender, body } = frame;
    const isArchive = command === Command.requestSnapshot || command === Command.snapshotChunk;
    if (isArchive) this.archive.onPacket(sender, command, body);
    else this.replica.onFrame(frame);
    if (command === Command.ping) this.#heardCommit = frame.commit;
  }

  tick(elapsedMs: number): void {
    this.#nowMs += elapsedMs;
    const { role } = this.replica;
    this.archive.tick(this.#nowMs);
    if (role !== "recovering") this.#upkeep.tick(this.#nowMs, this.archive.state);
    this.#upkeep.retryRoom(this.#nowMs);
    this.#sweeper.tick(this.#nowMs, role === "primary" && this.replica.isCaughtUp);
    this.replica.tick(elapsedMs);
    this.traffic.tick(elapsedMs);
    this.machine.store.dropIdleRooms();
    if (this.#nowMs - this.#lagCheck.atMs < LAG_MS) return;
    this.isLagging = this.machine.appliedOp < this.#lagCheck.commit;
    this.#lagCheck = { atMs: this.#nowMs, commit: this.#heardCommit };
  }

  /** Nothing else may be called afterwards. */
  close(done: () => void): void {
    this.archive.close();
    this.#upkeep.close();
    this.journal.close(done);
  }
}
