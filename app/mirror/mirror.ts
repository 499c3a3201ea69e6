import { equalBytes } from "../../net/bytes.ts";
import type { ChatError } from "../../net/errors.ts";
import type { Room } from "../../net/ids.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { Listeners } from "../cluster/listeners.ts";
import { logRoom } from "../directory/log.ts";
import type { Freshness, RoomGroup } from "../group/room-group.ts";
import { ALL_VSHARDS } from "../rooms/holding.ts";
import { type ListedRoom, type Query, roomsQuery } from "../rooms/queries.ts";
import { CONTROL_GROUP, type Groups } from "../routing/groups.ts";
import type { RoomAccess, Router } from "../routing/router.ts";
import type { AntiEntropy } from "../sync/anti-entropy.ts";
import type { MirrorStore } from "./mirror-store.ts";
import { Uplink } from "./uplink.ts";

const RIGHTS = logRoom("main");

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
  /** Its copy of the directory is about to lose records, whose new copies may come only later. */
  readonly directoryGaps = new Listeners<[]>();

  readonly #options: MirrorOptions;
  readonly #uplinks = new Map<RoomGroup, Uplink>();
  readonly #unlisten: () => void;
  /** One that is on the move is in no group's scope, so agreeing with every group is not enough. */
  readonly #unagreedVshards = new Set(ALL_VSHARDS);
  #hasWholeDirectory = false;

  constructor(options: MirrorOptions) {
    this.#options = options;
    this.control = options.control;
    this.rooms = options.rooms;
    this.#unlisten = options.groups.changes.add(() => this.#onGroups());
    this.#onGroups();
    this.control.trims.add((roomId) => {
      if (equalBytes(roomId, RIGHTS.id)) this.#onDirectoryGap();
    });
  }

  /** It has agreed with the control group since it started, and since any gap. */
  get hasWholeDirectory(): boolean {
    return this.#hasWholeDirectory;
  }

  /** Since it started, it has also agreed on each vShard with the group that owned it. */
  get isWhole(): boolean {
    return this.#hasWholeDirectory && this.#unagreedVshards.size === 0;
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

  #onDirectoryGap(): void {
    this.#hasWholeDirectory = false;
    this.directoryGaps.emit();
    for (const { domain } of this.#uplinks.values()) {
      if (domain.group !== CONTROL_GROUP) continue;
      // An exchange that is under way would vouch for the copy as it was before.
      domain.close();
      this.#options.sync.exchanges.request(domain);
    }
  }

  #onAgreed(group: number, scope: Uint8Array): void {
    const unagreed = this.#unagreedVshards;
    if (group === CONTROL_GROUP) this.#hasWholeDirectory = true;
    else for (const vshard of unagreed) if (scope[vshard]) unagreed.delete(vshard);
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
      const onAgreed = (scope: Uint8Array): void => this.#onAgreed(id, scope);
      const options = { group, store, cluster, sync, idleMs, keepsRetention, onAgreed };
      this.#uplinks.set(group, new Uplink(options));
    }
  }
}
