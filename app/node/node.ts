// The one place that joins the parts: groups, features and the edge.
import { existsSync } from "node:fs";
import { join } from "node:path";
import { OperatorError } from "../../net/errors.ts";
import type { Logger } from "../../net/logger.ts";
import { Admin } from "../admin/admin.ts";
import { Incidents } from "../admin/incidents.ts";
import { adminRoutes } from "../admin/routes/admin-routes.ts";
import { Edge, type Mount } from "../edge/server.ts";
import { ClusterRetention } from "../roster/cluster-retention.ts";
import { Steward } from "../roster/steward.ts";
import { Admissions } from "./admissions.ts";
import { backupSourceOf } from "./backup-source.ts";
import { ClusterChat } from "./chat.ts";
import { clientTlsOf } from "./client-tls.ts";
import { Copies } from "./copies.ts";
import { featuresOver } from "./features.ts";
import { type NodeFolder, RESTORE_MARK } from "./folder.ts";
import { dismissalOf } from "./identity.ts";
import { checkedKeyring, keysOf } from "./keys.ts";
import { Standing } from "./standing.ts";
import { everyFourthTick, Ticker } from "./ticker.ts";
import { Topology } from "./topology.ts";

/** How long a node that has sent its clients away waits for its own last writes. */
const LAST_WRITES_MS = 500;

export interface NodeOptions {
  /** Serve the demo chat, which gives a token to whoever asks. */
  readonly hasDemo?: boolean;
}

export interface RunningNode {
  readonly url: string;
  /** Resolves when the node can first serve writes. */
  readonly ready: Promise<void>;
  /** Once it is ready: the admin page, or while there is no admin, a one-time link to it. */
  adminEntrance(): Promise<{ url: string; isLink: boolean }>;
  /** Drains, and closes everything. */
  stop(): Promise<void>;
}

/** Rejects with an `OperatorError` for what an operator can mend. */
export async function startNode(
  folder: NodeFolder,
  logger: Logger,
  { hasDemo = false }: NodeOptions = {},
): Promise<RunningNode> {
  const { identity, settings, self } = folder;
  if (existsSync(join(folder.dataPath, RESTORE_MARK))) {
    throw new OperatorError(`the restore into ${folder.path} did not finish`, "Run it again.");
  }
  const dismissal = dismissalOf(identity);
  if (dismissal) {
    throw new OperatorError(
      dismissal,
      "To use this host again, join it with a new code and folder.",
    );
  }
  const { tokenKey } = identity;
  const tls = clientTlsOf(folder);
  const keys = keysOf(folder);
  const mounts = hasDemo ? [await demoMount(tokenKey, (request) => edge.fetch(request))] : [];
  const incidents = new Incidents();
  const topology = new Topology(folder, checkedKeyring(folder, keys), {
    logger,
    incidents,
    onDrainFrame: (frame) => admin.drains.onFrame(frame),
    onSyncFrame: (frame) => copies.onFrame(frame),
  });
  const roster = await topology.open();
  const { mesh, cluster, mirror } = topology;
  const { serving } = topology.groups;
  const groupById = (id: number) => topology.groups.require(id);
  const isUp = (node: number): boolean => topology.isUp(node);

  const mayLead = (): boolean => admin.drain.state === "serving";
  const features = featuresOver(folder, topology, mayLead);
  const { control, directory, router, migrations, live, webhooks } = features;
  const retention = new ClusterRetention(roster, groupById);
  const copies: Copies = new Copies(folder, topology, features);
  const standing = new Standing(folder, topology, roster, copies);
  const chat = new ClusterChat(topology, features, retention, standing);
  const shared = { folder, control, directory, routes: router.routes, migrations, roster, isUp };
  const steward = new Steward({
    ...shared,
    retention,
    groupById,
    onOpened: (group) => admin.audit.record("groupOpened", undefined, { group }),
  });
  const parts = {
    ...shared,
    logger,
    cluster,
    steward,
    copies,
    admissions: new Admissions({ ...shared, keys }),
    linkCounters: mesh.counters,
    groups: () => serving.all.sort((a, b) => a.config.group - b.config.group),
    nodes: () => topology.nodes,
  };
  const admin: Admin = new Admin(parts, incidents, () => edge);
  const unhurried = everyFourthTick(() => [roster, steward, directory, live]);
  const ticking = [topology, router, migrations, copies, webhooks, admin, unhurried];
  const ticker = new Ticker((elapsedMs) => {
    for (const part of ticking) part.tick(elapsedMs);
  });
  const backedUp = () => (mirror?.isFilled ? mirror.groups : parts.groups());
  const backups = backupSourceOf({ folder, keys, cluster, ticker, groups: backedUp });
  mirror?.discards.add(() => backups.close());
  const edge: Edge = new Edge({
    ...features,
    chat,
    backups,
    host: folder.listenHost,
    port: self.clientPort,
    tls,
    routes: adminRoutes(admin),
    mounts: [admin.mount(), ...mounts],
    onAdminAction: (action) => admin.onAction(action),
    onCommit: (latencyMs) => admin.latencies.add(latencyMs),
    onLongTurn() {
      for (const group of topology.groups.all) group.local?.replica.pulse();
    },
    tokenKey,
    settings,
    logger,
  });
  topology.listen();
  logger.info("listening", { node: self.name, url: self.url });

  async function stop(): Promise<void> {
    admin.drain.begin({ isStopping: true });
    admin.backup.abort();
    webhooks.close();
    backups.close();
    await ticker.until(() => admin.drain.hasHandedOver);
    await edge.stop();
    // The control group's last writes are the webhooks' cursors and audit entries.
    await ticker.until(() => control.isDrained && admin.drain.state === "drained", LAST_WRITES_MS);
    ticker.stop();
    copies.close();
    await topology.close();
    directory.close();
  }
  const ready = ticker.until(() => chat.unreadiness() === undefined && directory.isTrusted);
  return { url: self.url, ready, adminEntrance: () => admin.entrance(), stop };
}

async function demoMount(tokenKey: Uint8Array, api: Edge["fetch"]): Promise<Mount> {
  const { demoApp, isDemoPath } = await import("../demo/demo-app.ts");
  const app = demoApp({ tokenKey, api });
  return { matches: isDemoPath, fetch: (request) => app.fetch(request) };
}
