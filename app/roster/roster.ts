// The cluster's nodes and groups. It is plain data, the same in a node's folder and on the wire.
import { z } from "zod";
import { type Verifier, verifierFor } from "../../net/signing.ts";

export const ROLES = ["replica", "edge", "mirror"] as const;
export type Role = (typeof ROLES)[number];

/** A frame names its sender in one byte. */
export const NODE_ID_MAX = 255;

export const hexKey = z.string().regex(/^[0-9a-f]{64}$/, "expected 64 hexadecimal digits");
export const nodeId = z.int().min(1).max(NODE_ID_MAX);
export const placeSchema = z.object({ host: z.string(), port: z.int() });

const nodeSchema = z.object({
  /** A frame's `sender_id`. It stays with the name for good. */
  id: nodeId,
  name: z.string(),
  role: z.enum(ROLES).default("replica"),
  publicKey: hexKey,
  /** Those of the hosts that had this name before. They open no link. */
  formerKeys: z.array(hexKey).default([]),
  /** The host and client port that it joined with. A founder's are in the settings alone. */
  place: placeSchema.optional(),
  /** A replica that has joined, and has yet to be given a group. */
  isSpare: z.boolean().default(false),
  isRetired: z.boolean().default(false),
});

/** Only an `open` group is given any work. */
export const groupState = z.enum(["forming", "open", "retiring", "retired"]);
export type GroupState = z.infer<typeof groupState>;

export const groupSchema = z.object({
  /** 0 is the control group. A number is never used again. */
  id: z.int().min(0),
  /** Node ids in replica order, so the first leads view 0. They never change. */
  members: z.array(nodeId).min(1).max(3),
  state: groupState.default("open"),
});

export const rosterSchema = z
  .object({
    /** How many changes there have been since the founding. */
    revision: z.int().min(0),
    /** The room groups that the cluster began with, which decide the first routes. */
    founders: z.array(z.int().min(1)).min(1),
    nodes: z.array(nodeSchema),
    groups: z.array(groupSchema),
  })
  .refine(
    ({ nodes, groups }) =>
      groups.every(({ members }) => members.every((id) => nodes.some((node) => node.id === id))),
    "it refers to a node that it does not list",
  );

export type RosterNode = Readonly<z.infer<typeof nodeSchema>>;
export type RosterGroup = Readonly<z.infer<typeof groupSchema>>;
export type Roster = Readonly<z.infer<typeof rosterSchema>>;

export function liveNodes({ nodes }: Roster): RosterNode[] {
  return nodes.filter(({ isRetired }) => !isRetired);
}

export function liveGroups({ groups }: Roster): RosterGroup[] {
  return groups.filter(({ state }) => state !== "retired");
}

/** The groups that the node holds a replica of. */
export function groupsOf(roster: Roster, node: number): RosterGroup[] {
  return liveGroups(roster).filter(({ members }) => members.includes(node));
}

export function nodeNumbered({ nodes }: Roster, id: number): RosterNode | undefined {
  return nodes.find((node) => node.id === id);
}

/** A retired one too. Names that differ only in case are the same. */
export function nodeNamed({ nodes }: Roster, name: string): RosterNode | undefined {
  return nodes.find((node) => node.name.toLowerCase() === name.toLowerCase());
}

export function nameOf(roster: Roster, id: number): string {
  return nodeNumbered(roster, id)?.name ?? String(id);
}

export function groupNumbered({ groups }: Roster, id: number): RosterGroup | undefined {
  return groups.find((group) => group.id === id);
}

/** A snapshot file may outlive the host that signed it, so the former keys count too. */
export function verifierOfFiles({ publicKey, formerKeys }: RosterNode): Verifier {
  const verifiers = [publicKey, ...formerKeys].map((key) => verifierFor(Uint8Array.fromHex(key)));
  return { verify: (bytes, signature) => verifiers.some((one) => one.verify(bytes, signature)) };
}
