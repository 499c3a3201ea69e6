import type { ChatError } from "../../net/errors.ts";
import type { Room } from "../../net/ids.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Freshness, RoomGroup } from "../group/room-group.ts";
import { type ListedRoom, type Query, roomsQuery } from "../rooms/queries.ts";
import { CONTROL_GROUP, type Groups } from "../routing/groups.ts";
import type { RoomAccess, Router } from "../routing/router.ts";
import type { AntiEntropy } from "../sync/anti-entropy.ts";
import type { MirrorStore } from "./mirror-store.ts";
import { Uplink } from "./uplink.ts";

export interface MirrorOptions {
  readonly cluster: Cluster;
  readonly groups: Groups;
  readonly router: Router;
  readonly sync: AntiEntropy;
  /** Both open. */
  readonly control: MirrorStore;
  readonly rooms: MirrorStore;
  /** How often an idle feed shows that it is alive, and how long a call may take. 5 s by default. */
  readonly idleMs?: number | undefined;
}

export interface Following {
  readonly group: number;
  /** The replica that feeds the mirror, if any can be reached. */
  readonly source: number | undefined;
  /** Rooms that are known to be behind, and are being fetched. */
  readonly roomsBehind: number;
}

/**
 * A full copy that has no vote. It stands in for the node's `Router`: stale reads and watchers are
 * served from its own store, and writes and fresh reads go to the cluster.
 */
export class Mirror implements Pick<Router, "of" | "readEach" | "listRooms"> {
  readonly control: MirrorStore;
  readonly rooms: MirrorStore;

  readonly #options: MirrorOptions;
  readonly #uplinks = new Map<RoomGroup, Uplink>();
  readonly #unlisten: () => void;

  constructor(options: MirrorOptions) {
    this.#options = options;
    this.control = options.control;
    this.rooms = options.rooms;
    this.#unlisten = options.groups.changes.add(() => this.#onGroups());
    this.#onGroups();
  }

  get following(): Following[] {
    return [...this.#uplinks.values()].map(({ domain, source, roomsBehind }) => ({
      group: domain.group,
      source,
      roomsBehind,
    }));
  }

  of(room: Pick<Room, "vshard">): RoomAccess {
    const remote = this.#options.router.of(room);
    return {
      write: (write, done, lane) => remote.write(write, done, lane),
      read: (query, args, freshness, done) =>
        freshness === "stale"
          ? this.rooms.read(query, args, done)
          : remote.read(query, args, freshness, done),
      watch: (watched, watcher) => this.rooms.group.watch(watched, watcher),
    };
  }

  readEach<Item extends { readonly room: Room }, Args, Result>(
    items: readonly Item[],
    query: Query<Args, Result[]>,
    argsOf: (items: Item[]) => Args,
    freshness: Freshness,
    done: (outcome: Result[] | ChatError) => void,
  ): void {
    if (freshness === "stale") this.rooms.read(query, argsOf([...items]), done);
    else this.#options.router.readEach(items, query, argsOf, freshness, done);
  }

  listRooms(
    page: { afterId?: Uint8Array | undefined; limit: number },
    freshness: Freshness,
    done: (outcome: ListedRoom[] | ChatError) => void,
  ): void {
    if (freshness === "stale") this.rooms.read(roomsQuery, page, done);
    else this.#options.router.listRooms(page, freshness, done);
  }

  /** It ticks its stores too. */
  tick(elapsedMs: number): void {
    this.control.group.tick(elapsedMs);
    this.rooms.group.tick(elapsedMs);
    for (const uplink of this.#uplinks.values()) uplink.tick(elapsedMs);
  }

  /** Closes its stores too. */
  close(done: () => void): void {
    this.#unlisten();
    for (const uplink of this.#uplinks.values()) uplink.close();
    this.#uplinks.clear();
    this.control.group.close(() => this.rooms.group.close(done));
  }

  #onGroups(): void {
    const { groups, cluster, sync, idleMs = 5000 } = this.#options;
    for (const [group, uplink] of this.#uplinks) {
      if (groups.all.includes(group)) continue;
      uplink.close();
      this.#uplinks.delete(group);
    }
    for (const group of groups.all.filter((group) => !this.#uplinks.has(group))) {
      const id = group.config.group;
      const store = id === CONTROL_GROUP ? this.control : this.rooms;
      const keepsRetention = (): boolean =>
        id === Math.min(...groups.roomGroups.map(({ config }) => config.group));
      this.#uplinks.set(group, new Uplink({ group, store, cluster, sync, idleMs, keepsRetention }));
    }
  }
}
