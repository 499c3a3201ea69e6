import { equalBytes } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import type { Room } from "../../net/ids.ts";
import type { GroupEvent } from "../group/host.ts";
import type { Freshness, RoomGroup } from "../group/room-group.ts";
import { InOrder, type RoomWatcher } from "../group/watchers.ts";
import { Moved } from "../rooms/moved.ts";
import type { Query } from "../rooms/queries.ts";
import type { Write } from "../rooms/writes.ts";
import type { Groups } from "./groups.ts";
import { HeldWork, type Moment, type WriteDone } from "./held-work.ts";
import type { Route } from "./routes.ts";

/** What a router's vShards share. */
export interface RouteContext {
  readonly groups: Groups;
  now: Moment;
  /** Those whose writes have nowhere to go just now. */
  readonly unsettled: Set<VshardRoute>;
  /** Makes room to hold one more write or read, or gives the refusal. */
  admit(): ChatError | undefined;
  /** A route has become unsure, and is worth asking about at once. */
  wake(): void;
  note(group: number, event: GroupEvent): void;
}

/**
 * The way to one vShard's rooms, wherever they are. Writes go only to an epoch that is known to have
 * begun, so a refusal is final for that route and no later write can pass a refused one.
 */
export class VshardRoute {
  readonly vshard: number;
  readonly held = new HeldWork();
  /** The newest that is known. */
  route: Route;
  /** Its epoch has begun, and is not known to have ended. */
  isActive = true;

  readonly #context: RouteContext;
  readonly #watches = new Map<InOrder, (() => void) | undefined>();
  #watched: RoomGroup | undefined;
  /** Where writes go. It is set only while none is unanswered on an older route. */
  #open: RoomGroup | undefined;
  #unanswered = 0;

  constructor(vshard: number, route: Route, context: RouteContext) {
    this.vshard = vshard;
    this.route = route;
    this.#context = context;
    this.settle();
  }

  /** Whether anything here is waiting for the vShard's owner. */
  get isWanted(): boolean {
    return this.held.size + this.#watches.size > 0;
  }

  /** As `RoomGroup.write`. The order of these calls holds through migrations too. */
  write(write: Write, done: WriteDone, lane?: object): void {
    const since = this.#context.now;
    if (this.#open) {
      this.#send(this.#open, write, done, lane, since);
      return;
    }
    const refusal = this.#context.admit();
    if (refusal) done(refusal);
    else this.held.addWrite({ write, done, lane, since });
  }

  /** As `RoomGroup.read`, for a query about this vShard's rooms. */
  read<Args, Result>(
    query: Query<Args, Result>,
    args: Args,
    freshness: Freshness,
    done: (outcome: Result | ChatError) => void,
    since = this.#context.now,
  ): void {
    const { route } = this;
    const group = this.#activeGroup();
    if (!group) {
      const retry = (): void => this.read(query, args, freshness, done, since);
      const refusal = this.#context.admit();
      if (refusal) done(refusal);
      else this.held.addRead({ since, retry, done });
      return;
    }
    group.readOwned([this.vshard], query, args, freshness, (outcome) => {
      if (!(outcome instanceof Moved)) return done(outcome);
      this.#context.note(route.group, "read_rerouted");
      // A stale refusal may come from a copy that has yet to receive the vShard.
      if (freshness === "fresh") this.#doubt(route);
      this.hear(route.group, outcome.holding);
      this.read(query, args, "fresh", done, since);
    });
  }

  /** As `RoomGroup.watch`. When the room moves, the watcher goes with it and gets `onSkip`. */
  watch(room: Room, watcher: RoomWatcher): () => void {
    const ordered = new InOrder(room, watcher);
    this.#watches.set(ordered, this.#watched?.watch(room, ordered));
    return () => {
      this.#watches.get(ordered)?.();
      this.#watches.delete(ordered);
    };
  }

  /** What a group has committed about this vShard. */
  hear(group: number, { state, epoch, peer }: Moved["holding"]): void {
    if (state === "owned") this.learn({ group, epoch }, true);
    else if (state === "fenced") this.learn({ group: peer, epoch }, false);
  }

  learn(route: Route, hasBegun: boolean): void {
    if (route.epoch > this.route.epoch) {
      this.route = route;
      this.#open = undefined;
    } else if (route.epoch < this.route.epoch || this.isActive || !hasBegun) return;
    this.isActive = hasBegun;
    if (!hasBegun) this.#context.wake();
    this.settle();
  }

  /** Lets go of whatever can go now. */
  settle(): void {
    const group = this.#activeGroup();
    if (group !== this.#open) this.#open = undefined;
    if (group && !this.#open && this.#unanswered === 0) {
      this.#open = group;
      group.epochs[this.vshard] = this.route.epoch;
      for (const { write, done, lane, since } of this.held.takeWrites()) {
        this.#send(group, write, done, lane, since);
      }
    }
    if (this.#open) this.#context.unsettled.delete(this);
    else this.#context.unsettled.add(this);
    if (!group) return;
    if (group !== this.#watched) this.#moveWatches(group);
    for (const read of this.held.takeReads()) read.retry();
  }

  #activeGroup(): RoomGroup | undefined {
    return this.isActive ? this.#context.groups.get(this.route.group) : undefined;
  }

  #send(
    group: RoomGroup,
    write: Write,
    done: WriteDone,
    lane: object | undefined,
    since: Moment,
  ): void {
    const { route } = this;
    const onOutcome: WriteDone = (outcome) => {
      this.#unanswered--;
      if (outcome instanceof Moved) {
        this.#context.note(route.group, "write_rerouted");
        this.held.addRefused({
          write,
          done: outcome.wasResent ? asResend(write, done) : done,
          lane,
          since,
        });
        this.#open = undefined;
        this.#doubt(route);
        this.hear(route.group, outcome.holding);
      } else if (this.#open || !lane || !isUnsure(outcome)) done(outcome);
      else for (const failed of [{ done }, ...this.held.takeLane(lane)]) failed.done(outcome);
      if (!this.#open && this.#unanswered === 0) this.settle();
    };
    this.#unanswered++;
    group.write(write, onOutcome, lane);
  }

  #doubt({ epoch }: Route): void {
    if (epoch !== this.route.epoch || !this.isActive) return;
    this.isActive = false;
    this.#context.wake();
    this.settle();
  }

  #moveWatches(group: RoomGroup): void {
    this.#watched = group;
    for (const [watcher, unwatch] of this.#watches) {
      unwatch?.();
      this.#watches.set(watcher, group.watch(watcher.room, watcher));
    }
    for (const watcher of [...this.#watches.keys()]) {
      if (this.#watches.has(watcher)) watcher.onSkip();
    }
  }
}

/** The write was not judged, as opposed to accepted or refused for what it says. */
function isUnsure(outcome: unknown): boolean {
  return outcome instanceof ChatError && ["unavailable", "disk_full"].includes(outcome.code);
}

/** The old group may have stored the write before its answer was lost. The new one can't know. */
function asResend(write: Write, done: WriteDone): WriteDone {
  return (outcome) => {
    if (!(outcome instanceof ChatError)) {
      const isOwn = "id" in write && equalBytes(outcome.id, write.id);
      done(isOwn ? { ...outcome, isRepeat: false } : outcome);
    } else if (outcome.code !== "disk_full") done(outcome);
    else done(new ChatError("unavailable", `${outcome.message}. The outcome is unknown.`, 1000));
  };
}
