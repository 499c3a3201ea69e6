// One sentence on how the cluster is, and one on what to do, for someone new to replication.
import { z } from "zod";
import { CONTROL_GROUP } from "../routing/groups.ts";
import type { NodeReport } from "./node-report.ts";
import { usedShare } from "./sampler.ts";
import type { GroupSurvey, Survey } from "./survey.ts";

export const DISK_WARNING_SHARE = 0.9;
export const CERTIFICATE_WARNING_MS = 30 * 86_400_000;
/** A few ops are always on their way. */
export const LAG_WARNING_OPS = 100;

export const healthSchema = z.object({
  level: z.enum(["ok", "warning", "critical"]),
  summary: z.string(),
  advice: z.string(),
});

export type Health = z.infer<typeof healthSchema>;

type Finding = Omit<Health, "level"> | undefined;

/** Such as "node a" or "nodes a and b". */
function named(names: readonly string[]): string {
  return `node${names.length === 1 ? "" : "s"} ${new Intl.ListFormat("en").format(names)}`;
}

/** Such as "Node a is" or "Nodes a and b are". */
function subject(names: readonly string[]): string {
  return `N${named(names).slice(1)} ${names.length === 1 ? "is" : "are"}`;
}

function nodesWhere({ nodes }: Survey, test: (report: NodeReport) => boolean): string[] {
  return nodes.filter(({ report }) => report && test(report)).map(({ name }) => name);
}

function downNodes({ nodes }: Survey): string[] {
  return nodes.filter(({ report }) => !report).map(({ name }) => name);
}

function lacksMajority({ replicas }: GroupSurvey): boolean {
  return 2 * replicas.filter(({ role }) => role !== "down").length <= replicas.length;
}

function lostData(survey: Survey): Finding {
  const names = nodesWhere(survey, ({ replicas }) => replicas.some((each) => each.is_blocked));
  if (names.length === 0) return undefined;
  return {
    summary: "Chat has stopped: most of the nodes have lost their data.",
    advice: `Put back the data folder of ${named(names)}, or restore a backup. The setting cluster.accept_data_loss goes on from what is left.`,
  };
}

function noMajority(survey: Survey): Finding {
  const lost = survey.groups.filter(lacksMajority).length;
  if (lost === 0) return undefined;
  // Any node can send to a room group that has a majority, for as long as it trusts its directory.
  const isPartial =
    survey.groups.every((group) => group.id !== CONTROL_GROUP || !lacksMajority(group)) &&
    lost < survey.groups.length - 1;
  return {
    summary: `Messages can't be sent${isPartial ? " in some rooms" : ""}: node ${survey.node} can't reach ${named(downNodes(survey))}.`,
    advice:
      "A message is accepted only once two nodes have it on disk, so nothing has been lost. Start the missing nodes, or mend the network; chat resumes by itself. If they are running, they may still be serving without this one.",
  };
}

function noPrimary(survey: Survey): Finding {
  if (survey.groups.every(({ primary }) => primary !== null)) return undefined;
  const isRecovering = ({ replicas }: NodeReport): boolean =>
    replicas.some(({ role }) => role === "recovering");
  const [recovering, down] = [nodesWhere(survey, isRecovering), downNodes(survey)];
  if (recovering.length > 0 && down.length > 0) {
    return {
      summary: `Messages can't be sent until ${named(down)} can be reached.`,
      advice: `${subject(recovering)} new or damaged, and must hear from every other node before taking part. Start ${named(down)}.`,
    };
  }
  return {
    summary: "Messages are waiting while the nodes choose a leader.",
    advice: "This takes under a second. If it lasts, look in the nodes' logs for a slow disk.",
  };
}

function noSpace(survey: Survey): Finding {
  const names = nodesWhere(survey, ({ replicas }) => replicas.some((each) => each.is_full));
  if (names.length === 0) return undefined;
  return {
    summary: `${subject(names)} out of disk space.`,
    advice:
      "Free some space or enlarge the disk; writing resumes by itself. Messages are refused while most nodes are full.",
  };
}

