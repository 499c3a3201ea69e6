import { ChatError } from "../../net/errors.ts";
import { VSHARD_COUNT } from "../../net/ids.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { isLeading, ledView } from "../cluster/leadership.ts";
import type { Directory } from "../directory/directory.ts";
import type { Done } from "../directory/log.ts";
import type { Host } from "../group/host.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { vshardSchema } from "../rooms/vshard-queries.ts";
import { CONTROL_GROUP, type Groups } from "../routing/groups.ts";
import type { Routes } from "../routing/routes.ts";
import { Context, DEFAULT_MIGRATION_SETTINGS, type MigrationSettings } from "./context.ts";
import { Coordinator } from "./coordinator.ts";
import { type Figures, gatherFigures, serveFigures } from "./figures.ts";
import { Mover } from "./mover.ts";
import { Moves, type StoredMove } from "./moves.ts";
import { type Move, ORDER, PROGRESS, type Progress, ROUTING_UPDATE } from "./protocol.ts";
import { serveAsTarget } from "./receiver.ts";
import { serveSpreading, spreadOnce } from "./spread.ts";
import { forAll } from "./steps.ts";

export type WantedMove = Pick<Move, "vshard" | "to">;

export type MoveStatus =
  { readonly state: "arrived" | "moving" } | { readonly state: "failed"; readonly cause: string };

export interface MigrationsOptions {
  readonly cluster: Cluster;
  readonly groups: Groups;
  readonly directory: Directory;
  readonly routes: Routes;
  readonly host: Pick<Host, "defer" | "note">;
  readonly settings?: Partial<MigrationSettings>;
  /** False while the node is drained, so that no group is handed to it. */
  mayLead?(): boolean;
}

/** Moves vShards between groups. Every node runs one, and any node's may be asked. */
export class Migrations {
  readonly #context: Context;
  readonly #directory: Directory;
  readonly #routes: Routes;
  readonly #moves: Moves;
  readonly #coordinator: Coordinator;
  readonly #movers = new Map<RoomGroup, Mover>();
  #calmSinceMs = 0;

