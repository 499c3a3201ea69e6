// Founds a cluster: makes every node's keys and writes their folders, all or none.
import {
  lstatSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  renameSync,
  rmdirSync,
  rmSync,
} from "node:fs";
import { dirname, join, resolve } from "node:path";
import { OperatorError } from "../../net/errors.ts";
import { createAuthority, issueCertificate } from "../../net/peer/certificates.ts";
import { generateSigningSeed, signerFromSeed } from "../../net/signing.ts";
import { formatKeyFile, type MasterKeys } from "../../storage/keyring.ts";
import { type RosterGroup, rosterSchema } from "../roster/roster.ts";
import { CONTROL_GROUP } from "../routing/groups.ts";
import { checkDistinct, formatAddress, type NodeAddress } from "./address.ts";
import { replacePrivateFile, syncFolder, writePrivateFile } from "./durable-file.ts";
import { DATA_FOLDER, IDENTITY_FOLDER, type NodeFolder, SETTINGS_FILE } from "./folder.ts";
import { encodeIdentity } from "./identity.ts";
import { KEY_FILE } from "./keys.ts";
import { initialSettingsText } from "./settings.ts";
import { explainSystemError } from "./system-error.ts";
import { splitLines } from "./text-lines.ts";

/** In the order they are put in place: the settings file marks a finished folder. */
const ENTRIES = [IDENTITY_FOLDER, DATA_FOLDER, SETTINGS_FILE];

export interface FoundingNode extends NodeAddress {
  /** Its folder, which may exist already if it holds no part of a node. */
  readonly path: string;
}

function exists(path: string): boolean {
  return lstatSync(path, { throwIfNoEntry: false }) !== undefined;
}

/** Throws an `OperatorError` if any of these folders holds a part of a node. */
export function checkUnused(paths: readonly string[]): void {
  const taken = paths.flatMap((path) => ENTRIES.map((name) => join(path, name))).find(exists);
  if (!taken) return;
  const hint = "Nothing was written. Choose another folder, or move that one away.";
  throw new OperatorError(`${taken} already exists`, hint);
}

/** Each group starts with another member, so that the primaries spread over the nodes. */
function roomGroups(nodeCount: number, groupCount: number): RosterGroup[] {
  return Array.from({ length: groupCount }, (_, group) => ({
    id: group + 1,
    members: Array.from({ length: nodeCount }, (_, index) => ((group + index) % nodeCount) + 1),
    state: "open",
  }));
}

/** Records how to take back each step, so that a failure leaves the disk as it was. */
export class FolderWriter {
  static readonly DRAFT_PREFIX = ".init-";

  readonly #undo: (() => void)[] = [];

  write(path: string, identityFiles: Record<string, string>, settingsText: string): void {
    this.#makeFolder(path);
    // Drafted inside the folder, which may be a volume of its own.
    const draft = mkdtempSync(join(path, FolderWriter.DRAFT_PREFIX));
    this.#undo.push(() => rmSync(draft, { recursive: true, force: true }));
    for (const name of [IDENTITY_FOLDER, DATA_FOLDER]) mkdirSync(join(draft, name), 0o700);
    for (const [name, text] of Object.entries(identityFiles)) {
      writePrivateFile(join(draft, IDENTITY_FOLDER, name), text);
    }
    syncFolder(join(draft, IDENTITY_FOLDER));
    writePrivateFile(join(draft, SETTINGS_FILE), settingsText);

    // Of two runs at once, the second fails here: a rename won't replace a folder that has files.
    for (const name of ENTRIES) {
      renameSync(join(draft, name), join(path, name));
      this.#undo.push(() => rmSync(join(path, name), { recursive: true }));
    }
    rmdirSync(draft);
    syncFolder(path);
  }

  takeBack(): void {
    for (const undo of this.#undo.toReversed()) undo();
  }

  #makeFolder(path: string): void {
    if (exists(path)) return;
    this.#makeFolder(dirname(path));
    mkdirSync(path);
    this.#undo.push(() => rmdirSync(path));
    syncFolder(dirname(path));
  }
}

/**
 * Writes a new cluster's folders and returns its id. With `keys`, the cluster is encrypted.
 * Rejects with an `OperatorError`.
 */
export async function createCluster(
  founders: readonly FoundingNode[],
  groupCount: number,
  keys?: MasterKeys,
): Promise<string> {
  checkDistinct(founders);
  const clusterId = crypto.randomUUID();
  const authority = await createAuthority(clusterId);
  const members = await Promise.all(
    founders.map(async ({ name, path }, index) => ({
      name,
      path: resolve(path),
      nodeId: index + 1,
      signingSeed: generateSigningSeed(),
      tls: await issueCertificate(authority, { clusterId, nodeId: index + 1, name }),
    })),
  );
  const nodes = members.map(({ nodeId, name, signingSeed }) => ({
    id: nodeId,
    name,
    publicKey: signerFromSeed(signingSeed).publicKey.toHex(),
  }));
  const groups = roomGroups(nodes.length, groupCount);
  const roster = rosterSchema.parse({
    revision: 0,
    founders: groups.map(({ id }) => id),
    nodes,
    groups: [{ id: CONTROL_GROUP, members: nodes.map(({ id }) => id) }, ...groups],
  });
  const shared = { clusterId, roster, authority, tokenKey: generateSigningSeed() };

  const writer = new FolderWriter();
  try {
    checkUnused(members.map(({ path }) => path));
    for (const { path, nodeId, signingSeed, tls } of members) {
      const isEncrypted = keys !== undefined;
      const files = encodeIdentity({ ...shared, isEncrypted, nodeId, signingSeed, tls });
      if (keys) files[KEY_FILE] = formatKeyFile(keys);
      writer.write(path, files, initialSettingsText(clusterId, founders));
    }
  } catch (error) {
    writer.takeBack();
    throw explainSystemError(error, `write ${members.map(({ path }) => path).join(", ")}`);
  }
  return clusterId;
}

/** Changes this node's client port in its settings file, and keeps the rest of the text. */
export function saveClientPort({ path, self }: NodeFolder, port: number): void {
  const file = join(path, SETTINGS_FILE);
  const text = splitLines(readFileSync(file))
    .map((line) => (line.problem === undefined ? `${line.text}\n` : ""))
    .join("");
  const current = `"${formatAddress({ ...self, port: self.clientPort })}"`;
  if (!text.includes(current)) {
    throw new OperatorError(
      `cannot change the port in ${file}: it does not list ${current}`,
      "Set the port in cluster.nodes, and leave out --port.",
    );
  }
  replacePrivateFile(file, text.replaceAll(current, `"${formatAddress({ ...self, port })}"`));
}
