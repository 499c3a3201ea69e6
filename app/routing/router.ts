import { ChatError } from "../../net/errors.ts";
import { type Room, VSHARD_COUNT } from "../../net/ids.ts";
import type { Directory } from "../directory/directory.ts";
import type { Host } from "../group/host.ts";
import type { Freshness, RoomGroup } from "../group/room-group.ts";
import type { Holding } from "../rooms/holding.ts";
import { Moved } from "../rooms/moved.ts";
import type { ListedRoom, Query } from "../rooms/queries.ts";
import { holdingsQuery } from "../rooms/vshard-queries.ts";
import { HOLD_MS, WAITING_MAX } from "../vsr/outbox.ts";
import type { Groups } from "./groups.ts";
import { elapsedMs, type Moment } from "./held-work.ts";
import { listOnce } from "./listing.ts";
import { Routes } from "./routes.ts";
import { type RouteContext, VshardRoute } from "./vshard-route.ts";

/** The pause between two askings of the directory for a route that no group knows. */
const REFRESH_MS = 250;

/** `write`, `read` and `watch` as a `RoomGroup` has them, for the rooms of one vShard. */
export type RoomAccess = Pick<RoomGroup, "write" | "read" | "watch">;

export interface RouterOptions {
  readonly groups: Groups;
  readonly directory: Directory;
  readonly host: Pick<Host, "nowUs" | "defer" | "note">;
  /** The room groups that the cluster began with, in order. The list never changes. */
  readonly founders: readonly number[];
}

/** Takes each room's work to the group that owns it, and holds the work while the room moves. */
export class Router {
  readonly routes: Routes;

  readonly #options: RouterOptions;
  readonly #context: RouteContext;
  readonly #vshards: (VshardRoute | undefined)[] = new Array(VSHARD_COUNT).fill(undefined);
  readonly #probed = new Set<RoomGroup>();
  #retries: (() => void)[] = [];
  /** No less than what all vShards hold. */
  #heldCount = 0;
  #refreshAtMs = 0;
  #isAwake = false;

