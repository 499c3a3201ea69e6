import { present } from "../../net/assert.ts";
import { ChatError } from "../../net/errors.ts";
import { formatUuid, isHiddenRoom, NO_ID, parseUuid, type Room } from "../../net/ids.ts";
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
import { promised } from "../edge/promised.ts";
import type { Host } from "../group/host.ts";
import type { Freshness, RoomWatcher } from "../group/room-group.ts";
import { UNREAD_ROOMS_MAX, type Unread, unreadQuery } from "../rooms/message-queries.ts";
import {
  type ListedRoom,
  type Page,
  pageQuery,
  type Query,
  retentionQuery,
} from "../rooms/queries.ts";
import {
  clusterRetentionOrder,
  type Draft,
  eraseOrder,
  roomRetentionOrder,
} from "../rooms/writes.ts";
import type { Groups } from "../routing/groups.ts";
import type { Router } from "../routing/router.ts";
import { primaryOf } from "../vsr/ports.ts";
import { originOf } from "./backup-source.ts";
import type { NodeFolder } from "./folder.ts";
import { ask, order } from "./group-calls.ts";

const STATUS_WORDS = {
  primary: "normal",
  backup: "normal",
  changing: "view_change",
  recovering: "recovering",
} as const;

/** The whole cluster as the edge sees it: each room's work goes to the group that holds its vShard. */
export class ClusterChat implements Chat {
  readonly #folder: NodeFolder;
  readonly #groups: Groups;
  readonly #router: Router;
  readonly #host: Host;

  constructor(folder: NodeFolder, groups: Groups, router: Router, host: Host) {
    this.#folder = folder;
    this.#groups = groups;
    this.#router = router;
    this.#host = host;
  }

  send(draft: Draft, done: SendCallback, lane?: object): void {
    this.#router.of(draft.room).write(draft, done, lane);
  }

  read(room: Room, after: number, limit: number, freshness: Freshness): Promise<Page> {
    return ask(this.#router.of(room), pageQuery, { roomId: room.id, after, limit }, freshness);
  }

  ask<Args, Result>(
    room: Room,
    query: Query<Args, Result>,
    args: Args,
    freshness: Freshness,
  ): Promise<Result> {
    return ask(this.#router.of(room), query, args, freshness);
  }

  async unread(places: readonly ReadPlace[], freshness: Freshness): Promise<Unread[]> {
    const argsOf = (batch: ReadPlace[]) => ({
      rooms: batch.map(({ room, readOp }) => ({ roomId: room.id, readOp })),
    });
    const answers: Unread[] = [];
    for (let at = 0; at < places.length; at += UNREAD_ROOMS_MAX) {
      const batch = places.slice(at, at + UNREAD_ROOMS_MAX);
      const counts = await promised<Unread[]>((done) =>
        this.#router.readEach(batch, unreadQuery, argsOf, freshness, done),
      );
      answers.push(...counts);
    }
    return answers;
  }

  hasPrimary({ vshard }: Room): boolean {
    return this.#groups.get(this.#router.routes.of(vshard).group)?.local?.replica.hasLeader ?? true;
  }

  watch(room: Room, watcher: RoomWatcher): () => void {
    return this.#router.of(room).watch(room, watcher);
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
    const page = await promised<ListedRoom[]>((done) =>
      this.#router.listRooms({ afterId, limit }, freshness, done),
    );
    const last = page.length === limit ? page.at(-1) : undefined;
    return {
      rooms: page.filter(({ id, head }) => head > 0 && !isHiddenRoom(id)),
      next: last && formatUuid(last.id),
    };
  }

  /** Each group keeps the policy. If a change reached only some, the strictest limits are shown. */
  async retention(): Promise<Retention> {
    const answers = await Promise.all(
      this.#groups.roomGroups.map((group) =>
        ask(group, retentionQuery, { roomId: NO_ID }, "fresh"),
      ),
    );
    function strictest(limit: keyof Retention): number {
      const limits = answers.flatMap(({ ofCluster }) => ofCluster[limit] || []);
      return limits.length > 0 ? Math.min(...limits) : 0;
    }
    return { maxAgeSeconds: strictest("maxAgeSeconds"), maxCount: strictest("maxCount") };
  }

  async setRetention(policy: Retention): Promise<void> {
    await Promise.all(
      this.#groups.roomGroups.map((group) => order(group, clusterRetentionOrder(policy))),
    );
  }

  roomRetention(room: Room): Promise<RoomRetention> {
    return ask(this.#router.of(room), retentionQuery, { roomId: room.id }, "fresh");
  }

  async setRoomRetention(room: Room, policy: Retention | undefined): Promise<void> {
    await order(this.#router.of(room), roomRetentionOrder(room, policy));
  }

  async erase(room: Room, roomOp: number): Promise<void> {
    await order(this.#router.of(room), eraseOrder(room, roomOp));
  }

  status(): ClusterStatus {
    const { self, identity } = this.#folder;
    return {
      node: self.name,
      groups: this.#groups.all.map(({ config, local }) => {
        const { view, commit, role, hasLeader } = present(local).replica;
        const primary = hasLeader ? this.nodeName(primaryOf(config, view)) : null;
        const status = hasLeader || role === "recovering" ? STATUS_WORDS[role] : "view_change";
        return { id: config.group, view, primary, commit, status };
      }),
      nodes: identity.nodes.map(({ id, name }) => ({
        name,
        role: "replica",
        up: id === self.id || this.#host.isLinked(id),
      })),
      fingerprint: fingerprintOf(originOf(identity)),
      encryption: this.#encryption(),
    };
  }

  nodeName(id: number): string {
    return this.#folder.identity.nodes.find((node) => node.id === id)?.name ?? String(id);
  }

  unreadiness(): string | undefined {
    for (const { config, local } of this.#groups.all) {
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
    const { keyring } = this.#host;
    if (!keyring) return null;
    const ids = this.#groups.all.flatMap(({ local }) => {
      const { journal, archive } = present(local);
      return [...journal.keyIdsInUse, ...archive.keyIdsInUse()];
    });
    return { current_key: keyring.currentId, keys_in_use: [...new Set(ids)].sort((a, b) => a - b) };
  }
}
