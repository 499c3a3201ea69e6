import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { isLeading, ledView } from "../cluster/leadership.ts";
import { defineTopic } from "../cluster/topic.ts";
import type { Directory } from "../directory/directory.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { type CourierOptions, type Delivery, deliverySchema } from "./courier.ts";
import { ENDPOINT, type Endpoint } from "./endpoint.ts";
import { Endpoints, type EndpointsOptions } from "./endpoints.ts";
import { Term } from "./term.ts";

const report = z.object({ id: z.string(), group: z.int(), delivery: deliverySchema });
type Report = z.infer<typeof report>;

const REPORTS = defineTopic("scatterRequest", "webhooks.reports", {
  request: z.undefined(),
  reply: z.array(report),
});

/** An endpoint without its secret, and how delivery has gone since each primary took over. */
export type EndpointStatus = Omit<Endpoint, "secret"> & Delivery;

export interface WebhooksOptions
  extends Pick<CourierOptions, "post" | "eventJson">,
    Pick<EndpointsOptions, "host" | "groups"> {
  readonly directory: Directory;
  readonly cluster: Cluster;
  /** How long an endpoint has to answer. The default is 15 s. */
  readonly timeoutMs?: number;
}

/** Delivers the events of the room groups that this node leads: at least once, in room order. */
export class Webhooks {
  readonly endpoints: Endpoints;

  readonly #options: WebhooksOptions;
  readonly #terms = new Map<RoomGroup, Term>();
  #isClosed = false;

  constructor(options: WebhooksOptions) {
    const { directory, cluster, host, groups } = options;
    const { records } = directory;
    this.#options = options;
    this.endpoints = new Endpoints({
      records,
      host,
      groups,
      fresh: (done) => directory.fresh(done),
    });
    cluster.serve(REPORTS, (_, reply) => reply(this.#reports()));
    records.onChange(ENDPOINT, ([, id], state) => {
      for (const term of this.#terms.values()) term.onEndpointChange(id, !state?.[1]);
    });
  }

  /** Every endpoint, with the figures of all reachable primaries put together. */
  status(done: (statuses: EndpointStatus[]) => void): void {
    const { cluster, groups } = this.#options;
    cluster.askAll(REPORTS, undefined, (outcomes) => {
      const reports = [...outcomes.values()].flatMap((list) =>
        list instanceof ChatError ? [] : list,
      );
      const statuses = this.endpoints.list().map(({ secret: _, ...endpoint }) => {
        const own = reports.filter(({ id }) => id === endpoint.id);
        return { ...endpoint, ...combine(own, groups().length) };
      });
      done(statuses);
    });
  }

  tick(elapsedMs: number): void {
    const groups = this.#isClosed ? [] : this.#options.groups();
    for (const [group, term] of this.#terms) {
      if (!term.isOver && groups.includes(group)) continue;
      term.end();
      this.#terms.delete(group);
    }
    for (const group of groups) {
      if (ledView(group) === undefined) continue;
      this.#terms.getOrInsertComputed(group, () => this.#beginTerm(group)).tick(elapsedMs);
    }
  }

  /** Stops delivering, and hands its last cursors to the control group. */
  close(): void {
    this.#isClosed = true;
    this.tick(0);
  }

  #beginTerm(group: RoomGroup): Term {
    const { directory, post, eventJson, timeoutMs = 15_000 } = this.#options;
    // A copy that is not trusted may still hold an endpoint that has been removed.
    const mayDeliver = (): boolean => directory.isTrusted && isLeading(group);
    const options = { group, records: directory.records, post, eventJson, timeoutMs, mayDeliver };
    return new Term(options, directory, () => this.endpoints.list());
  }

  #reports(): Report[] {
    return [...this.#terms].flatMap(([{ config }, { couriers }]) =>
      [...couriers].map(([id, { delivery }]) => ({ id, group: config.group, delivery })),
    );
  }
}

function combine(reports: readonly Report[], groupCount: number): Delivery {
  const isBacklogPartial = new Set(reports.map(({ group }) => group)).size < groupCount;
  const total: Delivery = { delivered: 0, backlog: 0, isBacklogPartial };
  for (const { delivery } of reports) {
    const { lastSuccessAtMs, lastError } = delivery;
    total.delivered += delivery.delivered;
    total.backlog += delivery.backlog;
    total.isBacklogPartial ||= delivery.isBacklogPartial;
    if ((lastSuccessAtMs ?? 0) > (total.lastSuccessAtMs ?? 0))
      total.lastSuccessAtMs = lastSuccessAtMs;
    if ((lastError?.atMs ?? 0) > (total.lastError?.atMs ?? 0)) total.lastError = lastError;
  }
  return total;
}
