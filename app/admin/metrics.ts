// This node's figures for Prometheus. They are gathered when asked for, from counts kept anyway.
import { AggregatorRegistry } from "prom-client";
import type { SyncStatus } from "../edge/sync-status.ts";
import type { Admin } from "./admin.ts";
import { ALERTED_INCIDENTS } from "./incidents.ts";
import { LATENCY_BOUNDS_MS, type Latencies } from "./latencies.ts";
import type { ReplicaReport } from "./node-report.ts";

type Labels = Record<string, string | number>;
type Values = number | boolean | [Labels, number | boolean][];

/** One metric, in the form that prom-client gives as JSON. */
interface Family {
  readonly name: string;
  readonly help: string;
  readonly type: "gauge" | "counter" | "histogram";
  readonly values: { labels: Labels; value: number; metricName?: string }[];
}

/** A name that ends in `_total` makes a counter. */
function family(name: string, help: string, values: Values): Family {
  return {
    name,
    help,
    type: name.endsWith("_total") ? "counter" : "gauge",
    values: (Array.isArray(values) ? values : [[{}, values] as const]).map(([labels, value]) => ({
      labels,
      value: Number(value),
    })),
  };
}

function labelled(label: string, counts: Record<string, number>): Values {
  return Object.entries(counts).map(([name, count]) => [{ [label]: name }, count]);
}

function histogram(
  name: string,
  help: string,
  { count, totalMs, countsWithin }: Latencies,
): Family {
  const bucket = (le: string | number, value = 0): Family["values"][number] => ({
    metricName: `${name}_bucket`,
    labels: { le },
    value,
  });
  const values = [
    ...LATENCY_BOUNDS_MS.map((boundMs, at) => bucket(boundMs / 1000, countsWithin[at])),
    bucket("+Inf", count),
    { metricName: `${name}_sum`, labels: {}, value: totalMs / 1000 },
    { metricName: `${name}_count`, labels: {}, value: count },
  ];
  return { name, help, type: "histogram", values };
}

function clientFamilies({ edge, latencies }: Admin): Family[] {
  const { counters } = edge();
  const { stored, repeat, ...errors } = counters.sends;
  const connections = { websocket: counters.connections, sse: counters.streams };
  return [
    family(
      "tigerchat_sends_total",
      "Sends acknowledged to this node's clients.",
      labelled("result", { stored, repeat }),
    ),
    family("tigerchat_send_errors_total", "Sends refused.", labelled("code", errors)),
    histogram(
      "tigerchat_send_duration_seconds",
      "From arrival to acknowledgement, for a sample of sends.",
      latencies,
    ),
    family("tigerchat_sends_in_flight", "Sends not answered yet.", counters.sendsInFlight),
    family(
      "tigerchat_client_errors_total",
      "Errors given to clients.",
      labelled("code", counters.refusals),
    ),
    family("tigerchat_connections", "Open client connections.", labelled("protocol", connections)),
    family("tigerchat_subscriptions", "Subscriptions of all connections.", counters.subscriptions),
  ];
}

function clusterFamilies({ parts }: Admin, replicas: readonly ReplicaReport[]): Family[] {
  const peers = parts.nodes().filter(({ id }) => id !== parts.cluster.self);
  const nameOf = (node: number): string => peers.find(({ id }) => id === node)?.name ?? `${node}`;
  const ofGroups = (pick: (replica: ReplicaReport) => number | boolean): Values =>
    replicas.map((replica) => [{ group: replica.group }, pick(replica)]);
  const lags = replicas.flatMap(({ group, backup_lags }) =>
    backup_lags.map(({ node, ops }): [Labels, number] => [{ group, peer: nameOf(node) }, ops]),
  );
  const links = peers.map(({ id, name }): [Labels, boolean] => [
    { peer: name },
    parts.control.host.isLinked(id),
  ]);
  const { bytesSent: sent, bytesReceived: received, framesDropped } = parts.linkCounters;
  const { framesSent, framesReceived } = parts.linkCounters;
  const isPrimary = ofGroups(({ role, has_primary }) => role === "primary" && has_primary);
  return [
    family(
      "tigerchat_group_view",
      "Rises with each change of primary.",
      ofGroups(({ view }) => view),
    ),
    family(
      "tigerchat_group_commit_op",
      "The last log op committed.",
      ofGroups(({ commit }) => commit),
    ),
    family("tigerchat_group_is_primary", "1 if this node leads the group.", isPrimary),
    family(
      "tigerchat_group_disk_full",
      "1 if the log has no room.",
      ofGroups(({ is_full }) => is_full),
    ),
    family(
      "tigerchat_backup_lag_ops",
      "On a primary: ops that a backup has not acknowledged.",
      lags,
    ),
    family("tigerchat_peer_up", "1 if the link to the peer is up.", links),
    family(
      "tigerchat_peer_bytes_total",
      "Traffic with peers.",
      labelled("direction", { sent, received }),
    ),
    family(
      "tigerchat_peer_frames_total",
      "Frames exchanged with peers.",
      labelled("direction", { sent: framesSent, received: framesReceived }),
    ),
    family(
      "tigerchat_roster_revision",
      "Changes to the nodes and groups.",
      parts.roster.current.revision,
    ),
    family("tigerchat_moves_pending", "vShards that are to move.", parts.migrations.pending.length),
    family(
      "tigerchat_peer_frames_dropped_total",
      "Packets that no link could take.",
      framesDropped,
    ),
  ];
}

