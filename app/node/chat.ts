import { present } from "../../net/assert.ts";
import { ChatError } from "../../net/errors.ts";
import { formatUuid, isHiddenRoom, NO_ID, parseUuid, type Room } from "../../net/ids.ts";
import { compareRooms } from "../../storage/snapshot/format.ts";
import { fingerprintOf } from "../backup/manifest.ts";
import type {
  Chat,
  ClusterStatus,
  ReadPlace,
  Retention,
  RoomRetention,
  RoomSummary,
  SendCallback,
} from "../edge/chat.ts";
import type { Freshness, RoomGroup, RoomWatcher } from "../group/room-group.ts";
import { UNREAD_ROOMS_MAX, type Unread, unreadQuery } from "../rooms/message-queries.ts";
import { type Page, pageQuery, type Query, retentionQuery, roomsQuery } from "../rooms/queries.ts";
import {
  clusterRetentionOrder,
  type Draft,
  eraseOrder,
  roomRetentionOrder,
} from "../rooms/writes.ts";
import { primaryOf } from "../vsr/ports.ts";
import { originOf } from "./backup-source.ts";
import type { NodeFolder } from "./folder.ts";
import { ask, order } from "./group-calls.ts";
import { CONTROL_GROUP, holderOf } from "./identity.ts";

const STATUS_WORDS = {
  primary: "normal",
  backup: "normal",
  changing: "view_change",
  recovering: "recovering",
} as const;

/** The whole cluster as the edge sees it: each room's work goes to the group that holds its vShard. */
export class ClusterChat implements Chat {
  readonly control: RoomGroup;
  readonly roomGroups: readonly RoomGroup[];
  readonly #folder: NodeFolder;
  readonly #groups: readonly RoomGroup[];
  readonly #isLinked: (node: number) => boolean;

  constructor(
    folder: NodeFolder,
    groups: readonly RoomGroup[],
    isLinked: (node: number) => boolean,
  ) {
    this.#folder = folder;
    this.#groups = groups;
    this.control = present(groups.find(({ config }) => config.group === CONTROL_GROUP));
    this.roomGroups = groups.filter((group) => group !== this.control);
    this.#isLinked = isLinked;
  }

  groupOf(room: Room): RoomGroup {
    return holderOf(this.roomGroups, room.vshard);
  }

  send(draft: Draft, done: SendCallback, lane?: object): void {
    this.groupOf(draft.room).write(draft, done, lane);
  }

  read(room: Room, after: number, limit: number, freshness: Freshness): Promise<Page> {
    return ask(this.groupOf(room), pageQuery, { roomId: room.id, after, limit }, freshness);
  }

  ask<Args, Result>(
    room: Room,
    query: Query<Args, Result>,
    args: Args,
    freshness: Freshness,
  ): Promise<Result> {
    return ask(this.groupOf(room), query, args, freshness);
  }

  async unread(places: readonly ReadPlace[], freshness: Freshness): Promise<Unread[]> {
    const answers = new Map<ReadPlace, Unread | undefined>();
    const byGroup = Map.groupBy(places, ({ room }) => this.groupOf(room));
    await Promise.all(
      [...byGroup].map(async ([group, waiting]) => {
        while (waiting.length > 0) {
          const batch = waiting.splice(0, UNREAD_ROOMS_MAX);
          const rooms = batch.map(({ room, readOp }) => ({ roomId: room.id, readOp }));
          const counts = await ask(group, unreadQuery, { rooms }, freshness);
          for (const [index, place] of batch.entries()) answers.set(place, counts[index]);
        }
      }),
    );
    return places.map((place) => present(answers.get(place)));
  }

  hasPrimary(room: Room): boolean {
    return this.groupOf(room).local?.replica.hasLeader ?? true;
  }

  watch(room: Room, watcher: RoomWatcher): () => void {
    return this.groupOf(room).watch(room, watcher);
  }

