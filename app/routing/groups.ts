import { assert } from "../../net/assert.ts";
import { ChatError } from "../../net/errors.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { Listeners } from "../cluster/listeners.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { FOLLOW, PUSH } from "./feed-protocol.ts";
import { FeedServer } from "./feed-server.ts";
import { Follower } from "./follower.ts";

export const CONTROL_GROUP = 0;

interface Member {
  readonly group: RoomGroup;
  readonly server: FeedServer;
  readonly follower: Follower;
}

/**
 * Every group of the cluster, the control group included, whether this node has a replica of it or
 * not. Being here is what makes a group's `watch` work with no replica. The node still gives each
 * group its frames, links and ticks.
 */
export class Groups {
  /** A group has been added or removed. */
  readonly changes = new Listeners<[]>();

  readonly #cluster: Cluster;
  readonly #members = new Map<number, Member>();
  readonly #leaving = new Map<RoomGroup, () => void>();

  constructor(cluster: Cluster, groups: Iterable<RoomGroup> = []) {
    this.#cluster = cluster;
    cluster.serve(FOLLOW, (call, reply, from) => {
      const server = this.#members.get(call.group)?.server;
      reply(server ? server.onFollow(call, from) : unknownGroup(call.group));
    });
    cluster.serve(PUSH, (push, reply) => {
      const follower = this.#members.get(push.group)?.follower;
      reply(follower ? follower.onPush(push) : unknownGroup(push.group));
    });
    cluster.links.add((node, isUp) => {
      if (!isUp) for (const { follower } of this.#members.values()) follower.onLinkDown(node);
    });
    for (const group of groups) this.add(group);
  }

  get all(): RoomGroup[] {
    return [...this.#members.values()].map(({ group }) => group);
  }

  /** All but the control group. */
  get roomGroups(): RoomGroup[] {
    return this.all.filter(({ config }) => config.group !== CONTROL_GROUP);
  }

  get(id: number): RoomGroup | undefined {
    return this.#members.get(id)?.group;
  }

  add(group: RoomGroup): void {
    const id = group.config.group;
    assert(!this.#members.has(id), `group ${id} is added once`);
    const server = new FeedServer(group, this.#cluster);
    group.publisher = server;
    this.#members.set(id, { group, server, follower: new Follower(group, this.#cluster) });
    this.changes.emit();
  }

  /** Keep serving the group until `done`, by when it has answered all that it was asked. */
  remove(id: number, done: () => void): void {
    const group = this.get(id);
    assert(group !== undefined, `group ${id} is there to remove`);
    this.#members.delete(id);
    group.publisher = group.watchers.onChange = undefined;
    this.#leaving.set(group, done);
    this.changes.emit();
  }

  tick(elapsedMs: number): void {
    for (const { server, follower } of this.#members.values()) {
      server.tick(elapsedMs);
      follower.tick(elapsedMs);
    }
    for (const [group, done] of this.#leaving) {
      if (group.isIdle && this.#leaving.delete(group)) done();
    }
  }
}

export function unknownGroup(id: number): ChatError {
  return new ChatError("unavailable", `the node does not know group ${id}`, 1000);
}
