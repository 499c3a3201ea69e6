// The changes that a roster can take. Each is decided on one revision and applies to that one alone.
// A decision throws a `ChatError` to refuse, and gives undefined if the roster is as wanted already.
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import { CONTROL_GROUP } from "../routing/groups.ts";
import {
  groupNumbered,
  groupSchema,
  groupsOf,
  hexKey,
  liveNodes,
  NODE_ID_MAX,
  nodeId,
  nodeNamed,
  nodeNumbered,
  placeSchema,
  ROLES,
  type Roster,
  type RosterGroup,
  type RosterNode,
} from "./roster.ts";

const GROUP_SIZE = 3;

const newcomerSchema = z.object({
  name: z.string(),
  role: z.enum(ROLES),
  publicKey: hexKey,
  place: placeSchema,
});

export const changeSchema = z.object({
  /** A new node, or a new host for a known one. */
  admit: newcomerSchema.extend({ id: nodeId }).optional(),
  /** A new group, or a known one's new state. */
  group: groupSchema.optional(),
  retire: nodeId.optional(),
});

export type Change = z.infer<typeof changeSchema>;
export type Newcomer = z.infer<typeof newcomerSchema>;

function upserted<Item extends { id: number }>(items: readonly Item[], item: Item): Item[] {
  return [...items.filter(({ id }) => id !== item.id), item].sort((a, b) => a.id - b.id);
}

export function applyChange(roster: Roster, { admit, group, retire }: Change): Roster {
  let { nodes, groups } = roster;
  if (admit) {
    const old = nodeNumbered(roster, admit.id);
    nodes = upserted(nodes, {
      ...admit,
      formerKeys: old ? [old.publicKey, ...old.formerKeys] : [],
      isSpare: old && !old.isRetired ? old.isSpare : admit.role === "replica",
      isRetired: false,
    });
  }
  if (group) groups = upserted(groups, group);
  nodes = nodes.map((node) => ({
    ...node,
    isSpare: node.isSpare && node.id !== retire && !group?.members.includes(node.id),
    isRetired: node.isRetired || node.id === retire,
  }));
  return { ...roster, revision: roster.revision + 1, nodes, groups };
}

export function nextGroupId({ groups }: Roster): number {
  return Math.max(...groups.map(({ id }) => id)) + 1;
}

function newGroup(roster: Roster, members: number[]): RosterGroup {
  return { id: nextGroupId(roster), members, state: "forming" };
}

/** The node that is in the cluster under this name. Throws a `ChatError`. */
export function liveNodeNamed(roster: Roster, name: string): RosterNode {
  const node = nodeNamed(roster, name);
  if (node && !node.isRetired) return node;
  throw new ChatError("not_found", `the cluster has no node ${JSON.stringify(name)}`);
}

/**
 * Takes a newcomer in, with `replaces` in that node's place. The third spare replica forms a group.
 * A retired node's name is free, and brings its number along.
 */
export function admission(
  roster: Roster,
  newcomer: Newcomer,
  replaces: string | undefined,
): Change | undefined {
  const { name, role, publicKey } = newcomer;
  const holder = roster.nodes.find((node) =>
    [node.publicKey, ...node.formerKeys].includes(publicKey),
  );
  if (holder && (holder.isRetired || holder.publicKey !== publicKey)) {
    throw new ChatError("forbidden", `these keys were node ${holder.name}'s, and are withdrawn`);
  }
  if (holder) {
    const { host, port } = newcomer.place;
    if (holder.name === name && holder.place?.host === host && holder.place.port === port) return;
    const given = `${holder.name}=${holder.place?.host}:${holder.place?.port}`;
    throw new ChatError("invalid", `this folder's join began as ${given}; repeat it as that`);
  }

  const known = nodeNamed(roster, name);
  if (replaces !== undefined) {
    const old = liveNodeNamed(roster, replaces);
    if (old.name !== name || old.role !== role) {
      throw new ChatError(
        "invalid",
        `this code replaces the ${role} ${old.name}; join by that name`,
      );
    }
  } else if (known && !known.isRetired) {
    const advice = `choose another name, or get a code with invite --replace ${known.name}`;
    throw new ChatError("invalid", `the cluster has a node ${known.name} already; ${advice}`);
  }
  const id = known?.id ?? Math.max(...roster.nodes.map((node) => node.id)) + 1;
  if (id > NODE_ID_MAX) {
    const advice = "join under a retired node's name";
    throw new ChatError("invalid", `the cluster has had ${NODE_ID_MAX} names; ${advice}`);
  }
  const admit = { ...newcomer, id };
  const spares = liveNodes(applyChange(roster, { admit })).filter(({ isSpare }) => isSpare);
  if (spares.length < GROUP_SIZE) return { admit };
  return {
    admit,
    group: newGroup(
      roster,
      spares.map((node) => node.id),
    ),
  };
}

/** A new group on three replicas, which may be in other groups too. */
export function formation(roster: Roster, names: readonly string[]): { group: RosterGroup } {
  const nodes = names.map((name) => liveNodeNamed(roster, name));
  const unfit = nodes.find(({ role }) => role !== "replica");
  if (unfit)
    throw new ChatError("invalid", `node ${unfit.name} is no replica: its role is ${unfit.role}`);
  if (nodes.length !== GROUP_SIZE || new Set(nodes).size !== GROUP_SIZE) {
    throw new ChatError("invalid", `a group has ${GROUP_SIZE} different nodes`);
  }
  return {
    group: newGroup(
      roster,
      nodes.map(({ id }) => id),
    ),
  };
}

/** The first step in retiring a group. One that never opened holds nothing, and needs no other. */
export function groupRetirement(roster: Roster, id: number): Change | undefined {
  if (id === CONTROL_GROUP) throw new ChatError("invalid", "the control group can't be retired");
  const group = groupNumbered(roster, id);
  if (!group) throw new ChatError("not_found", `the cluster has no room group ${id}`);
  if (group.state === "forming") return { group: { ...group, state: "retired" } };
  return group.state === "open" ? { group: { ...group, state: "retiring" } } : undefined;
}

export function nodeRetirement(roster: Roster, name: string): Change | undefined {
  if (nodeNamed(roster, name)?.isRetired) return undefined;
  const node = liveNodeNamed(roster, name);
  const [group] = groupsOf(roster, node.id);
  if (!group) return { retire: node.id };
  const advice =
    group.id === CONTROL_GROUP
      ? "that is the control group, whose hosts can only be replaced"
      : "retire that first";
  throw new ChatError("invalid", `node ${node.name} is in group ${group.id}; ${advice}`);
}
