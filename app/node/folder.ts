// A node's folder: `tigerchat.toml`, `identity/` and `data/`. Nothing in it records its own path.
import { existsSync, readFileSync } from "node:fs";
import { isIPv4, isIPv6 } from "node:net";
import { networkInterfaces } from "node:os";
import { join, resolve } from "node:path";
import { present } from "../../net/assert.ts";
import { OperatorError } from "../../net/errors.ts";
import { liveNodes, nodeNumbered, type Roster, type RosterNode } from "../roster/roster.ts";
import { hostAndPort, isLoopback, peerPortOf } from "./address.ts";
import { replacePrivateFile } from "./durable-file.ts";
import { encodeRosterFile, IDENTITY_FILES, type Identity, readIdentity } from "./identity.ts";
import type { Settings } from "./settings.ts";
import { type Environment, readSettings } from "./settings-reader.ts";
import { explainSystemError } from "./system-error.ts";

export const SETTINGS_FILE = "tigerchat.toml";
export const IDENTITY_FOLDER = "identity";
export const DATA_FOLDER = "data";
/** It is in `data/` for as long as a restore has not finished. */
export const RESTORE_MARK = "restore-unfinished";

/** A node of the roster, with its address. */
export interface LocatedNode extends Omit<RosterNode, "publicKey"> {
  readonly publicKey: Uint8Array;
  /** A host name or an IP address, without brackets. */
  readonly host: string;
  /** The peer port. */
  readonly port: number;
  readonly clientPort: number;
  /** Where clients reach it, such as `http://[::1]:7400`. */
  readonly url: string;
}

export interface NodeFolder {
  readonly path: string;
  /** May not exist yet. */
  readonly dataPath: string;
  readonly settings: Settings;
  readonly identity: Identity;
  readonly self: LocatedNode;
  /** Every other node, as of the folder's opening. */
  readonly peers: readonly LocatedNode[];
  /** The address to bind both of this node's ports to. */
  readonly listenHost: string;
}

function defaultListenHost(host: string): string {
  if (isLoopback(host)) return isIPv4(host) || isIPv6(host) ? host : "127.0.0.1";
  if (isIPv4(host)) return "0.0.0.0";
  // A name may resolve to either family. "::" takes both, but only where there is IPv6.
  const interfaces = Object.values(networkInterfaces()).flat();
  return isIPv6(host) || interfaces.some((entry) => entry?.family === "IPv6") ? "::" : "0.0.0.0";
}

/** Throws an `OperatorError` unless every node has an address, and every address a node. */
function checkAddresses(source: string, roster: Roster, { cluster }: Settings): void {
  const founders = liveNodes(roster)
    .filter(({ place }) => !place)
    .map(({ name }) => name);
  const hint = `List NAME=HOST:PORT for each of this cluster's nodes: ${founders.join(", ")}.`;
  const stranger = cluster.nodes.find(
    ({ name }) => !roster.nodes.some((node) => node.name === name),
  );
  if (stranger) throw new OperatorError(`${source} names an unknown node, ${stranger.name}`, hint);
  const missing = founders.find((name) => !cluster.nodes.some((address) => address.name === name));
  if (missing) throw new OperatorError(`${source} has no address for node ${missing}`, hint);
}

/** The settings win over the roster, unless they may speak of a host that has been replaced. */
function locate(node: RosterNode, { cluster, http }: Settings): LocatedNode {
  const isReplaced = node.formerKeys.length > 0;
  const listed = isReplaced ? undefined : cluster.nodes.find(({ name }) => name === node.name);
  const { host, port } = present(listed ?? node.place);
  const url = `${http.tls_certificate_file ? "https" : "http"}://${hostAndPort(host, port)}`;
  const publicKey = Uint8Array.fromHex(node.publicKey);
  return { ...node, publicKey, host, port: peerPortOf(port), clientPort: port, url };
}

/** The nodes that are not retired. */
export function locateNodes(roster: Roster, settings: Settings): LocatedNode[] {
  return liveNodes(roster).map((node) => locate(node, settings));
}

/** Throws an `OperatorError`. */
export function saveRoster({ path, identity }: NodeFolder, roster: Roster): void {
  const file = join(path, IDENTITY_FOLDER, IDENTITY_FILES.roster);
  replacePrivateFile(file, encodeRosterFile({ ...identity, roster }));
}

function readSettingsFile(file: string, env: Environment): Settings {
  try {
    return readSettings(file, readFileSync(file), env);
  } catch (error) {
    throw explainSystemError(error, `read ${file}`);
  }
}

/** Reads and checks a node's folder, changing nothing. Throws an `OperatorError`. */
export function openFolder(folderPath: string, env: Environment): NodeFolder {
  const path = resolve(folderPath);
  const file = join(path, SETTINGS_FILE);
  if (!existsSync(file)) {
    throw new OperatorError(
      `${path} is not a node's folder: ${existsSync(path) ? `it has no ${SETTINGS_FILE}` : "it does not exist"}`,
      "Pass one of the folders that `tigerchat init DIR` wrote, DIR/NAME.",
    );
  }
  const settings = readSettingsFile(file, env);
  const identityPath = join(path, IDENTITY_FOLDER);
  const identity = readIdentity(identityPath);
  if (settings.cluster.id !== identity.clusterId) {
    throw new OperatorError(
      `${identityPath} is from another cluster (${identity.clusterId}) than the settings (${settings.cluster.id})`,
      `Use the ${SETTINGS_FILE} and ${IDENTITY_FOLDER}/ that one run of init wrote together.`,
    );
  }

  const place = env.TIGERCHAT_CLUSTER_NODES ? "TIGERCHAT_CLUSTER_NODES" : `${file}: cluster.nodes`;
  const { roster, nodeId } = identity;
  checkAddresses(place, roster, settings);
  const self = locate(present(nodeNumbered(roster, nodeId)), settings);
  return {
    path,
    dataPath: join(path, DATA_FOLDER),
    settings,
    identity,
    self,
    peers: locateNodes(roster, settings).filter(({ id }) => id !== nodeId),
    listenHost: settings.node.listen_host ?? defaultListenHost(self.host),
  };
}
