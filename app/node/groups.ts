// A node's links and replica groups, on the real clock and disks.
import { randomInt } from "node:crypto";
import { present } from "../../net/assert.ts";
import { Command, type Frame } from "../../net/frame.ts";
import { parseUuid } from "../../net/ids.ts";
import type { Logger } from "../../net/logger.ts";
import { Mesh } from "../../net/peer/mesh.ts";
import { signerFromSeed, verifierFor } from "../../net/signing.ts";
import { FileDisk } from "../../storage/file-disk.ts";
import { BlockCache } from "../../storage/snapshot/block-cache.ts";
import { finishTask } from "../../storage/task.ts";
import type { Incidents } from "../admin/incidents.ts";
import { Cluster } from "../cluster/cluster.ts";
import type { Host } from "../group/host.ts";
import { RoomGroup } from "../group/room-group.ts";
import { foundingShare } from "../routing/routes.ts";
import type { NodeFolder } from "./folder.ts";
import { groupConfig, groupPath, storageConfig } from "./group-config.ts";
import { logGroupEvents } from "./group-events.ts";
import { allGroups } from "./identity.ts";

export interface OpenGroups {
  readonly host: Host;
  /** Not started yet. */
  readonly mesh: Mesh;
  readonly cluster: Cluster;
  readonly groups: readonly RoomGroup[];
}

/** Who else hears of what happens. No frame comes before the mesh is started. */
export interface Observers {
  readonly logger: Logger;
  readonly incidents: Incidents;
  onDrainFrame(frame: Frame): void;
}

/** Rejects with an `OperatorError` for what an operator can mend. */
export async function openGroups(
  folder: NodeFolder,
  keyring: Host["keyring"],
  { logger, incidents, onDrainFrame }: Observers,
): Promise<OpenGroups> {
  const { identity, settings, self, listenHost } = folder;
  const clusterId = present(parseUuid(identity.clusterId));
  const signer = signerFromSeed(identity.signingSeed);
  const verifiers = new Map(
    identity.nodes.map(({ id, publicKey }) => [id, verifierFor(publicKey)]),
  );
  const groups = new Map<number, RoomGroup>();
  const logEvent = logGroupEvents(logger);
  const nameOf = (node?: number): string | undefined =>
    folder.peers.find(({ id }) => id === node)?.name;

  function onFrame(frame: Frame): void {
    const { command } = frame;
    if (command === Command.envelope) cluster.onFrame(frame);
    else if (command === Command.drainStart || command === Command.drainStatus) onDrainFrame(frame);
    else groups.get(frame.group)?.onFrame(frame);
  }
  function onLinkChange(node: number, isUp: boolean): void {
    for (const group of groups.values()) group.onLinkChange(node, isUp);
    cluster.onLinkChange(node, isUp);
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
    onFrame,
    onLinkUp: (node) => onLinkChange(node, true),
    onLinkDown: (node) => onLinkChange(node, false),
    onRefusal: (refusal) =>
      incidents.note("peerRefused", { ...refusal, peer: nameOf(refusal.peer) }),
    onSkew(peer, skewMs) {
      logger.warn("a peer's clock differs from this node's", { peer, skewMs });
      incidents.note("clockSkew", { peer: nameOf(peer), skew_ms: skewMs });
    },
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
    note(group, event, fields) {
      logEvent(group, event, fields);
      incidents.noteGroupEvent(group, event, fields);
    },
  };
  const cluster = new Cluster(self.id, [...verifiers.keys()], host);

  const founders = identity.groups.map(({ id }) => id);
  for (const roster of allGroups(identity)) {
    const group = new RoomGroup(
      groupConfig(folder, roster),
      host,
      foundingShare(founders, roster.id),
    );
    const disk = new FileDisk(groupPath(folder, roster.id));
    await finishTask(disk, group.open(disk, storageConfig(folder)));
    groups.set(roster.id, group);
  }
  return { host, mesh, cluster, groups: [...groups.values()] };
}

/** The wall clock, with the microseconds that `Date` lacks taken from the monotonic one. */
function nowUs(): number {
  const wallMs = Date.now();
  const fineMs = performance.timeOrigin + performance.now();
  return Math.abs(fineMs - wallMs) < 2 ? Math.floor(fineMs * 1000) : wallMs * 1000;
}
