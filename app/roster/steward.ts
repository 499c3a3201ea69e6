// Takes groups through their states. The roster says what is left to do, so any primary can go on.
import { ChatError } from "../../net/errors.ts";
import { isLeading } from "../cluster/leadership.ts";
import type { Directory } from "../directory/directory.ts";
import { promised } from "../edge/promised.ts";
import type { RoomGroup } from "../group/room-group.ts";
import type { Migrations } from "../migration/migrations.ts";
import { ALL_VSHARDS, type Holding } from "../rooms/holding.ts";
import { holdingsQuery } from "../rooms/vshard-queries.ts";
import type { Routes } from "../routing/routes.ts";
import { groupRetirement } from "./changes.ts";
import { type ClusterRetention, type GroupById, openedGroupIds } from "./cluster-retention.ts";
import { type GroupState, groupNumbered, type RosterGroup } from "./roster.ts";
import type { RosterLog } from "./roster-log.ts";

const RETRY_MS = 250;
const RETIRE_PATIENCE_MS = 3000;
const CHECK_MS = 20;

export interface StewardOptions {
  readonly roster: RosterLog;
  readonly control: RoomGroup;
  readonly directory: Directory;
  readonly routes: Routes;
  readonly migrations: Migrations;
  readonly retention: ClusterRetention;
  readonly groupById: GroupById;
  onOpened(group: number): void;
}

export class Steward {
  readonly #options: StewardOptions;
  /** The groups that are being seen to, or were a moment ago. */
  readonly #busy = new Set<number>();

  constructor(options: StewardOptions) {
    this.#options = options;
  }

  /** Resolves once an empty group is retired. Rejects with a `ChatError`. */
  async retire(id: number): Promise<void> {
    const { roster: log } = this.#options;
    const stateNow = (): GroupState | undefined => groupNumbered(log.current, id)?.state;
    const isFirstStep = groupRetirement(await log.fresh(), id)?.group?.state === "retiring";
    const obstacle = isFirstStep && (await this.#obstacle(id));
    if (obstacle) throw obstacle;
    await log.change((roster) => groupRetirement(roster, id));

    const deadlineMs = performance.now() + RETIRE_PATIENCE_MS;
    while (stateNow() === "retiring" && performance.now() < deadlineMs) await Bun.sleep(CHECK_MS);
    if (stateNow() === "retired") return await log.announce();
    throw new ChatError("unavailable", `group ${id} has not been found empty yet`, 1000);
  }

  tick(): void {
    const { roster: log, control } = this.#options;
    for (const group of log.current.groups) {
      const isDue = group.state === "forming" || group.state === "retiring";
      if (isDue && !this.#busy.has(group.id) && isLeading(control)) void this.#advance(group);
    }
  }

  async #advance(group: RosterGroup): Promise<void> {
    this.#busy.add(group.id);
    try {
      await (group.state === "forming" ? this.#open(group) : this.#close(group));
    } catch (error) {
      if (!(error instanceof ChatError)) throw error;
    }
    await Bun.sleep(RETRY_MS);
    this.#busy.delete(group.id);
  }

  async #open(group: RosterGroup): Promise<void> {
    const { roster: log, retention, control, onOpened } = this.#options;
    const isUp = (node: number): boolean =>
      node === control.config.self || control.host.isLinked(node);
    if (!group.members.every(isUp)) return;
    const before = await log.fresh();
    if (groupNumbered(before, group.id)?.state !== "forming") return;
    await retention.copyTo(group.id);
    const after = await log.change(({ revision }) =>
      revision === before.revision ? { group: { ...group, state: "open" } } : undefined,
    );
    if (groupNumbered(after, group.id)?.state === "open") onOpened(group.id);
  }

  /** No node that knows a group is retiring moves anything to it, so this second look is final. */
  async #close(group: RosterGroup): Promise<void> {
    const { roster: log } = this.#options;
    const before = await log.fresh();
    if (groupNumbered(before, group.id)?.state !== "retiring") return;
    await log.announce();
    const state = (await this.#obstacle(group.id)) ? "open" : "retired";
    await log.change(({ revision }) =>
      revision === before.revision ? { group: { ...group, state } } : undefined,
    );
  }

  /** What keeps a group from being retired. Rejects with a `ChatError` if that can't be told. */
  async #obstacle(id: number): Promise<ChatError | undefined> {
    const { roster: log, directory, routes, migrations, groupById } = this.#options;
    await promised((done) => directory.fresh(done));
    const count =
      routes.vshardsOf(id).length + migrations.pending.filter(({ to }) => to === id).length;
    if (count > 0) {
      const advice = `run rebalance --empty ${id} first`;
      return new ChatError("invalid", `group ${id} has ${count} of the vShards; ${advice}`);
    }
    // A ghost is swept only on its target's word, so those that point here must go first too.
    const areClear = await Promise.all(
      openedGroupIds(log.current).map(async (other) => {
        const holdings = await promised<Holding[]>((done) =>
          groupById(other).read(holdingsQuery, { vshards: [...ALL_VSHARDS] }, "fresh", done),
        );
        return holdings.every(({ state, peer }) =>
          other === id ? state === "none" : state !== "fenced" || peer !== id,
        );
      }),
    );
    if (areClear.every(Boolean)) return undefined;
    return new ChatError("unavailable", `group ${id}'s last moves are still being swept`, 1000);
  }
}
