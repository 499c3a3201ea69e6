// A backup's manifest: what the backup holds, signed by the node that put it together.
import { z } from "zod";
import { toUtf8 } from "../../net/bytes.ts";
import { OperatorError } from "../../net/errors.ts";
import { type Signer, verifierFor } from "../../net/signing.ts";
import { type FileRecord, snapshotName } from "../../storage/snapshot/framing.ts";
import { authorityKeyOf, certificationSchema, isCertified } from "./certification.ts";

export const MANIFEST_FILE = "tigerchat-backup.json";
export const MANIFEST_FORMAT = 1;

/** Keys are derived for each node. A backup's belong to none, so any node can add to it. */
export const BACKUP_NODE_ID = 0;

/** The name of every file of a backup but its manifest. */
export const FILE_NAME = /^group-\d+\.snapshot-\d+-\d+\.[0-9a-f]{16}(?:\.key-[0-9a-f]+)?$/;

const SIGNING_CONTEXT = "tigerchat backup\n";

export const hex = (sizeBytes: number): z.ZodString =>
  z.string().regex(new RegExp(`^[0-9a-f]{${2 * sizeBytes}}$`));

/** One file as it is stored. `sha256` can be checked with no key. */
export const storedFileSchema = z.strictObject({
  name: z.string().regex(FILE_NAME),
  size_bytes: z.int().min(0),
  sha256: hex(32),
  /** The public key of the node that signed it, which may have left the cluster since. */
  signed_by: hex(32).optional(),
});

/** The master key that every file is under. */
export const keySchema = z.strictObject({ id: z.int(), check: hex(8) }).nullable();

/** One store's snapshots, and what a restore takes from them. */
const fileSetSchema = z.strictObject({
  id: z.int().min(0),
  /** The store's own manifest, which has each file's content digest. */
  snapshots: z.base64(),
  /** A bit for each vShard. Every vShard is in one set. */
  vshards: hex(128),
  /** The ids of the control group's rooms, which belong to no vShard. */
  control_rooms: z.array(z.string()),
});

const manifestSchema = z.strictObject({
  format: z.literal(MANIFEST_FORMAT),
  cluster_id: z.uuid(),
  /** Every write acknowledged before this is in the backup. */
  created_at: z.iso.datetime(),
  nodes: z.array(z.strictObject({ id: z.int(), name: z.string(), public_key: hex(32) })),
  signer: z.int(),
  certification: certificationSchema,
  key: keySchema,
  groups: z.array(fileSetSchema),
  files: z.array(storedFileSchema),
});

export type StoredFile = z.output<typeof storedFileSchema>;
export type BackupManifest = z.output<typeof manifestSchema>;

/**
 * A name has one content, so neither a copy under a new key nor one from a mirror, whose ops are
 * its own, overwrites a file of the earlier backup.
 */
export function backupFileName(
  key: BackupManifest["key"],
  set: number,
  record: FileRecord,
): string {
  const digest = record.digest.subarray(0, 8).toHex();
  return `group-${set}.${snapshotName(record)}.${digest}${key ? `.key-${key.check}` : ""}`;
}

/** The part of a manifest that says whose it is. */
export interface Origin {
  readonly cluster_id: string;
  readonly certification: { readonly authority: string };
}

/** Stands for the keys that may sign a cluster's backups. It is the same on every node, for good. */
export function fingerprintOf({ cluster_id, certification }: Origin): string {
  const text = `${cluster_id}\n${authorityKeyOf(certification.authority)}`;
  return Bun.SHA256.hash(text, "hex").slice(0, 32);
}

function statementOf(fields: unknown): Uint8Array {
  return toUtf8(SIGNING_CONTEXT + JSON.stringify(fields));
}

function layOut(document: unknown): string {
  return `${JSON.stringify(document, null, 2)}\n`;
}

/** The text of the manifest's file. */
export function signManifest(manifest: BackupManifest, signer: Signer): string {
  return layOut({ ...manifest, signature: signer.sign(statementOf(manifest)).toHex() });
}

/** The manifest, if not one byte has changed since it was signed. Throws an `OperatorError`. */
export function parseManifest(text: string, path: string): BackupManifest {
  const refusal = (problem: string, hint?: string): OperatorError =>
    new OperatorError(`cannot use ${path}: ${problem}`, hint);
  let document: unknown;
  try {
    document = JSON.parse(text);
  } catch {
    throw refusal("it is cut short, or is not JSON");
  }
  const signed = z.looseObject({ format: z.int(), signature: hex(64) }).safeParse(document).data;
  if (!signed) throw refusal("it is not a signed manifest");
  if (signed.format > MANIFEST_FORMAT) {
    const hint = "It was written by a newer TigerChat. Run that version.";
    throw refusal(`backup format ${signed.format} is unknown`, hint);
  }
  const { signature, ...fields } = signed;
  const manifest = manifestSchema.safeParse(fields).data;
  const signer = manifest?.nodes.find(({ id }) => id === manifest.signer);
  const isAsSigned =
    signer !== undefined &&
    text === layOut(document) &&
    verifierFor(Uint8Array.fromHex(signer.public_key)).verify(
      statementOf(fields),
      Uint8Array.fromHex(signature),
    );
  if (!manifest || !isAsSigned) throw refusal("it has changed since it was signed");
  if (!isCertified(signer.public_key, manifest.certification)) {
    throw refusal("the key that signed it is not that of a node of its cluster");
  }
  return manifest;
}
