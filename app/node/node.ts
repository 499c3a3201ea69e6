// The one place that joins the parts: links, groups and the edge, on the real clock and disks.
import { randomInt } from "node:crypto";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { present } from "../../net/assert.ts";
import { OperatorError } from "../../net/errors.ts";
import { parseUuid } from "../../net/ids.ts";
import type { Logger } from "../../net/logger.ts";
import { Mesh } from "../../net/peer/mesh.ts";
import { signerFromSeed, verifierFor } from "../../net/signing.ts";
import { FileDisk } from "../../storage/file-disk.ts";
import { BlockCache } from "../../storage/snapshot/block-cache.ts";
import { finishTask } from "../../storage/task.ts";
import { LocalBackupSource } from "../backup/source.ts";
import { startEdge } from "../edge/server.ts";
import type { Host } from "../group/host.ts";
import { RoomGroup } from "../group/room-group.ts";
import { originOf, pinnable } from "./backup-source.ts";
import { ClusterChat } from "./chat.ts";
import { type NodeFolder, RESTORE_MARK } from "./folder.ts";
import { groupConfig, groupPath, storageConfig } from "./group-config.ts";
import { logGroupEvents } from "./group-events.ts";
import { allGroups } from "./identity.ts";
import { checkedKeyring, keysOf } from "./keys.ts";
import { Ticker } from "./ticker.ts";

/** How long a stopping node waits for another to lead. */
const HANDOVER_MS = 500;

export interface RunningNode {
  readonly url: string;
  /** Resolves when the node can first serve writes. */
  readonly ready: Promise<void>;
  /** Hands over leadership, answers what is in flight, and closes everything. */
  stop(): Promise<void>;
}

/** Rejects with an `OperatorError` for what an operator can mend. */
export async function startNode(folder: NodeFolder, logger: Logger): Promise<RunningNode> {
  const { identity, settings, self, listenHost } = folder;
  if (existsSync(join(folder.dataPath, RESTORE_MARK))) {
    throw new OperatorError(`the restore into ${folder.path} did not finish`, "Run it again.");
  }
  const keys = keysOf(folder);
  const keyring = checkedKeyring(folder, keys);
  const clusterId = present(parseUuid(identity.clusterId));
  const signer = signerFromSeed(identity.signingSeed);
  const verifiers = new Map(
    identity.nodes.map(({ id, publicKey }) => [id, verifierFor(publicKey)]),
  );
  const groups = new Map<number, RoomGroup>();

  function onLinkChange(node: number, isUp: boolean): void {
    for (const group of groups.values()) group.onLinkChange(node, isUp);
  }
  const mesh = new Mesh({
    clusterId,
    self: {
      id: self.id,
      listenHost,
      port: self.port,
      signer,
      tls: { ...identity.tls, caPem: identity.authority.certificatePem },
    },
    peers: folder.peers,
    maxClockSkewMs: settings.cluster.max_clock_skew_ms,
    logger,
    onFrame: (frame) => groups.get(frame.group)?.onFrame(frame),
    onLinkUp: (node) => onLinkChange(node, true),
    onLinkDown: (node) => onLinkChange(node, false),
    onRefusal() {},
    onSkew: (peer, skewMs) =>
      logger.warn("a peer's clock differs from this node's", { peer, skewMs }),
  });
  const host: Host = {
    clusterId,
    signer,
    keyring,
    cache: new BlockCache(settings.storage.cache_bytes),
    verifierOf: (node) => verifiers.get(node),
    send: (to, packet) => void mesh.send(to, packet),
    isLinked: (node) => mesh.isUp(node),
    defer: (callback) => void setImmediate(callback),
    nowUs,
    randomU32: () => randomInt(2 ** 32),
    note: logGroupEvents(logger),
  };

  for (const roster of allGroups(identity)) {
    const group = new RoomGroup(groupConfig(folder, roster), host);
    const disk = new FileDisk(groupPath(folder, roster.id));
    await finishTask(disk, group.open(disk, storageConfig(folder)));
    groups.set(roster.id, group);
  }
  const chat = new ClusterChat(folder, [...groups.values()], host.isLinked);
  const ticker = new Ticker((elapsedMs) => {
    for (const group of groups.values()) group.tick(elapsedMs);
  });
  const backups = new LocalBackupSource({
    origin: originOf(identity),
    nodeId: self.id,
    signer,
    keys,
    groups: [...groups.values()].map((group) => pinnable(group, ticker)),
  });
  const { tokenKey } = identity;
  const edge = await startEdge({
    chat,
    backups,
    host: listenHost,
    port: self.clientPort,
    tokenKey,
    settings,
    logger,
  });
  if (folder.peers.length > 0) mesh.start();
  logger.info("listening", { node: self.name, url: self.url });

  async function stop(): Promise<void> {
    const replicas = [...groups.values()].map((group) => present(group.local).replica);
    for (const replica of replicas) replica.retire();
    backups.close();
    await edge.stop();
    await ticker.until(() => replicas.every((replica) => replica.hasHandedOver), HANDOVER_MS);
    ticker.stop();
    await Promise.all(
      [...groups.values()].map((group) => new Promise<void>((done) => group.close(done))),
    );
    await mesh.close();
  }
  return { url: self.url, ready: ticker.until(() => chat.unreadiness() === undefined), stop };
}

/** The wall clock, with the microseconds that `Date` lacks taken from the monotonic one. */
function nowUs(): number {
  const wallMs = Date.now();
  const fineMs = performance.timeOrigin + performance.now();
  return Math.abs(fineMs - wallMs) < 2 ? Math.floor(fineMs * 1000) : wallMs * 1000;
}
