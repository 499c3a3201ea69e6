import { z } from "zod";
import { present } from "../../net/assert.ts";
import { Listeners } from "../cluster/listeners.ts";
import { defineKind, type Key } from "../directory/kind.ts";
import type { Done } from "../directory/log.ts";
import type { Records } from "../directory/records.ts";
import { ALL_VSHARDS, type IsFounder } from "../rooms/holding.ts";
import { CONTROL_GROUP } from "./groups.ts";

export const routeSchema = z.object({ group: z.uint32(), epoch: z.uint32() });

/** The group that owns a vShard in an epoch. */
export type Route = Readonly<z.infer<typeof routeSchema>>;

/** An epoch has one owner, so routes that tie are the same. */
const ROUTE = defineKind({
  name: "route",
  state: routeSchema,
  merge: (a: Route, b: Route): Route => (b.epoch > a.epoch ? b : a),
});

export function vshardKey(vshard: number): Key {
  return ["", String(vshard)];
}

/** `founders` are the room groups that the cluster began with, in order. The list never changes. */
export function foundingShare(founders: readonly number[], group: number): IsFounder {
  return (vshard) => group === CONTROL_GROUP || founders[vshard % founders.length] === group;
}

/** The routing table in this node's directory. A route is recorded only once its epoch has begun. */
export class Routes {
  readonly changes = new Listeners<[vshard: number, route: Route]>();

  readonly #records: Records;
  readonly #founding: readonly Route[];
  readonly #recorded = new Map<number, Route>();

  constructor(records: Records, founders: readonly number[]) {
    this.#records = records;
    this.#founding = founders.map((group) => ({ group, epoch: 0 }));
    const onRecord = ([, name]: Key, route: Route | undefined): void => {
      if (!route) return;
      this.#recorded.set(Number(name), route);
      this.changes.emit(Number(name), route);
    };
    for (const [key, route] of records.states(ROUTE, { scope: "" })) onRecord(key, route);
    records.onChange(ROUTE, onRecord);
  }

  of(vshard: number): Route {
    return this.#recorded.get(vshard) ?? present(this.#founding[vshard % this.#founding.length]);
  }

  vshardsOf(group: number): number[] {
    return ALL_VSHARDS.filter((vshard) => this.of(vshard).group === group);
  }

  /** Does nothing if a route as new is there. */
  record(vshard: number, route: Route, done: Done): void {
    if (this.of(vshard).epoch >= route.epoch) done();
    else this.#records.merge(ROUTE, vshardKey(vshard), route, done);
  }
}
