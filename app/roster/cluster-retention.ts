// The cluster's retention policy, of which each room group keeps a copy.
import { NO_ID } from "../../net/ids.ts";
import { promised } from "../edge/promised.ts";
import type { RoomGroup } from "../group/room-group.ts";
import type { Retention } from "../rooms/items.ts";
import { retentionQuery } from "../rooms/queries.ts";
import { clusterRetentionOrder, type Receipt } from "../rooms/writes.ts";
import { CONTROL_GROUP } from "../routing/groups.ts";
import { liveGroups, type Roster } from "./roster.ts";
import type { RosterLog } from "./roster-log.ts";

/** Gives any group that is not retired, whatever its state. Throws a `ChatError`. */
export type GroupById = (id: number) => RoomGroup;

/** The room groups that have opened, and may hold rooms. */
export function openedGroupIds(roster: Roster): number[] {
  return liveGroups(roster)
    .filter(({ id, state }) => id !== CONTROL_GROUP && state !== "forming")
    .map(({ id }) => id);
}

/** Every method rejects with a `ChatError`. */
export class ClusterRetention {
  readonly #log: RosterLog;
  readonly #groupById: GroupById;

  constructor(log: RosterLog, groupById: GroupById) {
    this.#log = log;
    this.#groupById = groupById;
  }

  /** If a change reached only some groups, the strictest limits are given. */
  async read(): Promise<Retention> {
    const answers = await Promise.all(
      openedGroupIds(this.#log.current).map((id) =>
        promised<ReturnType<typeof retentionQuery.run>>((done) =>
          this.#groupById(id).read(retentionQuery, { roomId: NO_ID }, "fresh", done),
        ),
      ),
    );
    function strictest(limit: keyof Retention): number {
      const limits = answers.flatMap(({ ofCluster }) => ofCluster[limit] || []);
      return limits.length > 0 ? Math.min(...limits) : 0;
    }
    return { maxAgeSeconds: strictest("maxAgeSeconds"), maxCount: strictest("maxCount") };
  }

  async set(policy: Retention): Promise<void> {
    const written = new Set<number>();
    const unwritten = (roster: Roster): number[] =>
      openedGroupIds(roster).filter((id) => !written.has(id));
    for (let due = unwritten(this.#log.current); due.length > 0; ) {
      await Promise.all(due.map((id) => this.#write(id, policy)));
      for (const id of due) written.add(id);
      // A forming group opens only on the revision that its copy was made at, so this voids the copy.
      const roster = await this.#log.change(({ groups }) => {
        const group = groups.find(({ state }) => state === "forming");
        return group && { group };
      });
      due = unwritten(roster);
    }
  }

  async copyTo(id: number): Promise<void> {
    await this.#write(id, await this.read());
  }

  #write(id: number, policy: Retention): Promise<Receipt> {
    return promised((done) => this.#groupById(id).write(clusterRetentionOrder(policy), done));
  }
}
