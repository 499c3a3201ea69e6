import { ChatError } from "../../net/errors.ts";
import { formatUuid, isHiddenRoom, parseUuid, type Room } from "../../net/ids.ts";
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
import type { Freshness, RoomGroup, RoomWatcher } from "../group/room-group.ts";
import { UNREAD_ROOMS_MAX, type Unread, unreadQuery } from "../rooms/message-queries.ts";
import {
  type ListedRoom,
  type Page,
  pageQuery,
  type Query,
  retentionQuery,
} from "../rooms/queries.ts";
import { type Draft, eraseOrder, roomRetentionOrder } from "../rooms/writes.ts";
import type { ClusterRetention } from "../roster/cluster-retention.ts";
import type { Routes } from "../routing/routes.ts";
import type { Features } from "./features.ts";
import { ask, order } from "./group-calls.ts";
import type { Rooms } from "./hosted-mirror.ts";
import type { Standing } from "./standing.ts";
import type { Topology } from "./topology.ts";

/** The whole cluster as the edge sees it: each room's work goes to the group that holds its vShard. */
export class ClusterChat implements Chat {
  readonly #topology: Topology;
  readonly #rooms: Rooms;
  readonly #routes: Routes;
  readonly #retention: ClusterRetention;
  readonly #standing: Standing;

  constructor(
    topology: Topology,
    { rooms, router }: Features,
    retention: ClusterRetention,
    standing: Standing,
  ) {
    this.#topology = topology;
    this.#rooms = rooms;
    this.#routes = router.routes;
    this.#retention = retention;
    this.#standing = standing;
  }

  send(draft: Draft, done: SendCallback, lane?: object): void {
    this.#rooms.of(draft.room).write(draft, done, lane);
  }

  read(room: Room, after: number, limit: number, freshness: Freshness): Promise<Page> {
    return ask(this.#rooms.of(room), pageQuery, { roomId: room.id, after, limit }, freshness);
  }

  readFeed(room: Room, after: number, limit: number): Promise<Page> {
    const read = (freshness: Freshness): Promise<Page> => this.read(room, after, limit, freshness);
    if (!this.#topology.mirror?.isFilled) return read("fresh");
    const members = this.#groupOf(room)?.config.members ?? [];
    if (!members.some((node) => this.#topology.isUp(node))) return read("stale");
    return read("fresh").catch(() => read("stale"));
  }

  ask<Args, Result>(
    room: Room,
    query: Query<Args, Result>,
    args: Args,
    freshness: Freshness,
  ): Promise<Result> {
    return ask(this.#rooms.of(room), query, args, freshness);
  }

  async unread(places: readonly ReadPlace[], freshness: Freshness): Promise<Unread[]> {
    const argsOf = (batch: ReadPlace[]) => ({
      rooms: batch.map(({ room, readOp }) => ({ roomId: room.id, readOp })),
    });
    const answers: Unread[] = [];
    for (let at = 0; at < places.length; at += UNREAD_ROOMS_MAX) {
      const batch = places.slice(at, at + UNREAD_ROOMS_MAX);
      const counts = await promised<Unread[]>((done) =>
        this.#rooms.readEach(batch, unreadQuery, argsOf, freshness, done),
      );
      answers.push(...counts);
    }
    return answers;
  }

  hasPrimary(room: Room): boolean {
    return this.#groupOf(room)?.local?.replica.hasLeader ?? true;
  }

  watch(room: Room, watcher: RoomWatcher): () => void {
    return this.#rooms.of(room).watch(room, watcher);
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
      this.#rooms.listRooms({ afterId, limit }, freshness, done),
    );
    const last = page.length === limit ? page.at(-1) : undefined;
    return {
      rooms: page.filter(({ id, head }) => head > 0 && !isHiddenRoom(id)),
      next: last && formatUuid(last.id),
    };
  }

  retention(): Promise<Retention> {
    return this.#retention.read();
  }

  setRetention(policy: Retention): Promise<void> {
    return this.#retention.set(policy);
  }

  roomRetention(room: Room): Promise<RoomRetention> {
    return ask(this.#rooms.of(room), retentionQuery, { roomId: room.id }, "fresh");
  }

  async setRoomRetention(room: Room, policy: Retention | undefined): Promise<void> {
    await order(this.#rooms.of(room), roomRetentionOrder(room, policy));
  }

  async erase(room: Room, roomOp: number): Promise<void> {
    await order(this.#rooms.of(room), eraseOrder(room, roomOp));
  }

  status(): Promise<ClusterStatus> {
    return this.#standing.status();
  }

  nodeName(id: number): string {
    return this.#standing.nodeName(id);
  }

  unreadiness(): string | undefined {
    return this.#standing.unreadiness();
  }

  #groupOf({ vshard }: Room): RoomGroup | undefined {
    return this.#topology.groups.serving.get(this.#routes.of(vshard).group);
  }
}
