// Keeps a node's mirror going: it says when the copy may be used, and replaces one that is damaged.
import { present } from "../../net/assert.ts";
import { ChatError, OperatorError } from "../../net/errors.ts";
import type { Room } from "../../net/ids.ts";
import type { Logger } from "../../net/logger.ts";
import { Listeners } from "../cluster/listeners.ts";
import type { DirectoryOptions } from "../directory/directory.ts";
import type { Host } from "../group/host.ts";
import type { Freshness, RoomGroup, RoomWatcher } from "../group/room-group.ts";
import { type Following, Mirror, type MirrorOptions } from "../mirror/mirror.ts";
import { RefillCheck } from "../mirror/refill-check.ts";
import type { RoomAccess, Router } from "../routing/router.ts";
import type { NodeFolder } from "./folder.ts";
import { MirrorDirectory } from "./mirror-directory.ts";
import { MirrorFiles } from "./mirror-files.ts";
import { MirrorStores } from "./mirror-stores.ts";

/** Where a node takes its rooms' work: its router, or on a mirror what stands in for that. */
export type Rooms = Pick<Router, "of" | "readEach" | "listRooms">;

type Ties = Pick<MirrorOptions, "cluster" | "groups" | "router" | "sync">;

export class HostedMirror implements Rooms {
  /** The stores are about to be closed for good. */
  readonly discards = new Listeners<[]>();

  readonly #folder: NodeFolder;
  readonly #host: Host;
  readonly #logger: Logger;
  readonly #files: MirrorFiles;
  /** With what ends each one's watch of the present store. */
  readonly #watches = new Set<{ room: Room; watcher: RoomWatcher; unwatch(): void }>();
  /** A store that is closed answers nothing, so these are failed then. */
  readonly #reads = new Set<(error: ChatError) => void>();
  readonly #refill = new RefillCheck({
    groups: () => present(this.#ties).groups.all,
    hasFork: () => present(this.#ties).sync.scoreboard.forks.length > 0,
  });
  #stores: MirrorStores;
  #directory: MirrorDirectory | undefined;
  #ties: Ties | undefined;
  #mirror: Mirror | undefined;
  #hasToldOfDamage = false;
  #hasToldOfFailure = false;
  #replacing: Promise<void> | undefined;

  constructor(folder: NodeFolder, host: Host, logger: Logger) {
    this.#folder = folder;
    this.#host = host;
    this.#logger = logger;
    this.#files = new MirrorFiles(folder);
    this.#stores = this.#newStores();
  }

  /** Until it is, the node reads and backs up through the cluster, as an edge does. */
  get isFilled(): boolean {
    return this.#files.isFilled && !this.#files.isPartial && !this.#stores.isBroken;
  }

  get isAlone(): boolean {
    return this.#directory?.isAlone ?? false;
  }

  get following(): Following[] {
    return this.#mirror?.following ?? [];
  }

  /** The stores, which look like the groups of a cluster of one. */
  get groups(): RoomGroup[] {
    return this.#mirror ? [this.#stores.control.group, this.#stores.rooms.group] : [];
  }

  /** Why nothing may be asked of the cluster, if that is so. */
  refusal(): ChatError | undefined {
    if (!this.isAlone) return undefined;
    const message = "this mirror is out of touch with the cluster, and serves only stale reads";
    return new ChatError("unavailable", message, 1000);
  }

  /** First this, then `directoryOver`, then `start`. Rejects with an `OperatorError`. */
  open(): Promise<void> {
    return this.#stores.open();
  }

  directoryOver(options: DirectoryOptions): MirrorDirectory {
    this.#directory = new MirrorDirectory(
      { ...options, ownCopy: this.#stores.control.group },
      () => this.isFilled && this.#stores.isReady,
    );
    return this.#directory;
  }

