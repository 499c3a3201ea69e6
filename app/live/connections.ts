// Each node knows its own connections, and the others ask when they need to.
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { defineTopic } from "../cluster/topic.ts";

const LISTED_PER_NODE = 1000;

const details = z.record(z.string(), z.union([z.string(), z.number(), z.boolean()]));

/** What to show of a connection, such as its address, protocol and age. Keep it small. */
export type ConnectionDetails = z.infer<typeof details>;

const LIST = defineTopic("scatterRequest", "connections.list", {
  request: z.object({ user: z.string() }),
  reply: z.object({ count: z.int(), listed: z.array(details) }),
});

const DISCONNECT = defineTopic("notifyBroadcast", "connections.disconnect", {
  request: z.object({ user: z.string(), reason: z.string() }),
  reply: z.undefined(),
});

export interface Connection {
  readonly user: string;
  describe(): ConnectionDetails;
  disconnect(reason: string): void;
}

export interface ConnectionList {
  /** Up to 1000 for each node. */
  readonly connections: { readonly node: number; readonly details: ConnectionDetails }[];
  readonly count: number;
  /** Linked nodes that did not answer. */
  readonly silentNodes: number[];
}

export class Connections {
  readonly #cluster: Cluster;
  readonly #byUser = new Map<string, Set<Connection>>();

  constructor(cluster: Cluster) {
    this.#cluster = cluster;
    cluster.serve(LIST, ({ user }, reply) => {
      const here = this.here(user);
      const listed = here.slice(0, LISTED_PER_NODE).map((connection) => connection.describe());
      reply({ count: here.length, listed });
    });
    cluster.serve(DISCONNECT, ({ user, reason }, reply) => {
      for (const connection of this.here(user)) connection.disconnect(reason);
      reply(undefined);
    });
  }

  /** Gives the function to call when the connection has closed. */
  add(connection: Connection): () => void {
    const { user } = connection;
    const connections = this.#byUser.getOrInsertComputed(user, () => new Set()).add(connection);
    return () => {
      if (connections.delete(connection) && connections.size === 0) this.#byUser.delete(user);
    };
  }

  /** The user's connections to this node. */
  here(user: string): Connection[] {
    return [...(this.#byUser.get(user) ?? [])];
  }

  /** The user's connections to every reachable node. */
  list(user: string, done: (list: ConnectionList) => void): void {
    this.#cluster.askAll(LIST, { user }, (outcomes) => {
      const connections: ConnectionList["connections"] = [];
      const silentNodes: number[] = [];
      let count = 0;
      for (const [node, outcome] of [...outcomes].sort(([a], [b]) => a - b)) {
        if (outcome instanceof ChatError) silentNodes.push(node);
        else {
          count += outcome.count;
          connections.push(...outcome.listed.map((details) => ({ node, details })));
        }
      }
      done({ connections, count, silentNodes });
    });
  }

  /** Done when every reachable node has closed the user's connections. They may connect again. */
  disconnect(user: string, reason: string, done: (error?: ChatError) => void): void {
    this.#cluster.notifyAll(DISCONNECT, { user, reason }, done);
  }
}