function forked({ nodes }: Survey): Finding {
  const [fork] = nodes.flatMap(
    ({ name, report }) => report?.sync.forks.map((fork) => ({ name, ...fork })) ?? [],
  );
  if (!fork) return undefined;
  const { name, peer, room, op } = fork;
  return {
    summary: `Nodes ${name} and ${peer} hold different histories of room ${JSON.stringify(room)}, from op ${op} on.`,
    advice:
      "Neither copy has been changed. Compare both with a third node, then stop the one that is wrong, keep a copy of its data folder, empty it, and start the node.",
  };
}

function nodeDown(survey: Survey): Finding {
  const names = downNodes(survey);
  if (names.length === 0) return undefined;
  const isAtRisk = survey.groups.some(({ replicas }) =>
    replicas.some(({ role }) => role === "down"),
  );
  return {
    summary: `${subject(names)} down. Chat is working${isAtRisk ? ", but may stop if another node fails" : ""}.`,
    advice: `Start ${named(names)}, or check the network. A node catches up by itself.`,
  };
}

function catchingUp(survey: Survey): Finding {
  const behind = survey.groups
    .flatMap(({ replicas }) => replicas)
    .filter(({ role, lag_ops }) => role === "recovering" || (lag_ops ?? 0) > LAG_WARNING_OPS)
    .map(({ node }) => node);
  const mending = nodesWhere(survey, ({ replicas }) => replicas.some((each) => each.is_repairing));
  const filling = nodesWhere(survey, ({ sync }) => sync.mirror?.is_filled === false);
  const names = [...new Set([...behind, ...mending, ...filling])];
  if (names.length === 0) return undefined;
  return {
    summary: `${subject(names)} copying data from the others. Chat is working.`,
    advice: "Let this finish before you stop any other node.",
  };
}

function lowSpace(survey: Survey): Finding {
  const isLow = ({ disk }: NodeReport): boolean =>
    usedShare({ sizeBytes: disk.size_bytes, freeBytes: disk.free_bytes }) >= DISK_WARNING_SHARE;
  const names = nodesWhere(survey, isLow);
  if (names.length === 0) return undefined;
  return {
    summary: `${subject(names)} running out of disk space.`,
    advice: "Enlarge the disk, or keep less history by setting a retention limit under Rooms.",
  };
}

function drained(survey: Survey): Finding {
  const names = nodesWhere(survey, ({ drain }) => drain !== "serving");
  if (names.length === 0) return undefined;
  return {
    summary: `${subject(names)} drained. Chat is working on the others.`,
    advice: "A drained node takes no clients. Restart it, or resume it under Nodes.",
  };
}

function expiring(survey: Survey, nowMs: number): Finding {
  const isSoon = (time: string): boolean => Date.parse(time) - nowMs < CERTIFICATE_WARNING_MS;
  if (nodesWhere(survey, (report) => isSoon(report.authority_expires_at)).length > 0) {
    return {
      summary: "The cluster's certificate authority is about to expire.",
      advice: "After that, nodes can't connect to each other. Restore a backup into a new cluster.",
    };
  }
  const names = nodesWhere(survey, (report) => isSoon(report.certificate_expires_at));
  if (names.length === 0) return undefined;
  return {
    summary: `The certificate of ${named(names)} is about to expire.`,
    advice: "Run tigerchat renew-certificate on each host, and restart the nodes one at a time.",
  };
}

/** Worst first. */
const CHECKS: [Health["level"], (survey: Survey, nowMs: number) => Finding][] = [
  ["critical", lostData],
  ["critical", noMajority],
  ["critical", noPrimary],
  ["critical", noSpace],
  ["critical", forked],
  ["warning", nodeDown],
  ["warning", catchingUp],
  ["warning", drained],
  ["warning", expiring],
  ["warning", lowSpace],
];

/** The most pressing thing that is wrong, if anything is. */
export function healthOf(survey: Survey, nowMs: number): Health {
  for (const [level, check] of CHECKS) {
    const finding = check(survey, nowMs);
    if (finding) return { level, ...finding };
  }
  const { length } = survey.nodes;
  if (length === 1 || survey.groups.some(({ replicas }) => replicas.length === 1)) {
    const advice = `This ${length === 1 ? "is the only node" : "cluster has one replica"}, so its disk holds the only copy. Take backups.`;
    return { level: "ok", summary: "Everything is working.", advice };
  }
  const advice = `All ${length} nodes are up and in step. Any one of them can fail and no message is lost.`;
  return { level: "ok", summary: "Everything is working.", advice };
}
