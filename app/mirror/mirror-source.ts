import { ChatError } from "../../net/errors.ts";
import { DamageError } from "../../storage/disk.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { runSteps, type Steps } from "../migration/steps.ts";
import type { Groups } from "../routing/groups.ts";
import type { AntiEntropy } from "../sync/anti-entropy.ts";
import { Feed, isCurrent } from "./feed.ts";
import { PieceCutter } from "./pieces.ts";
import {
  ANSWER_BYTES,
  FOLLOW,
  type Follow,
  NUDGE,
  type Place,
  PULL,
  type Pulled,
} from "./protocol.ts";

/** Rooms that are read from disk in one turn of the event loop. */
const ROOMS_PER_TURN = 16;

export interface MirrorSourceOptions {
  readonly cluster: Cluster;
  readonly groups: Groups;
  readonly sync: AntiEntropy;
}

/** Serves mirrors from this node's replicas. With no mirror, it costs nothing. */
export class MirrorSource {
  readonly #options: MirrorSourceOptions;
  /** By node and group. */
  readonly #feeds = new Map<string, Feed>();

  constructor(options: MirrorSourceOptions) {
    const { cluster, groups } = options;
    this.#options = options;
    cluster.serve(FOLLOW, (call, reply, from) => {
      const feed = this.#feedFor(call, from);
      if (feed) feed.onCall(call, reply);
      else reply(unfit(call.group));
    });
    cluster.serve(NUDGE, ({ group, session }, reply, from) => {
      const feed = this.#feeds.get(`${from} ${group}`);
      if (feed?.session === session) feed.nudge();
      reply(undefined);
    });
    cluster.serve(PULL, ({ group: id, places }, reply) => {
      const group = groups.get(id);
      if (!group) return reply(unfit(id));
      runSteps(
        pull(group, places, reply),
        () => true,
        (error) => error && reply(error),
      );
    });
  }

  tick(elapsedMs: number): void {
    for (const [key, feed] of this.#feeds) {
      if (feed.isOver) this.#feeds.delete(key);
      else feed.tick(elapsedMs);
    }
  }

  #feedFor({ group: id, session, serial }: Follow, node: number): Feed | undefined {
    const key = `${node} ${id}`;
    const open = this.#feeds.get(key);
    if (open?.session === session) return open.isOver ? undefined : open;
    const group = this.#options.groups.get(id);
    const domain = group && this.#options.sync.replicaOf(group);
    if (serial > 0 || !group?.local || !domain || !isCurrent(group)) return undefined;
    open?.end();
    const feed = new Feed(session, group, group.local.machine, domain);
    this.#feeds.set(key, feed);
    return feed;
  }
}

function* pull(group: RoomGroup, places: readonly Place[], reply: (pulled: Pulled) => void): Steps {
  const store = group.local?.machine.store;
  if (!store) throw unfit(group.config.group);
  const cutter = new PieceCutter(group, store, ANSWER_BYTES);
  let wholeCount = 0;
  for (const place of places) {
    if (group.local?.machine.store !== store) throw unfit(group.config.group);
    try {
      if (cutter.add(place)) break;
    } catch (error) {
      throw error instanceof DamageError ? new ChatError("unavailable", error.message) : error;
    }
    if (++wholeCount % ROOMS_PER_TURN === 0) yield (resume) => group.host.defer(resume);
  }
  reply({ pieces: cutter.pieces, wholeCount });
}

function unfit(group: number): ChatError {
  return new ChatError("unavailable", `the node has no current replica of group ${group}`);
}