function syncFamilies({ parts }: Admin, { comparisons, forks, mirror }: SyncStatus): Family[] {
  const { exchanges, failures, rejected, sentBytes } = parts.copies.totals;
  const ofComparisons = (pick: (each: SyncStatus["comparisons"][number]) => number): Values =>
    comparisons.map((each) => [
      { peer: each.peer, domain: each.domain, group: each.group },
      pick(each),
    ]);
  const following = mirror?.following ?? [];
  return [
    family(
      "tigerchat_sync_exchanges_total",
      "Comparisons with peers.",
      labelled("result", { finished: exchanges - failures, failed: failures }),
    ),
    family("tigerchat_sync_sent_bytes_total", "What comparing has sent.", sentBytes),
    family(
      "tigerchat_sync_agreed_timestamp_seconds",
      "When two copies were last equal.",
      ofComparisons(({ agreed_at }) => (agreed_at ? Date.parse(agreed_at) / 1000 : 0)),
    ),
    family(
      "tigerchat_sync_mended_total",
      "Records or rooms brought up to date here.",
      ofComparisons(({ mended }) => mended),
    ),
    family("sync_messages_rejected_total", "Received and dropped as expired or unsound.", rejected),
    family("tigerchat_sync_forks", "Rooms whose history differs from a peer's.", forks.length),
    family(
      "tigerchat_mirror_current",
      "On a mirror: 1 if it is filled, and follows every group with no room behind.",
      mirror
        ? [
            [
              {},
              mirror.is_filled &&
                following.every(
                  ({ source, rooms_behind }) => source !== null && rooms_behind === 0,
                ),
            ],
          ]
        : [],
    ),
  ];
}

/** The answer to a scrape. */
export async function metricsResponse(admin: Admin): Promise<Response> {
  const report = await admin.reporter.report();
  const { disk, version } = report;
  const { user, system } = process.cpuUsage();
  // They start at zero, or Prometheus would miss the first of each.
  const zeros = ALERTED_INCIDENTS.map((kind): [string, number] => [kind, 0]);
  const incidents = Object.fromEntries([...zeros, ...admin.incidents.totals]);
  const expiries = {
    node: Date.parse(report.certificate_expires_at) / 1000,
    authority: Date.parse(report.authority_expires_at) / 1000,
  };
  const families = [
    family("tigerchat_info", "Always 1.", [[{ node: admin.folder.self.name, version }, 1]]),
    family(
      "tigerchat_draining",
      "1 while the node is draining or drained.",
      report.drain !== "serving",
    ),
    ...clientFamilies(admin),
    ...clusterFamilies(admin, report.replicas),
    ...syncFamilies(admin, report.sync),
    family("tigerchat_disk_size_bytes", "The size of the data's file system.", disk.size_bytes),
    family("tigerchat_disk_free_bytes", "What is free of it.", disk.free_bytes),
    family("tigerchat_data_bytes", "The size of the data folder.", disk.data_bytes),
    family("tigerchat_scrub_passes_total", "Checks of all stored history.", report.scrub.passes),
    family(
      "tigerchat_incidents_total",
      "What the audit log notes unasked.",
      labelled("kind", incidents),
    ),
    family("tigerchat_audit_dropped_total", "Audit entries that were lost.", admin.audit.dropped),
    family(
      "tigerchat_certificate_expiry_timestamp_seconds",
      "When a certificate in use expires.",
      labelled("certificate", expiries),
    ),
    family("process_resident_memory_bytes", "Resident memory.", report.memory_bytes),
    family("process_cpu_seconds_total", "User and system CPU time.", (user + system) / 1e6),
    family(
      "process_start_time_seconds",
      "When the process started.",
      Math.floor(performance.timeOrigin / 1000),
    ),
  ];
  const registry = AggregatorRegistry.aggregate([
    families.map((each) => ({ ...each, aggregator: "first" })),
  ]);
  return new Response(await registry.metrics(), {
    headers: { "Content-Type": registry.contentType },
  });
}
