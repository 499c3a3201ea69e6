// A node's links and groups, on the real clock and disks. Both follow the roster as it changes.
import { randomInt } from "node:crypto";
import { present } from "../../net/assert.ts";
import { OperatorError } from "../../net/errors.ts";
import { Command, type Frame } from "../../net/frame.ts";
import { parseUuid } from "../../net/ids.ts";
import type { Logger } from "../../net/logger.ts";
import { Mesh } from "../../net/peer/mesh.ts";
import { signerFromSeed, type Verifier } from "../../net/signing.ts";
import { BlockCache } from "../../storage/snapshot/block-cache.ts";
import type { Incidents } from "../admin/incidents.ts";
import { Cluster } from "../cluster/cluster.ts";
import type { Host } from "../group/host.ts";
import { nameOf, type Roster, verifierOfFiles } from "../roster/roster.ts";
import { RosterLog } from "../roster/roster-log.ts";
import { CONTROL_GROUP } from "../routing/groups.ts";
import { type LocatedNode, locateNodes, type NodeFolder, saveRoster } from "./folder.ts";
import { isPermitted } from "./gate.ts";
import { logGroupEvents } from "./group-events.ts";
import { HostedGroups } from "./hosted-groups.ts";
import { HostedMirror } from "./hosted-mirror.ts";
import { dismissalOf } from "./identity.ts";

const RETRY_MS = 5000;
const TIME_ORIGIN_MS = performance.timeOrigin;

/** Who else hears of what happens. No frame comes before the topology is started. */
export interface Observers {
  readonly logger: Logger;
  readonly incidents: Incidents;
  onDrainFrame(frame: Frame): void;
  onSyncFrame(frame: Frame): void;
}

export class Topology {
  readonly host: Host;
  readonly mesh: Mesh;
  readonly cluster: Cluster;
  readonly groups: HostedGroups;
  /** On a node of that role. */
  readonly mirror: HostedMirror | undefined;
  /** Those that are not retired, this one included. */
  nodes: readonly LocatedNode[] = [];
  /** Set once this node has heard that it is no longer in the cluster. */
  dismissal: string | undefined;

  readonly #folder: NodeFolder;
  readonly #observers: Observers;
  #roster: Roster;
  #verifiers = new Map<number, Verifier>();
  #isListening = false;
  #restMs = 0;

