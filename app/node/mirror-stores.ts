// A mirror's two stores on the real disk. They have no peer to repair them, so damage stays.
import { ChatError, OperatorError } from "../../net/errors.ts";
import { FileDisk } from "../../storage/file-disk.ts";
import { finishTask } from "../../storage/task.ts";
import type { Host } from "../group/host.ts";
import { MIRROR_GROUPS, MirrorStore } from "../mirror/mirror-store.ts";
import type { NodeFolder } from "./folder.ts";
import { groupConfig, groupPath, storageConfig } from "./group-config.ts";

/** Refusing pieces ends the feed, which is tried again. */
class GatedStore extends MirrorStore {
  readonly #mayGrow: () => boolean;

  constructor(mayGrow: () => boolean, ...rest: ConstructorParameters<typeof MirrorStore>) {
    super(...rest);
    this.#mayGrow = mayGrow;
  }

  override store(...args: Parameters<MirrorStore["store"]>): ReturnType<MirrorStore["store"]> {
    if (this.#mayGrow()) return super.store(...args);
    throw new ChatError("unavailable", "the control group has not confirmed this node's directory");
  }
}

export class MirrorStores {
  readonly control: MirrorStore;
  readonly rooms: MirrorStore;
  /** Some of their history can't be read. The rest can. */
  isDamaged = false;
  /** Nothing may be done with them any more, but to close them. */
  isBroken = false;

  readonly #folder: NodeFolder;
  #isLogSuspect = false;

  constructor(folder: NodeFolder, nodeHost: Host, mayGrow: () => boolean) {
    const host: Host = {
      ...nodeHost,
      defer: (callback) => nodeHost.defer(() => this.guard(callback)),
      note: (group, event, fields) => {
        this.isDamaged ||= event === "snapshot_damaged";
        // A log survives some damage, and throws if it does not.
        this.#isLogSuspect ||= event === "wal_damaged" || event === "recovery_blocked";
        // The stores' own elections are no news, and would pass for the cluster's.
        if (!/^(view_|recover)/.test(event)) nodeHost.note(group, event, fields);
      },
    };
    const storeOf = (id: number): MirrorStore =>
      new GatedStore(mayGrow, groupConfig(folder, { id, members: [] }), host);
    this.#folder = folder;
    this.control = storeOf(MIRROR_GROUPS.control);
    this.rooms = storeOf(MIRROR_GROUPS.rooms);
  }

  get isReady(): boolean {
    return !this.isBroken && this.control.isReady && this.rooms.isReady;
  }

  /** Rejects with an `OperatorError`. */
  async open(): Promise<void> {
    for (const store of [this.control, this.rooms]) {
      const disk = new FileDisk(groupPath(this.#folder, store.group.config.group));
      await finishTask(disk, store.open(disk, storageConfig(this.#folder)));
    }
  }

  /** Runs work of the stores, whose giving up must not stop the node. */
  guard(work: () => void): void {
    try {
      work();
    } catch (error) {
      if (!(error instanceof OperatorError && (this.#isLogSuspect || this.isDamaged))) throw error;
      this.isDamaged = this.isBroken = true;
    }
  }
}
