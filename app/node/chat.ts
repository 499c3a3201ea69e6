import { present } from "../../net/assert.ts";
import { ChatError } from "../../net/errors.ts";
import { formatUuid, isHiddenRoom, parseUuid, type Room } from "../../net/ids.ts";
import { compareRooms } from "../../storage/snapshot/format.ts";
import type { Chat, ClusterStatus, RoomSummary, SendCallback } from "../edge/chat.ts";
import type { Freshness, RoomGroup, RoomWatcher } from "../group/room-group.ts";
import { type Page, pageQuery, type Query, roomsQuery } from "../rooms/queries.ts";
import type { Draft } from "../rooms/writes.ts";
import { primaryOf } from "../vsr/ports.ts";
import type { NodeFolder } from "./folder.ts";

const STATUS_WORDS = {
  primary: "normal",
  backup: "normal",
  changing: "view_change",
  recovering: "recovering",
} as const;

/** Runs a query for a caller that can await. Rejects with a `ChatError`. */
export function ask<Args, Result>(
  group: RoomGroup,
  query: Query<Args, Result>,
  args: Args,
  freshness: Freshness,
): Promise<Result> {
  return new Promise((resolve, reject) => {
    group.read(query, args, freshness, (outcome) =>
      outcome instanceof ChatError ? reject(outcome) : resolve(outcome),
    );
  });
}

/** The whole cluster as the edge sees it: each room's work goes to the group that holds its vShard. */
export class ClusterChat implements Chat {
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
    this.#isLinked = isLinked;
  }

  groupOf(room: Room): RoomGroup {
    return present(this.#groups[room.vshard % this.#groups.length]);
  }

  send(draft: Draft, done: SendCallback): void {
    this.groupOf(draft.room).write(draft, done);
  }

  read(room: Room, after: number, limit: number, freshness: Freshness): Promise<Page> {
    return ask(this.groupOf(room), pageQuery, { roomId: room.id, after, limit }, freshness);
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
      this.#groups.map((group) => ask(group, roomsQuery, { afterId, limit }, freshness)),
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

  status(): ClusterStatus {
    const { self, identity } = this.#folder;
    const nameOf = (id: number): string | null =>
      identity.nodes.find((node) => node.id === id)?.name ?? null;
    return {
      node: self.name,
      groups: this.#groups.map(({ config, local }) => {
        const { view, commit, role, hasLeader } = present(local).replica;
        const primary = hasLeader ? nameOf(primaryOf(config, view)) : null;
        const status = hasLeader || role === "recovering" ? STATUS_WORDS[role] : "view_change";
        return { id: config.group, view, primary, commit, status };
      }),
      nodes: identity.nodes.map(({ id, name }) => ({
        name,
        role: "replica",
        up: id === self.id || this.#isLinked(id),
      })),
    };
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
}
