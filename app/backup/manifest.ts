// A backup's manifest: what the backup holds, signed by the node that made it.
import { z } from "zod";
import { toUtf8 } from "../../net/bytes.ts";
import { OperatorError } from "../../net/errors.ts";
import { type Signer, verifierFor } from "../../net/signing.ts";
import { type OpRange, snapshotName } from "../../storage/snapshot/framing.ts";

export const MANIFEST_FILE = "tigerchat-backup.json";
export const MANIFEST_FORMAT = 1;

/** Keys are derived for each node. A backup's belong to none, so any node can add to it. */
export const BACKUP_NODE_ID = 0;

/** The name of every file of a backup but its manifest. */
export const FILE_NAME = /^group-\d+\.snapshot-\d+-\d+(?:\.key-[0-9a-f]+)?$/;

const SIGNING_CONTEXT = "tigerchat backup\n";

const hex = (sizeBytes: number): z.ZodString =>
  z.string().regex(new RegExp(`^[0-9a-f]{${2 * sizeBytes}}$`));

/** One file as it is stored. `sha256` can be checked with no key. */
export const storedFileSchema = z.strictObject({
  name: z.string().regex(FILE_NAME),
  size_bytes: z.int().min(0),
  sha256: hex(32),
});

const manifestSchema = z.strictObject({
  format: z.literal(MANIFEST_FORMAT),
  cluster_id: z.uuid(),
  /** Every write acknowledged before this is in the backup. */
  created_at: z.iso.datetime(),
  nodes: z.array(z.strictObject({ id: z.int(), name: z.string(), public_key: hex(32) })),
  signer: z.int(),
  /** The master key that every file is under. */
  key: z.strictObject({ id: z.int(), check: hex(8) }).nullable(),
  /** `snapshots` is the group's own manifest, which has each file's content digest. */
  groups: z.array(z.strictObject({ id: z.int().min(0), snapshots: z.base64() })),
  files: z.array(storedFileSchema),
});

export type StoredFile = z.output<typeof storedFileSchema>;
export type BackupManifest = z.output<typeof manifestSchema>;

/** A name has one content, so a copy under a new key never overwrites the earlier backup's. */
export function backupFileName(group: number, range: OpRange, key: BackupManifest["key"]): string {
  return `group-${group}.${snapshotName(range)}${key ? `.key-${key.check}` : ""}`;
}

/** The part of a manifest that says whose it is. */
export type Origin = Pick<BackupManifest, "cluster_id" | "nodes">;

/** Stands for the keys that may sign a cluster's backups. It is the same on every node. */
export function fingerprintOf({ cluster_id, nodes }: Origin): string {
  const parts = [cluster_id, ...nodes.map((node) => `${node.id} ${node.public_key}`)];
  return Bun.SHA256.hash(parts.join("\n"), "hex").slice(0, 32);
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
  return manifest;
}
