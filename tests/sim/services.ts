import { Cluster } from "../../app/cluster/cluster.ts";
import { Directory } from "../../app/directory/directory.ts";
import { Migrations } from "../../app/migration/migrations.ts";
import { Groups } from "../../app/routing/groups.ts";
import { Router } from "../../app/routing/router.ts";
import { check } from "./environment.ts";
import type { NodeListener, Process, SimNode } from "./node.ts";
import type { World } from "./world.ts";

/** Wires each process's directory, and its router and migrations if the cluster has founders. */
export class Services implements NodeListener {
  readonly #world: World;
  readonly #parts = new WeakMap<Process, { tick(elapsedMs: number): void }[]>();

  constructor(world: World) {
    this.#world = world;
  }

  onServing(node: SimNode, process: Process): void {
    const { nodes, setup } = this.#world;
    const control = process.groups.get(0);
    check(control, () => "services need a control group");
    const { host } = control;
    const cluster = new Cluster(
      node.id,
      nodes.map(({ id }) => id),
      host,
    );
    const groups = new Groups(cluster, process.groups.values());
    const directory = new Directory({ group: control, cluster, slackEvents: 4 });
    Object.assign(process, { cluster, directory, allGroups: groups });
    this.#parts.set(process, [cluster, groups, directory]);

    const { founders, migration: settings } = setup;
    if (!founders) return;
    const router = new Router({ groups, directory, host, founders });
    const { routes } = router;
    const migrations = new Migrations({ cluster, groups, directory, routes, host, settings });
    Object.assign(process, { router, migrations });
    this.#parts.get(process)?.push(router, migrations);
  }

  onTick({ process }: SimNode): void {
    if (process?.isServing) for (const part of this.#parts.get(process) ?? []) part.tick(25);
  }
}