  async listRooms(
    cursor: string | undefined,
    limit: number,
    freshness: Freshness,
  ): Promise<{ rooms: RoomSummary[]; next: string | undefined }> {
    const afterId = cursor === undefined ? undefined : parseUuid(cursor);
    if (cursor !== undefined && !afterId) {
      throw new ChatError("invalid", "cursor is not one that this route gave");
    }
    const lists = await Promise.all(
      this.roomGroups.map((group) => ask(group, roomsQuery, { afterId, limit }, freshness)),
    );
    const page = lists
      .flat()
      .sort((a, b) => compareRooms(a.id, b.id))
      .slice(0, limit);
    const last = page.length === limit ? page.at(-1) : undefined;
    return {
      rooms: page.filter(({ id, head }) => head > 0 && !isHiddenRoom(id)),
      next: last && formatUuid(last.id),
    };
  }

  /** Each group keeps the policy. If a change reached only some, the strictest limits are shown. */
  async retention(): Promise<Retention> {
    const answers = await Promise.all(
      this.roomGroups.map((group) => ask(group, retentionQuery, { roomId: NO_ID }, "fresh")),
    );
    function strictest(limit: keyof Retention): number {
      const limits = answers.flatMap(({ ofCluster }) => ofCluster[limit] || []);
      return limits.length > 0 ? Math.min(...limits) : 0;
    }
    return { maxAgeSeconds: strictest("maxAgeSeconds"), maxCount: strictest("maxCount") };
  }

  async setRetention(policy: Retention): Promise<void> {
    await Promise.all(this.roomGroups.map((group) => order(group, clusterRetentionOrder(policy))));
  }

  roomRetention(room: Room): Promise<RoomRetention> {
    return ask(this.groupOf(room), retentionQuery, { roomId: room.id }, "fresh");
  }

  async setRoomRetention(room: Room, policy: Retention | undefined): Promise<void> {
    await order(this.groupOf(room), roomRetentionOrder(room, policy));
  }

  async erase(room: Room, roomOp: number): Promise<void> {
    await order(this.groupOf(room), eraseOrder(room, roomOp));
  }

  status(): ClusterStatus {
    const { self, identity } = this.#folder;
    return {
      node: self.name,
      groups: this.#groups.map(({ config, local }) => {
        const { view, commit, role, hasLeader } = present(local).replica;
        const primary = hasLeader ? this.nodeName(primaryOf(config, view)) : null;
        const status = hasLeader || role === "recovering" ? STATUS_WORDS[role] : "view_change";
        return { id: config.group, view, primary, commit, status };
      }),
      nodes: identity.nodes.map(({ id, name }) => ({
        name,
        role: "replica",
        up: id === self.id || this.#isLinked(id),
      })),
      fingerprint: fingerprintOf(originOf(identity)),
      encryption: this.#encryption(),
    };
  }

  nodeName(id: number): string {
    return this.#folder.identity.nodes.find((node) => node.id === id)?.name ?? String(id);
  }

  unreadiness(): string | undefined {
    for (const { config, local } of this.#groups) {
      const { replica } = present(local);
      const group = `group ${config.group}`;
      if (replica.isBlocked) return `a majority of ${group} has lost its data`;
      if (replica.role === "recovering") return `${group} is recovering from its peers`;
      if (!replica.hasLeader) return `${group} has no primary: a majority of its nodes must be up`;
      if (replica.role === "changing") return `${group} is catching up`;
      if (replica.isFull) return "the disk is full";
    }
    return undefined;
  }

  #encryption(): ClusterStatus["encryption"] {
    const { keyring } = this.control.host;
    if (!keyring) return null;
    const ids = this.#groups.flatMap(({ local }) => {
      const { journal, archive } = present(local);
      return [...journal.keyIdsInUse, ...archive.keyIdsInUse()];
    });
    return { current_key: keyring.currentId, keys_in_use: [...new Set(ids)].sort((a, b) => a - b) };
  }
}
