import { ChatError } from "../../net/errors.ts";
import type { Frame } from "../../net/frame.ts";
import { DamageError } from "../../storage/disk.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Directory } from "../directory/directory.ts";
import { registerId } from "../directory/kind.ts";
import { MEMBER, memberId } from "../directory/members.ts";
import { USER_PROFILE } from "../directory/profiles.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { CONTROL_GROUP, type Groups, unknownGroup } from "../routing/groups.ts";
import { DirectoryDomain } from "./directory-domain.ts";
import { Exchanges, type SyncHost, type Timing } from "./exchanges.ts";
import { HASH_AT, hashAt } from "./forks.ts";
import { ReplicaDomain } from "./replica-domain.ts";
import type { Scoreboard } from "./scoreboard.ts";

export interface SyncSettings extends Timing {
  /** How often busy replicas mark a log op to compare at. It must be the same on every node. */
  readonly markMs: number;
}

export const DEFAULT_SYNC_SETTINGS: SyncSettings = {
  intervalMs: 30_000,
  timeoutMs: 60_000,
  markMs: 5000,
};

export interface AntiEntropyOptions {
  readonly host: SyncHost;
  readonly cluster: Cluster;
  readonly groups: Groups;
  readonly directory: Directory;
  readonly settings?: Partial<SyncSettings> | undefined;
}

/** A node's comparing of its copies with its peers'. Every node has one, whatever its role. */
export class AntiEntropy {
  readonly settings: SyncSettings;
  readonly exchanges: Exchanges;
  readonly scoreboard: Scoreboard;

  readonly #options: AntiEntropyOptions;
  readonly #replicas = new Map<RoomGroup, ReplicaDomain>();
  readonly #directories: { close(): void }[];
  #isClosed = false;

  constructor(options: AntiEntropyOptions) {
    const { host, cluster, groups, directory } = options;
    this.#options = options;
    this.settings = { ...DEFAULT_SYNC_SETTINGS, ...options.settings };
    this.exchanges = new Exchanges(cluster.self, host, this.settings);
    this.scoreboard = this.exchanges.scoreboard;

    const shared = {
      directory,
      pace: this.exchanges.pace,
      cluster,
      voters: () => groups.get(CONTROL_GROUP)?.config.members ?? [],
    };
    const directories = [
      new DirectoryDomain({ ...shared, name: "Members", kind: MEMBER, idOf: memberId }),
      new DirectoryDomain({ ...shared, name: "Identity", kind: USER_PROFILE, idOf: registerId }),
    ];
    this.#directories = directories;
    for (const domain of directories) this.exchanges.domains.add(domain);

    this.#onGroups();
    groups.changes.add(() => this.#onGroups());
    cluster.links.add((peer, isUp) => this.exchanges.onLinkChange(peer, isUp));
    cluster.serve(HASH_AT, ({ group, roomId, roomOp }, reply) => {
      const store = groups.get(group)?.local?.machine.store;
      try {
        reply(store ? hashAt(store, roomId, roomOp) : unknownGroup(group));
      } catch (error) {
        if (!(error instanceof DamageError)) throw error;
        reply(new ChatError("unavailable", error.message));
      }
    });
  }

  replicaOf(group: RoomGroup): ReplicaDomain | undefined {
    return this.#replicas.get(group);
  }

  /** A frame whose command is `sync`. */
  onFrame(frame: Frame): void {
    if (!this.#isClosed) this.exchanges.onFrame(frame);
  }

  tick(elapsedMs: number): void {
    if (this.#isClosed) return;
    for (const replica of this.#replicas.values()) replica.tick(elapsedMs);
    this.exchanges.tick(elapsedMs);
  }

  /** Call it before the directory and the groups close. */
  close(): void {
    this.#isClosed = true;
    this.exchanges.close();
    for (const domain of [...this.#directories, ...this.#replicas.values()]) domain.close();
  }

  #onGroups(): void {
    const { cluster, groups } = this.#options;
    const { exchanges } = this;
    const held = groups.all.filter(({ config }) => config.members.includes(config.self));
    for (const [group, domain] of this.#replicas) {
      if (held.includes(group)) continue;
      domain.close();
      exchanges.domains.delete(domain);
      this.#replicas.delete(group);
    }
    for (const group of held.filter((group) => !this.#replicas.has(group))) {
      const domain = new ReplicaDomain({ group, cluster, exchanges, markMs: this.settings.markMs });
      exchanges.domains.add(domain);
      this.#replicas.set(group, domain);
    }
  }
}
