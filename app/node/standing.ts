// How the cluster looks from this node, and whether the node is fit to take clients.
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import { fingerprintOf } from "../backup/manifest.ts";
import { askGroup } from "../cluster/leadership.ts";
import { defineTopic } from "../cluster/topic.ts";
import type { ClusterStatus } from "../edge/chat.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { groupsOf, liveGroups, nameOf, type RosterGroup } from "../roster/roster.ts";
import type { RosterLog } from "../roster/roster-log.ts";
import { CONTROL_GROUP, unknownGroup } from "../routing/groups.ts";
import { primaryOf } from "../vsr/ports.ts";
import { originOf } from "./backup-source.ts";
import type { Copies } from "./copies.ts";
import type { NodeFolder } from "./folder.ts";
import type { Topology } from "./topology.ts";

/** A frozen member holds up the status for this long. */
const ANSWER_MS = 500;

const STATUS_WORDS = {
  primary: "normal",
  backup: "normal",
  changing: "view_change",
  recovering: "recovering",
} as const;

const viewSchema = z.object({
  view: z.int(),
  primary: z.int().nullable(),
  commit: z.int(),
  status: z.string(),
});
type GroupView = z.infer<typeof viewSchema>;

const UNREACHABLE: GroupView = { view: 0, primary: null, commit: 0, status: "unreachable" };

const VIEW = defineTopic("scatterRequest", "group.view", {
  request: z.object({ group: z.int() }),
  reply: viewSchema,
});

function localView(group: RoomGroup | undefined): GroupView | undefined {
  if (!group?.local) return undefined;
  const { view, commit, role, hasLeader } = group.local.replica;
  const status = hasLeader || role === "recovering" ? STATUS_WORDS[role] : "view_change";
  return { view, primary: hasLeader ? primaryOf(group.config, view) : null, commit, status };
}

export class Standing {
  readonly #folder: NodeFolder;
  readonly #topology: Topology;
  readonly #log: RosterLog;
  readonly #copies: Copies;

  constructor(folder: NodeFolder, topology: Topology, log: RosterLog, copies: Copies) {
    this.#folder = folder;
    this.#topology = topology;
    this.#log = log;
    this.#copies = copies;
    topology.cluster.serve(VIEW, ({ group }, reply) =>
      reply(localView(topology.groups.get(group)) ?? unknownGroup(group)),
    );
  }

  nodeName(id: number): string {
    return nameOf(this.#log.current, id);
  }

  async status(): Promise<ClusterStatus> {
    const { self, identity } = this.#folder;
    const roster = this.#log.current;
    const groups = liveGroups(roster).map(async ({ id, members, state }) => {
      const { view, primary, commit, status } = await this.#viewOf(id);
      return {
        id,
        view,
        primary: primary === null ? null : nameOf(roster, primary),
        commit,
        status: state === "open" ? status : state,
        nodes: members.map((node) => nameOf(roster, node)),
      };
    });
    return {
      node: self.name,
      groups: await Promise.all(groups),
      nodes: this.#topology.nodes.map(({ id, name, role }) => ({
        name,
        role,
        up: this.#topology.isUp(id),
      })),
      fingerprint: fingerprintOf(originOf({ ...identity, roster })),
      encryption: this.#encryption(),
      sync: this.#copies.status(),
    };
  }

  /**
   * Why this node can't serve writes. The loss of one group among several that it has no replica of
   * is no reason: that would take every node out of service for the sake of some rooms.
   */
  unreadiness(): string | undefined {
    const { dismissal, groups, cluster, mirror } = this.#topology;
    if (dismissal) return dismissal;
    if (mirror?.isAlone) return mirror.refusal()?.message;
    const roster = this.#log.current;
    const isOpen = ({ state }: RosterGroup): boolean => state === "open";
    for (const { id } of groupsOf(roster, cluster.self).filter(isOpen)) {
      const replica = groups.get(id)?.local?.replica;
      const group = `group ${id}`;
      if (!replica) return `${group} is being opened`;
      if (replica.isBlocked) return `a majority of ${group} has lost its data`;
      if (replica.role === "recovering") return `${group} is recovering from its peers`;
      if (!replica.hasLeader) return `${group} has no primary: a majority of its nodes must be up`;
      if (replica.role === "changing") return `${group} is catching up`;
      if (replica.isFull) return "the disk is full";
    }
    const reached = roster.groups.filter((group) => isOpen(group) && this.#reachesMajority(group));
    if (!reached.some(({ id }) => id === CONTROL_GROUP)) {
      return "a majority of the control group can't be reached";
    }
    return reached.length > 1 ? undefined : "no room group's majority can be reached";
  }

  #reachesMajority({ members }: RosterGroup): boolean {
    return 2 * members.filter((node) => this.#topology.isUp(node)).length > members.length;
  }

  #viewOf(id: number): GroupView | Promise<GroupView> {
    const { groups, cluster } = this.#topology;
    const group = groups.get(id);
    if (!group) return UNREACHABLE;
    return (
      localView(group) ??
      new Promise((resolve) => {
        const done = (view: GroupView | ChatError): void =>
          resolve(view instanceof ChatError ? UNREACHABLE : view);
        askGroup(cluster, group, VIEW, { group: id }, done, { timeoutMs: ANSWER_MS });
      })
    );
  }

  #encryption(): ClusterStatus["encryption"] {
    const { host, groups, mirror } = this.#topology;
    if (!host.keyring) return null;
    const ids = [...groups.all, ...(mirror?.groups ?? [])].flatMap(({ local }) =>
      local ? [...local.journal.keyIdsInUse, ...local.archive.keyIdsInUse()] : [],
    );
    return {
      current_key: host.keyring.currentId,
      keys_in_use: [...new Set(ids)].sort((a, b) => a - b),
    };
  }
}