  constructor(folder: NodeFolder, keyring: Host["keyring"], observers: Observers) {
    const { identity, settings, self, listenHost } = folder;
    const { logger, incidents } = observers;
    const clusterId = present(parseUuid(identity.clusterId));
    const signer = signerFromSeed(identity.signingSeed);
    const logEvent = logGroupEvents(logger);
    const tls = { ...identity.tls, caPem: identity.authority.certificatePem };
    const mesh = new Mesh({
      clusterId,
      self: { id: self.id, listenHost, port: self.port, signer, tls },
      peers: [],
      maxClockSkewMs: settings.cluster.max_clock_skew_ms,
      logger,
      onFrame: (frame) => this.#onFrame(frame),
      onLinkUp: (node) => this.#onLinkChange(node, true),
      onLinkDown: (node) => this.#onLinkChange(node, false),
      onRefusal: ({ peer, ...refusal }) =>
        incidents.note("peerRefused", { ...refusal, peer: peer && nameOf(this.#roster, peer) }),
      onSkew: (peer, skewMs) => {
        logger.warn("a peer's clock differs from this node's", { peer, skewMs });
        incidents.note("clockSkew", { peer: nameOf(this.#roster, peer), skew_ms: skewMs });
      },
    });
    this.host = {
      clusterId,
      signer,
      keyring,
      cache: new BlockCache(settings.storage.cache_bytes),
      verifierOf: (node) => this.#verifiers.get(node),
      send: (to, packet) => void mesh.send(to, packet),
      isLinked: (node) => mesh.isUp(node),
      defer: (callback) => void setImmediate(callback),
      nowUs,
      randomU32: () => randomInt(2 ** 32),
      note: (group, event, noted) => {
        const isFork = event === "sync_fork";
        const fields = isFork
          ? { ...noted, peer: nameOf(this.#roster, Number(noted?.peer)) }
          : noted;
        logEvent(group, event, fields);
        incidents.noteGroupEvent(group, event, fields);
      },
    };
    this.mesh = mesh;
    this.cluster = new Cluster(self.id, [], this.host);
    this.mirror = self.role === "mirror" ? new HostedMirror(folder, this.host, logger) : undefined;
    this.groups = new HostedGroups(folder, this.host, this.cluster, logger, this.mirror);
    this.#folder = folder;
    this.#observers = observers;
    this.#roster = identity.roster;
    this.#setNodes(identity.roster);
  }

  /** Opens the groups, and gives the roster that they follow. Rejects with an `OperatorError`. */
  async open(): Promise<RosterLog> {
    await this.groups.open();
    await this.mirror?.open();
    const log = new RosterLog({
      control: this.groups.require(CONTROL_GROUP),
      cluster: this.cluster,
      saved: this.#roster,
      save: (roster) => this.#attempt(() => saveRoster(this.#folder, roster)),
    });
    log.changes.add((roster) => {
      this.#observers.logger.info("the roster has changed", { revision: roster.revision });
      this.#setNodes(roster);
      if (this.dismissal) this.#observers.logger.error(this.dismissal);
      else this.groups.follow(roster);
    });
    return log;
  }

  /** A node that is alone leaves its peer port closed. Throws an `OperatorError`. */
  listen(): void {
    if (this.#isListening || this.nodes.length === 1) return;
    this.mesh.start();
    this.#isListening = true;
  }

  /** True of this node too. */
  isUp(node: number): boolean {
    return node === this.cluster.self || this.mesh.isUp(node);
  }

  tick(elapsedMs: number): void {
    this.groups.tick(elapsedMs);
    this.cluster.tick(elapsedMs);
    if (this.#isListening || this.nodes.length === 1) return;
    this.#restMs -= elapsedMs;
    if (this.#restMs <= 0 && !this.#attempt(() => this.listen())) this.#restMs = RETRY_MS;
  }

  async close(): Promise<void> {
    await this.mirror?.close();
    await this.groups.close();
    await this.mesh.close();
  }

  #setNodes(roster: Roster): void {
    const { settings, identity } = this.#folder;
    this.#roster = roster;
    this.#verifiers = new Map(roster.nodes.map((node) => [node.id, verifierOfFiles(node)]));
    this.nodes = locateNodes(roster, settings);
    this.dismissal = dismissalOf({ ...identity, roster });
    const peers = this.dismissal ? [] : this.nodes;
    this.mesh.setPeers(peers);
    this.cluster.setNodes(peers.map(({ id }) => id));
  }

  #onFrame(frame: Frame): void {
    const { command } = frame;
    if (command === Command.envelope) this.cluster.onFrame(frame);
    else if (command === Command.sync) this.#observers.onSyncFrame(frame);
    else if (command === Command.drainStart || command === Command.drainStatus) {
      this.#observers.onDrainFrame(frame);
    } else {
      const group = this.groups.get(frame.group);
      if (!group || isPermitted(group.config, frame)) group?.onFrame(frame);
      else {
        const peer = nameOf(this.#roster, frame.sender);
        this.#observers.incidents.note("outsiderRefused", { group: frame.group, peer, command });
      }
    }
  }

  #onLinkChange(node: number, isUp: boolean): void {
    for (const group of this.groups.all) group.onLinkChange(node, isUp);
    this.cluster.onLinkChange(node, isUp);
  }

  /** What would stop a node from starting must not stop one that is serving. */
  #attempt(step: () => void): boolean {
    try {
      step();
      return true;
    } catch (error) {
      if (!(error instanceof OperatorError)) throw error;
      this.#observers.logger.error("cannot follow the roster", { cause: error.message });
      return false;
    }
  }
}

/** The wall clock, with the microseconds that `Date` lacks taken from the monotonic one. */
function nowUs(): number {
  const wallMs = Date.now();
  const fineMs = TIME_ORIGIN_MS + performance.now();
  return Math.abs(fineMs - wallMs) < 2 ? Math.floor(fineMs * 1000) : wallMs * 1000;
}
