// Keeps a node's groups as the roster has them, with a replica of each that it is a member of.
import { rmSync } from "node:fs";
import { OperatorError } from "../../net/errors.ts";
import type { Logger } from "../../net/logger.ts";
import { FileDisk } from "../../storage/file-disk.ts";
import { finishTask } from "../../storage/task.ts";
import type { Cluster } from "../cluster/cluster.ts";
import type { Host } from "../group/host.ts";
import { RoomGroup } from "../group/room-group.ts";
import { groupNumbered, type Roster, type RosterGroup } from "../roster/roster.ts";
import { CONTROL_GROUP, Groups, unknownGroup } from "../routing/groups.ts";
import { foundingShare } from "../routing/routes.ts";
import type { NodeFolder } from "./folder.ts";
import { ForwardingGroup } from "./forwarding-group.ts";
import { groupConfig, groupPath, storageConfig } from "./group-config.ts";
import type { HostedMirror } from "./hosted-mirror.ts";
import { explainSystemError } from "./system-error.ts";
import { everyFourthTick } from "./ticker.ts";

const RETRY_MS = 5000;

export class HostedGroups {
  /** The open ones, which alone are given rooms' work. */
  readonly serving: Groups;

  readonly #folder: NodeFolder;
  readonly #host: Host;
  readonly #logger: Logger;
  readonly #mirror: HostedMirror | undefined;
  readonly #groups = new Map<number, RoomGroup>();
  #roster: Roster;
  /** Its timeouts are four times the others'. */
  readonly #control = everyFourthTick(() => [this.require(CONTROL_GROUP)]);
  #isSettled = true;
  #restMs = 0;
  #work: Promise<void> | undefined;

  constructor(
    folder: NodeFolder,
    host: Host,
    cluster: Cluster,
    logger: Logger,
    mirror?: HostedMirror,
  ) {
    this.serving = new Groups(cluster);
    this.#folder = folder;
    this.#host = host;
    this.#logger = logger;
    this.#mirror = mirror;
    this.#roster = folder.identity.roster;
  }

  get all(): Iterable<RoomGroup> {
    return this.#groups.values();
  }

  /** In any state. */
  get(id: number): RoomGroup | undefined {
    return this.#groups.get(id);
  }

  /** Throws a `ChatError` if it is not there, as while its replica is being opened. */
  require(id: number): RoomGroup {
    const group = this.get(id);
    if (!group) throw unknownGroup(id);
    return group;
  }

  /** Opens what the node's folder lists. Rejects with an `OperatorError`. */
  async open(): Promise<void> {
    for (const entry of this.#roster.groups) {
      if (entry.state === "retired") this.#deleteFiles(entry.id);
      else await this.#add(entry);
    }
  }

  /** All that needs no disk is done before it returns. */
  follow(roster: Roster): void {
    this.#roster = roster;
    this.#isSettled = false;
    for (const entry of roster.groups) {
      const isRemote = !entry.members.includes(this.#folder.self.id);
      if (this.#groups.has(entry.id)) this.#offer(entry.id);
      else if (isRemote && entry.state !== "retired") this.#keep(this.#create(entry));
    }
  }

  tick(elapsedMs: number): void {
    for (const [id, group] of this.#groups)
      (id === CONTROL_GROUP ? this.#control : group).tick(elapsedMs);
    this.serving.tick(elapsedMs);
    if (this.#isSettled || this.#work) return;
    this.#restMs -= elapsedMs;
    if (this.#restMs > 0) return;
    this.#work = this.#settle().finally(() => {
      this.#work = undefined;
    });
  }

  /** There must be no more ticks. */
  async close(): Promise<void> {
    await this.#work;
    await Promise.all([...this.#groups.values()].map(closed));
  }

  async #settle(): Promise<void> {
    this.#isSettled = true;
    for (const entry of this.#roster.groups) {
      try {
        const group = this.#groups.get(entry.id);
        if (!group && entry.state !== "retired") await this.#add(entry);
        else if (group && entry.state === "retired") await this.#drop(group);
      } catch (error) {
        const failure = explainSystemError(error, `use ${groupPath(this.#folder, entry.id)}`);
        if (!(failure instanceof OperatorError)) throw failure;
        this.#logger.error("cannot follow the roster", { group: entry.id, cause: failure.message });
        this.#isSettled = false;
        this.#restMs = RETRY_MS;
      }
    }
  }

  #create(entry: RosterGroup): RoomGroup {
    const isFounder = foundingShare(this.#roster.founders, entry.id);
    const config = groupConfig(this.#folder, entry);
    const mirror = this.#mirror;
    if (mirror) return new ForwardingGroup(() => mirror.refusal(), config, this.#host, isFounder);
    return new RoomGroup(config, this.#host, isFounder);
  }

  async #add(entry: RosterGroup): Promise<void> {
    const group = this.#create(entry);
    if (entry.members.includes(this.#folder.self.id)) {
      const disk = new FileDisk(groupPath(this.#folder, entry.id));
      await finishTask(disk, group.open(disk, storageConfig(this.#folder)));
    }
    this.#keep(group);
  }

  #keep(group: RoomGroup): void {
    this.#groups.set(group.config.group, group);
    this.#offer(group.config.group);
  }

  #offer(id: number): void {
    const isOpen = groupNumbered(this.#roster, id)?.state === "open";
    if (isOpen && !this.serving.get(id)) this.serving.add(this.require(id));
    else if (!isOpen && this.serving.get(id)) this.serving.remove(id, () => {});
  }

  /** Not before it has answered all that this node asked of it. */
  async #drop(group: RoomGroup): Promise<void> {
    if (!group.isIdle) {
      this.#isSettled = false;
      return;
    }
    this.#groups.delete(group.config.group);
    await closed(group);
    this.#deleteFiles(group.config.group);
  }

  #deleteFiles(id: number): void {
    if (!groupNumbered(this.#roster, id)?.members.includes(this.#folder.self.id)) return;
    rmSync(groupPath(this.#folder, id), { recursive: true, force: true });
  }
}

function closed(group: RoomGroup): Promise<void> {
  return new Promise((done) => group.close(done));
}