  constructor(options: RouterOptions) {
    const { groups, directory, host, founders } = options;
    this.#options = options;
    this.#context = {
      groups,
      now: this.#moment(0),
      unsettled: new Set(),
      admit: () => (++this.#heldCount > WAITING_MAX ? overloaded() : undefined),
      wake: () => this.#wake(),
      note: (group, event) => host.note(group, event),
    };
    this.routes = new Routes(directory.records, founders);
    this.routes.changes.add((vshard, route) => this.#vshards[vshard]?.learn(route, true));
    groups.changes.add(() => {
      for (const vshard of this.#vshards) vshard?.settle();
    });
  }

  /** Whether no write or read is being held for a vShard that is moving. */
  get isDrained(): boolean {
    return this.#context.unsettled.values().every(({ held }) => held.size === 0);
  }

  /** For the room and the hidden rooms that go with it. It stays good when they move. */
  of(room: Pick<Room, "vshard">): RoomAccess {
    return this.#routeOf(room.vshard);
  }

  /**
   * Runs a query about many rooms, once for each group that has some of them. The query must give
   * one result for each of the items that `argsOf` is given. `done` gets them in the items' order.
   */
  readEach<Item extends { readonly room: Room }, Args, Result>(
    items: readonly Item[],
    query: Query<Args, Result[]>,
    argsOf: (items: Item[]) => Args,
    freshness: Freshness,
    done: (outcome: Result[] | ChatError) => void,
  ): void {
    const results = new Map<Item, Result | ChatError>();
    const total = new Set(items).size;
    const take = (part: Item[], outcome: Result[] | ChatError): void => {
      for (const [at, item] of part.entries()) {
        results.set(item, outcome instanceof ChatError ? outcome : (outcome[at] as Result));
      }
      if (results.size < total) return;
      const error = results.values().find((result) => result instanceof ChatError);
      done(error ?? items.map((item) => results.get(item) as Result));
    };
    const readByVshard = (part: Item[]): void => {
      for (const [vshard, same] of Map.groupBy(part, ({ room }) => room.vshard)) {
        this.of({ vshard }).read(query, argsOf(same), freshness, (outcome) => take(same, outcome));
      }
    };

    if (total === 0) done([]);
    const groupOf = ({ room }: Item): number => this.#routeOf(room.vshard).route.group;
    for (const [id, part] of Map.groupBy(new Set(items), groupOf)) {
      const group = this.#options.groups.get(id);
      const vshards = [...new Set(part.map(({ room }) => room.vshard))];
      if (!group) readByVshard(part);
      group?.readOwned(vshards, query, argsOf(part), freshness, (outcome) =>
        outcome instanceof Moved ? readByVshard(part) : take(part, outcome),
      );
    }
  }

  /** A page of all groups' rooms in file order, hidden and empty ones too. No move hides a room. */
  listRooms(
    page: { afterId?: Uint8Array | undefined; limit: number },
    freshness: Freshness,
    done: (outcome: ListedRoom[] | ChatError) => void,
    since = this.#context.now,
  ): void {
    listOnce(this.#options.groups.roomGroups, page, freshness, (outcome) => {
      if (outcome) done(outcome);
      else if (elapsedMs(since, this.#context.now) >= HOLD_MS) {
        done(new ChatError("unavailable", "some rooms are moving to another group", 1000));
      } else if (this.#retries.length >= WAITING_MAX) done(overloaded());
      else this.#retries.push(() => this.listRooms(page, "fresh", done, since));
    });
  }

  tick(elapsedMs: number): void {
    const context = this.#context;
    context.now = this.#moment(context.now.tickMs + elapsedMs);
    this.#heldCount = 0;
    for (const { held, route } of context.unsettled) {
      if (held.expire(context.now) > 0) context.note(route.group, "reroute_expired");
      this.#heldCount += held.size;
    }
    if (context.unsettled.size > 0) this.#probe();
    if (this.#retries.length > 0) for (const retry of this.#retries.splice(0)) retry();
  }

  #routeOf(vshard: number): VshardRoute {
    this.#vshards[vshard] ??= new VshardRoute(vshard, this.routes.of(vshard), this.#context);
    return this.#vshards[vshard];
  }

  #moment(tickMs: number): Moment {
    return { tickMs, wallMs: this.#options.host.nowUs() / 1000 };
  }

  #wake(): void {
    if (this.#isAwake) return;
    this.#isAwake = true;
    this.#options.host.defer(() => {
      this.#isAwake = false;
      this.#probe();
    });
  }

  /** Asks each group about the vShards that should be there by now. It writes nothing. */
  #probe(): void {
    const wanted = this.#context.unsettled.values().filter(({ isWanted }) => isWanted);
    for (const [id, all] of Map.groupBy(wanted, ({ route }) => route.group)) {
      const group = this.#options.groups.get(id);
      const unsure = all.filter(({ isActive }) => !isActive);
      if (!group) this.#refresh(id);
      if (!group || unsure.length === 0 || this.#probed.has(group)) continue;
      this.#probed.add(group);
      const vshards = unsure.map(({ vshard }) => vshard);
      group.read(holdingsQuery, { vshards }, "fresh", (holdings) => {
        this.#probed.delete(group);
        if (holdings instanceof ChatError) return;
        for (const [at, holding] of holdings.entries()) this.#onProbe(id, unsure[at], holding);
      });
    }
  }

  #onProbe(group: number, vshard: VshardRoute | undefined, holding: Holding): void {
    vshard?.hear(group, holding);
    if (!vshard || vshard.isActive || vshard.route.group !== group) return;
    const isArriving = holding.state === "receiving" && holding.epoch === vshard.route.epoch;
    if (!isArriving) this.#refresh(group);
  }

  /** The ghost has gone, and so the directory has the route. */
  #refresh(group: number): void {
    const { tickMs } = this.#context.now;
    if (tickMs < this.#refreshAtMs) return;
    this.#refreshAtMs = tickMs + REFRESH_MS;
    this.#context.note(group, "route_lost");
    this.#options.directory.fresh(() => {});
  }
}

function overloaded(): ChatError {
  const message = `the node is holding ${WAITING_MAX} requests for rooms that are moving`;
  return new ChatError("unavailable", message, 1000);
}