  start(ties: Ties): void {
    const { control, rooms } = this.#stores;
    this.#ties = ties;
    this.#mirror = new Mirror({ ...ties, control, rooms });
    this.#mirror.directoryGaps.add(() => {
      if (this.#attempt(() => this.#files.setPartial(true))) return;
      throw new ChatError("unavailable", "the mirror can't note that its directory is partial");
    });
  }

  of(room: Pick<Room, "vshard">): RoomAccess {
    return {
      write: (write, done, lane) => present(this.#ties).router.of(room).write(write, done, lane),
      read: (query, args, freshness, done) =>
        this.#read(freshness, done, (from, end) => from.of(room).read(query, args, freshness, end)),
      watch: (watched, watcher) => this.#watch(watched, watcher),
    };
  }

  readonly readEach: Rooms["readEach"] = (items, query, argsOf, freshness, done) =>
    this.#read(freshness, done, (from, end) => from.readEach(items, query, argsOf, freshness, end));

  readonly listRooms: Rooms["listRooms"] = (page, freshness, done) =>
    this.#read(freshness, done, (from, end) => from.listRooms(page, freshness, end));

  tick(elapsedMs: number): void {
    const mirror = this.#mirror;
    if (!mirror) return;
    const stores = this.#stores;
    const canRefill = stores.isDamaged && this.#refill.tick(elapsedMs);
    if (canRefill && this.#attempt(() => this.#files.makeDamagedFolder())) {
      this.#replacing = this.#replace(mirror);
      return;
    }
    if (stores.isDamaged) this.#tellOfDamage();
    if (!stores.isBroken) stores.guard(() => mirror.tick(elapsedMs));
    if (mirror.hasWholeDirectory) this.#files.setPartial(false);
    if (this.#files.isFilled || stores.isDamaged || !mirror.isWhole) return;
    if (this.#attempt(() => this.#files.markFilled()))
      this.#logger.info("the mirror has a whole copy");
  }

  /** There must be no more ticks. */
  async close(): Promise<void> {
    await this.#replacing;
    await new Promise<void>((done) => present(this.#mirror).close(done));
  }

  #read<Result>(
    freshness: Freshness,
    done: (outcome: Result | ChatError) => void,
    read: (from: Rooms, end: (outcome: Result | ChatError) => void) => void,
  ): void {
    const copy = freshness === "stale" && this.isFilled ? this.#mirror : undefined;
    const end = (outcome: Result | ChatError): void => {
      if (this.#reads.delete(end)) done(outcome);
    };
    const refusal = copy ? undefined : this.refusal();
    if (refusal) done(refusal);
    else if (!copy) read(present(this.#ties).router, done);
    else {
      this.#reads.add(end);
      read(copy, end);
    }
  }

  #watch(room: Room, watcher: RoomWatcher): () => void {
    const watch = { room, watcher, unwatch: this.#stores.rooms.group.watch(room, watcher) };
    this.#watches.add(watch);
    return () => {
      this.#watches.delete(watch);
      watch.unwatch();
    };
  }

  #newStores(): MirrorStores {
    return new MirrorStores(this.#folder, this.#host, () => present(this.#directory).isConfirmed);
  }

  /** A full disk must not stop the node, so a step that it may refuse is left for a later tick. */
  #attempt(step: () => void): boolean {
    try {
      step();
      this.#hasToldOfFailure = false;
      return true;
    } catch (error) {
      if (!(error instanceof OperatorError)) throw error;
      if (!this.#hasToldOfFailure) this.#logger.error(error.message);
      this.#hasToldOfFailure = true;
      return false;
    }
  }

  #tellOfDamage(): void {
    if (this.#hasToldOfDamage) return;
    this.#hasToldOfDamage = true;
    this.#logger.error("the mirror's files are damaged: keeping them until it can refill");
  }

  async #replace(broken: Mirror): Promise<void> {
    const folder = this.#files.damagedPath;
    this.#logger.error("the mirror's files are damaged: setting them aside to refill", { folder });
    this.#mirror = undefined;
    this.#files.isFilled = false;
    this.discards.emit();
    const error = new ChatError("unavailable", "this mirror's files are damaged", 1000);
    for (const end of [...this.#reads]) end(error);
    await new Promise<void>((done) => broken.close(done));
    this.#files.setAside();
    this.#hasToldOfDamage = false;
    this.#stores = this.#newStores();
    for (const watch of this.#watches) {
      watch.unwatch = this.#stores.rooms.group.watch(watch.room, watch.watcher);
    }
    await this.open();
    this.start(present(this.#ties));
  }
}
