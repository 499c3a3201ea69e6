// The whole cluster at a glance, put together from the report of every node that answers.
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import { defineTopic } from "../cluster/topic.ts";
import { promised } from "../edge/promised.ts";
import { ROLES } from "../roster/roster.ts";
import type { GroupConfig } from "../vsr/ports.ts";
import type { KnownNode, NodeParts } from "./node-parts.ts";
import { type NodeReport, nodeReport, type Reporter } from "./node-report.ts";
import { type Sample, type Sampler, sampleSchema } from "./sampler.ts";

/** A frozen node holds up the answer for this long, and then counts as down. */
const ANSWER_MS = 1500;

const answerSchema = z.object({ report: nodeReport, samples: z.array(sampleSchema) });
type Answer = z.infer<typeof answerSchema>;

const REPORT = defineTopic("scatterRequest", "admin.report", {
  request: z.object({ wantsSamples: z.boolean() }),
  reply: answerSchema,
});

const groupSchema = z.object({
  id: z.int(),
  primary: z.string().nullable(),
  replicas: z.array(
    z.object({
      node: z.string(),
      role: z.enum(["primary", "backup", "changing", "recovering", "down"]),
      lag_ops: z.int().nullable().describe("Behind the primary; null if that is not known."),
    }),
  ),
});

export const surveySchema = z.object({
  node: z.string().describe("The node that answered."),
  nodes: z.array(
    z.object({
      name: z.string(),
      role: z.enum(ROLES),
      url: z.string(),
      report: nodeReport.nullable().describe("Null if the node can't be reached."),
    }),
  ),
  groups: z.array(groupSchema),
  charts: z
    .object({
      messages_per_second: z.array(z.number()),
      commit_latency_ms: z.array(z.number().nullable()),
      connections: z.array(z.number()),
      disk_used_percent: z.array(z.number()).describe("Of the fullest disk."),
    })
    .describe("One value a second for up to five minutes, oldest first; empty unless asked for."),
});

export type Survey = z.infer<typeof surveySchema>;
export type GroupSurvey = z.infer<typeof groupSchema>;

function surveyGroup(
  { group, members }: GroupConfig,
  nodes: readonly KnownNode[],
  reports: ReadonlyMap<number, NodeReport>,
): GroupSurvey {
  const places = members.map((id) => ({
    id,
    name: nodes.find((node) => node.id === id)?.name ?? String(id),
    replica: reports.get(id)?.replicas.find((replica) => replica.group === group),
  }));
  // A deposed primary may not know it yet.
  const [primary] = places
    .filter(({ replica }) => replica?.role === "primary" && replica.has_primary)
    .sort((a, b) => (b.replica?.view ?? 0) - (a.replica?.view ?? 0));
  return {
    id: group,
    primary: primary?.name ?? null,
    replicas: places.map(({ id, name, replica }) => {
      if (!replica) return { node: name, role: "down", lag_ops: null };
      if (id === primary?.id) return { node: name, role: "primary", lag_ops: 0 };
      const lag = primary?.replica?.backup_lags.find(({ node }) => node === id);
      const role = replica.role === "primary" ? "changing" : replica.role;
      return { node: name, role, lag_ops: lag?.ops ?? null };
    }),
  };
}

/** Samples are matched by their age, so the nodes' clocks need not agree. */
function chartsOf(histories: readonly Sample[][]): Survey["charts"] {
  const length = Math.max(0, ...histories.map((samples) => samples.length));
  const moments = Array.from({ length }, (_, index) =>
    histories.map((samples) => samples.at(index - length)).filter((sample) => sample !== undefined),
  );
  const sum = (samples: Sample[], at: 0 | 2): number =>
    samples.reduce((total, sample) => total + sample[at], 0);
  const waitedMs = (samples: Sample[]): number =>
    samples.reduce((total, [sends, latencyMs]) => total + sends * latencyMs, 0);
  const rounded = (value: number): number => Math.round(value * 100) / 100;
  return {
    messages_per_second: moments.map((samples) => Math.round(sum(samples, 0))),
    commit_latency_ms: moments.map((samples) =>
      sum(samples, 0) > 0 ? rounded(waitedMs(samples) / sum(samples, 0)) : null,
    ),
    connections: moments.map((samples) => sum(samples, 2)),
    disk_used_percent: moments.map((samples) =>
      rounded(100 * Math.max(...samples.map(([, , , diskUsed]) => diskUsed))),
    ),
  };
}

/** It asks and never writes, so it works with no majority. */
export class Surveyor {
  readonly #parts: NodeParts;

  constructor(parts: NodeParts, reporter: Reporter, sampler: Sampler) {
    this.#parts = parts;
    parts.cluster.serve(REPORT, async ({ wantsSamples }, reply) => {
      reply({ report: await reporter.report(), samples: wantsSamples ? sampler.samples : [] });
    });
  }

  async survey({ wantsSamples = false } = {}): Promise<Survey> {
    const { cluster, folder } = this.#parts;
    const outcomes = await promised<Map<number, Answer | ChatError>>((done) =>
      cluster.askAll(REPORT, { wantsSamples }, done, { timeoutMs: ANSWER_MS }),
    );
    const answers = [...outcomes].flatMap(([id, outcome]) =>
      outcome instanceof ChatError ? [] : { id, ...outcome },
    );
    const reports = new Map(answers.map(({ id, report }) => [id, report]));
    const nodes = this.#parts.nodes();
    return {
      node: folder.self.name,
      nodes: nodes.map(({ id, name, role, url }) => ({
        name,
        role,
        url,
        report: reports.get(id) ?? null,
      })),
      groups: this.#parts.groups().map(({ config }) => surveyGroup(config, nodes, reports)),
      charts: chartsOf(answers.map(({ samples }) => samples)),
    };
  }
}
