// A node's `identity/` folder: its keys, and the roster that its cluster was founded with.
import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { present } from "../../net/assert.ts";
import { equalBytes } from "../../net/bytes.ts";
import { OperatorError } from "../../net/errors.ts";
import type { Credential } from "../../net/peer/certificates.ts";
import { signerFromSeed } from "../../net/signing.ts";
import { explainSystemError } from "./system-error.ts";

const ROSTER_VERSION = 1;

/** It holds the cluster's own data and no client's room. */
export const CONTROL_GROUP = 0;

export const IDENTITY_FILES = {
  roster: "roster.json",
  signingSeed: "signing.key",
  tokenKey: "token.key",
  tlsCertificate: "tls.crt",
  tlsKey: "tls.key",
  authorityCertificate: "ca.crt",
  authorityKey: "ca.key",
} as const;

export interface RosterNode {
  /** From 1. A frame's `sender_id`. */
  readonly id: number;
  readonly name: string;
  readonly publicKey: Uint8Array;
}

export interface RosterGroup {
  /** Room groups count from 1. */
  readonly id: number;
  /** Node ids in replica order, so the first leads view 0. */
  readonly members: readonly number[];
}

export interface Identity {
  /** A lower-case UUID. */
  readonly clusterId: string;
  readonly nodeId: number;
  readonly nodes: readonly RosterNode[];
  /** The room groups. */
  readonly groups: readonly RosterGroup[];
  /** The node must not run without a key file, even while it has no data to show that. */
  readonly isEncrypted: boolean;
  readonly signingSeed: Uint8Array;
  /** The seed that the cluster's own tokens are signed with. */
  readonly tokenKey: Uint8Array;
  readonly tls: Credential;
  readonly authority: Credential;
}

/** The control group, which is on the founding nodes, and then the room groups. */
export function allGroups({ nodes, groups }: Identity): RosterGroup[] {
  return [{ id: CONTROL_GROUP, members: nodes.map(({ id }) => id) }, ...groups];
}

/** Which of the room groups holds a vShard. */
export function holderOf<Group>(roomGroups: readonly Group[], vshard: number): Group {
  return present(roomGroups[vshard % roomGroups.length]);
}

const key = z
  .string()
  .trim()
  .regex(/^[0-9a-f]{64}$/, "expected 64 hexadecimal digits")
  .transform((hex): Uint8Array => Uint8Array.fromHex(hex));

const nodeId = z.int().min(1).max(255);

const rosterSchema = z
  .object({
    version: z.literal(ROSTER_VERSION, `this TigerChat reads version ${ROSTER_VERSION} only`),
    clusterId: z.uuid().toLowerCase(),
    nodeId,
    nodes: z.array(z.object({ id: nodeId, name: z.string(), publicKey: key })),
    groups: z.array(z.object({ id: z.int().min(1), members: z.array(nodeId).min(1) })).min(1),
    isEncrypted: z.boolean().default(false),
  })
  .refine(
    (roster) =>
      [roster.nodeId, ...roster.groups.flatMap((group) => group.members)].every((id) =>
        roster.nodes.some((node) => node.id === id),
      ),
    "it refers to a node that it does not list",
  );

/** The files of `identity/`, by name. */
export function encodeIdentity(identity: Identity): Record<string, string> {
  const roster: z.input<typeof rosterSchema> = {
    version: ROSTER_VERSION,
    clusterId: identity.clusterId,
    nodeId: identity.nodeId,
    nodes: identity.nodes.map((node) => ({ ...node, publicKey: node.publicKey.toHex() })),
    groups: identity.groups.map(({ id, members }) => ({ id, members: [...members] })),
    isEncrypted: identity.isEncrypted,
  };
  return {
    [IDENTITY_FILES.roster]: `${JSON.stringify(roster, null, 2)}\n`,
    [IDENTITY_FILES.signingSeed]: `${identity.signingSeed.toHex()}\n`,
    [IDENTITY_FILES.tokenKey]: `${identity.tokenKey.toHex()}\n`,
    [IDENTITY_FILES.tlsCertificate]: identity.tls.certificatePem,
    [IDENTITY_FILES.tlsKey]: identity.tls.keyPem,
    [IDENTITY_FILES.authorityCertificate]: identity.authority.certificatePem,
    [IDENTITY_FILES.authorityKey]: identity.authority.keyPem,
  };
}

const RESTORE_HINT = "Put back this node's whole identity/ folder, as init wrote it.";

function readParsed<T>(file: string, parse: (text: string) => T): T {
  let text: string;
  try {
    text = readFileSync(file, "utf8");
  } catch (error) {
    throw explainSystemError(error, `read ${file}`);
  }
  try {
    return parse(text);
  } catch (error) {
    const issue = error instanceof z.ZodError ? error.issues[0] : undefined;
    const cause = issue ? [...issue.path, issue.message].join(": ") : "it is damaged";
    throw new OperatorError(`cannot use ${file}: ${cause}`, RESTORE_HINT);
  }
}

function mismatch(file: string, other: string): OperatorError {
  return new OperatorError(`${file} does not belong with ${other}`, RESTORE_HINT);
}

function readCredential(certificateFile: string, keyFile: string): Credential {
  const certificate = readParsed(certificateFile, (pem) => new X509Certificate(pem));
  const { keyPem, privateKey } = readParsed(keyFile, (pem) => ({
    keyPem: pem,
    privateKey: createPrivateKey(pem),
  }));
  if (!certificate.checkPrivateKey(privateKey)) throw mismatch(keyFile, certificateFile);
  return { certificatePem: certificate.toString(), keyPem };
}

/** What it takes to issue this node's certificate: the roster, and the cluster's authority. */
export function readIssuer(path: string): Omit<Identity, "signingSeed" | "tokenKey" | "tls"> {
  const at = (file: keyof typeof IDENTITY_FILES): string => join(path, IDENTITY_FILES[file]);
  const { version: _, ...roster } = readParsed(at("roster"), (text) =>
    rosterSchema.parse(JSON.parse(text)),
  );
  return { ...roster, authority: readCredential(at("authorityCertificate"), at("authorityKey")) };
}

/** Reads the `identity/` folder at `path`. Throws an `OperatorError` that names the faulty file. */
export function readIdentity(path: string): Identity {
  const at = (file: keyof typeof IDENTITY_FILES): string => join(path, IDENTITY_FILES[file]);
  const roster = readIssuer(path);
  const signingSeed = readParsed(at("signingSeed"), key.parse);
  const { publicKey } = signerFromSeed(signingSeed);
  const isListed = roster.nodes.some(
    (node) => node.id === roster.nodeId && equalBytes(node.publicKey, publicKey),
  );
  if (!isListed) throw mismatch(at("signingSeed"), at("roster"));

  return {
    ...roster,
    signingSeed,
    tokenKey: readParsed(at("tokenKey"), key.parse),
    tls: readCredential(at("tlsCertificate"), at("tlsKey")),
  };
}