  constructor(options: MigrationsOptions) {
    const { cluster, groups, directory, routes, host, settings, mayLead = () => true } = options;
    const context = new Context(cluster, groups, host, {
      ...DEFAULT_MIGRATION_SETTINGS,
      ...settings,
    });
    this.#context = context;
    this.#directory = directory;
    this.#routes = routes;
    this.#moves = new Moves(directory.records, routes);
    this.#coordinator = new Coordinator(context, this.#moves, routes);

    serveAsTarget(context);
    serveFigures(context);
    serveSpreading(context, mayLead);
    cluster.serve(ORDER, ({ group, moves }, reply) => {
      const mover = this.#movers.values().find((one) => one.group.config.group === group);
      if (mover?.isCurrent()) reply(mover.order(moves));
      else reply(new ChatError("unavailable", `the node does not lead group ${group}`));
    });
    cluster.serve(ROUTING_UPDATE, (moves, reply) => {
      const record = ({ vshard, to, epoch }: Move, done: Done): void =>
        routes.record(vshard, { group: to, epoch }, done);
      forAll(moves, record, reply);
    });
    cluster.serve(PROGRESS, (_, reply) => {
      reply([...this.#movers.values()].flatMap(({ progress }) => progress));
    });
  }

  /** The moves that have been asked for, and have neither arrived nor been given up. */
  get pending(): Move[] {
    return this.#moves.pending;
  }

  /** The pending moves, and those that were given up, each with its cause. */
  get open(): StoredMove[] {
    return this.#moves.open;
  }

  /**
   * Stores the moves, which then go on by themselves; `statusOf` tells when each is over. A vShard
   * that is there already, or on its way there, is left alone. A refusal of one stores none.
   */
  move(wanted: readonly WantedMove[], done: Done): void {
    this.#directory.fresh((error) => {
      const isRepeated = new Set(wanted.map(({ vshard }) => vshard)).size < wanted.length;
      const refusal = isRepeated
        ? new ChatError("invalid", "a vShard is named twice")
        : wanted.map((move) => this.#refusalOf(move)).find(Boolean);
      if (error || refusal) return done(error ?? refusal);
      const moves = wanted
        .filter((move) => this.statusOf(move).state === "failed")
        .map(({ vshard, to }) => ({ vshard, to, epoch: this.#routes.of(vshard).epoch + 1 }));
      forAll(moves, (move, next) => this.#moves.add(move, next), done);
    });
  }

  /** Withdraws these vShards' moves. One that is at its fence by then arrives all the same. */
  cancel(vshards: readonly number[], done: Done): void {
    this.#directory.fresh((error) => {
      const open = vshards.filter((vshard) => this.#moves.of(vshard));
      if (error) done(error);
      else forAll(open, (vshard, next) => this.#moves.remove(vshard, next), done);
    });
  }

  /** By this node's directory. On another node than `move` ran on, call `directory.fresh` first. */
  statusOf({ vshard, to }: WantedMove): MoveStatus {
    const move = this.#moves.of(vshard);
    if (move?.to === to) {
      return move.failure === undefined
        ? { state: "moving" }
        : { state: "failed", cause: move.failure };
    }
    if (this.#routes.of(vshard).group === to) return { state: "arrived" };
    return { state: "failed", cause: "the move was withdrawn, or another took its place" };
  }

  /** The batches that are being copied just now, from every node that can be reached. */
  progress(done: (batches: Progress[]) => void): void {
    this.#context.cluster.askAll(PROGRESS, undefined, (outcomes) =>
      done([...outcomes.values()].flatMap((list) => (list instanceof ChatError ? [] : list))),
    );
  }

  figures(done: (figures: Figures) => void): void {
    gatherFigures(this.#context, this.#routes, done);
  }

  tick(elapsedMs: number): void {
    const { groups, settings } = this.#context;
    this.#context.tick(elapsedMs);
    this.#tickMovers();

    const { nowMs } = this.#context;
    const control = groups.get(CONTROL_GROUP);
    if (!control || !isLeading(control) || !this.#directory.isTrusted) this.#calmSinceMs = nowMs;
    else this.#coordinator.tick();
    if (settings.spreadMs === 0 || nowMs - this.#calmSinceMs < settings.spreadMs) return;
    this.#calmSinceMs = nowMs;
    if (this.pending.length === 0) spreadOnce(this.#context);
  }

  #tickMovers(): void {
    const groups = this.#context.groups.roomGroups;
    for (const [group, mover] of this.#movers) {
      if (mover.isCurrent() && groups.includes(group)) continue;
      mover.end();
      this.#movers.delete(group);
    }
    for (const group of groups) {
      const { local, config } = group;
      const view = ledView(group);
      if (view !== undefined && local?.replica.isCaughtUp && !this.#movers.has(group)) {
        const isExpected = (vshard: number): boolean =>
          !this.#directory.isTrusted ||
          this.statusOf({ vshard, to: config.group }).state === "moving";
        this.#movers.set(group, new Mover(this.#context, group, local.machine, view, isExpected));
      }
      this.#movers.get(group)?.tick();
    }
  }

  #refusalOf({ vshard, to }: WantedMove): ChatError | undefined {
    if (!vshardSchema.safeParse(vshard).success) {
      return new ChatError("invalid", `a vShard is a number from 0 to ${VSHARD_COUNT - 1}`);
    }
    if (to === CONTROL_GROUP || !this.#context.groups.get(to)) {
      return new ChatError("not_found", `the cluster has no room group ${to}`);
    }
    const move = this.#moves.of(vshard);
    if (!move || move.failure !== undefined || move.to === to) return undefined;
    return new ChatError("invalid", `vShard ${vshard} is on its way to group ${move.to}`);
  }
}
