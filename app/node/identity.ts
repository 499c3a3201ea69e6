// A node's `identity/` folder: its keys, and the newest roster that it has heard of.
import { createPrivateKey, X509Certificate } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { present } from "../../net/assert.ts";
import { OperatorError } from "../../net/errors.ts";
import type { Credential } from "../../net/peer/certificates.ts";
import { signerFromSeed } from "../../net/signing.ts";
import { MIRROR_GROUPS } from "../mirror/mirror-store.ts";
import {
  groupsOf,
  hexKey,
  nodeId,
  nodeNumbered,
  type Roster,
  type RosterGroup,
  rosterSchema,
} from "../roster/roster.ts";
import { CONTROL_GROUP } from "../routing/groups.ts";
import { explainSystemError } from "./system-error.ts";

const ROSTER_VERSION = 1;

export const IDENTITY_FILES = {
  roster: "roster.json",
  signingSeed: "signing.key",
  tokenKey: "token.key",
  tlsCertificate: "tls.crt",
  tlsKey: "tls.key",
  authorityCertificate: "ca.crt",
  authorityKey: "ca.key",
} as const;

export interface Identity {
  /** A lower-case UUID. */
  readonly clusterId: string;
  readonly nodeId: number;
  /** As of the folder's opening. */
  readonly roster: Roster;
  /** The node must not run without a key file, even while it has no data to show that. */
  readonly isEncrypted: boolean;
  readonly signingSeed: Uint8Array;
  /** The seed that the cluster's own tokens are signed with. */
  readonly tokenKey: Uint8Array;
  readonly tls: Credential;
  /** Only a replica has its key. */
  readonly authority: { readonly certificatePem: string; readonly keyPem?: string | undefined };
}

type RosterFile = Pick<Identity, "clusterId" | "nodeId" | "roster" | "isEncrypted">;

/** The groups that this node holds a replica of. */
export function ownGroups({ roster, nodeId }: Identity): RosterGroup[] {
  return groupsOf(roster, nodeId);
}

/** The groups that have a folder in this node's data: its replicas, or a mirror's two stores. */
export function storedGroups(identity: Identity): number[] {
  const isMirror = nodeNumbered(identity.roster, identity.nodeId)?.role === "mirror";
  return isMirror ? Object.values(MIRROR_GROUPS) : ownGroups(identity).map(({ id }) => id);
}

/** Why this node is no longer in its cluster, if its roster says so. */
export function dismissalOf({ roster, nodeId, signingSeed }: Identity): string | undefined {
  const { name, isRetired, publicKey } = present(nodeNumbered(roster, nodeId));
  if (isRetired) return `node ${name} has been retired`;
  const isOwn = publicKey === signerFromSeed(signingSeed).publicKey.toHex();
  return isOwn ? undefined : `node ${name} has been replaced by another host`;
}

const key = z
  .string()
  .trim()
  .pipe(hexKey)
  .transform((hex): Uint8Array => Uint8Array.fromHex(hex));

const listed = z.array(z.looseObject({ id: z.int() }));

const rosterFileSchema = z.object({
  version: z.literal(ROSTER_VERSION, `this TigerChat reads version ${ROSTER_VERSION} only`),
  clusterId: z.uuid().toLowerCase(),
  nodeId,
  isEncrypted: z.boolean().default(false),
  revision: z.unknown().optional(),
  founders: z.unknown().optional(),
  nodes: listed,
  groups: listed,
});

/** A file with no revision lists the founders alone, and implies the control group. */
function parseRosterFile(text: string): RosterFile {
  const {
    version: _,
    clusterId,
    nodeId,
    isEncrypted,
    ...stored
  } = rosterFileSchema.parse(JSON.parse(text));
  const control = { id: CONTROL_GROUP, members: stored.nodes.map(({ id }) => id) };
  const implied = stored.revision === undefined && {
    revision: 0,
    founders: stored.groups.map(({ id }) => id),
    groups: [control, ...stored.groups],
  };
  const roster = rosterSchema
    .refine((roster) => nodeNumbered(roster, nodeId), "it does not list this node")
    .parse({ ...stored, ...implied });
  return { clusterId, nodeId, isEncrypted, roster };
}

export function encodeRosterFile({ clusterId, nodeId, isEncrypted, roster }: RosterFile): string {
  const document = { version: ROSTER_VERSION, clusterId, nodeId, isEncrypted, ...roster };
  return `${JSON.stringify(document, null, 2)}\n`;
}

/** The files of `identity/`, by name. */
export function encodeIdentity(identity: Identity): Record<string, string> {
  const { certificatePem, keyPem } = identity.authority;
  return {
    [IDENTITY_FILES.roster]: encodeRosterFile(identity),
    [IDENTITY_FILES.signingSeed]: `${identity.signingSeed.toHex()}\n`,
    [IDENTITY_FILES.tokenKey]: `${identity.tokenKey.toHex()}\n`,
    [IDENTITY_FILES.tlsCertificate]: identity.tls.certificatePem,
    [IDENTITY_FILES.tlsKey]: identity.tls.keyPem,
    [IDENTITY_FILES.authorityCertificate]: certificatePem,
    ...(keyPem !== undefined && { [IDENTITY_FILES.authorityKey]: keyPem }),
  };
}

const RESTORE_HINT = "Put back this node's whole identity/ folder, as init or join wrote it.";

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
  const file = readParsed(at("roster"), parseRosterFile);
  const authority =
    nodeNumbered(file.roster, file.nodeId)?.role === "replica"
      ? readCredential(at("authorityCertificate"), at("authorityKey"))
      : {
          certificatePem: readParsed(at("authorityCertificate"), (pem) =>
            new X509Certificate(pem).toString(),
          ),
        };
  return { ...file, authority };
}

/** Reads the `identity/` folder at `path`. Throws an `OperatorError` that names the faulty file. */
export function readIdentity(path: string): Identity {
  const at = (file: keyof typeof IDENTITY_FILES): string => join(path, IDENTITY_FILES[file]);
  const issuer = readIssuer(path);
  const signingSeed = readParsed(at("signingSeed"), key.parse);
  const { publicKey, formerKeys } = present(nodeNumbered(issuer.roster, issuer.nodeId));
  const isListed = [publicKey, ...formerKeys].includes(
    signerFromSeed(signingSeed).publicKey.toHex(),
  );
  if (!isListed) throw mismatch(at("signingSeed"), at("roster"));

  return {
    ...issuer,
    signingSeed,
    tokenKey: readParsed(at("tokenKey"), key.parse),
    tls: readCredential(at("tlsCertificate"), at("tlsKey")),
  };
}
