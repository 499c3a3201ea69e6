import { Cluster } from "../../app/cluster/cluster.ts";
import { Directory } from "../../app/directory/directory.ts";
import { Migrations } from "../../app/migration/migrations.ts";
import { Mirror } from "../../app/mirror/mirror.ts";
import { MirrorSource } from "../../app/mirror/mirror-source.ts";
import { Groups } from "../../app/routing/groups.ts";
import { Router } from "../../app/routing/router.ts";
import { AntiEntropy } from "../../app/sync/anti-entropy.ts";
import { check } from "./environment.ts";
import type { NodeListener, Process, SimNode } from "./node.ts";
import type { World } from "./world.ts";

/** Wires each process's directory, and whatever else the setup asks for. */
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
    const ownCopy = process.stores[0]?.group;
    const directory = new Directory({ group: control, cluster, ownCopy, slackEvents: 4 });
    Object.assign(process, { cluster, directory, allGroups: groups });
    this.#parts.set(process, [cluster, groups, directory]);

    const { founders, migration: settings } = setup;
    if (!founders) return;
    const router = new Router({ groups, directory, host, founders });
    const { routes } = router;
    const migrations = new Migrations({ cluster, groups, directory, routes, host, settings });
    Object.assign(process, { router, migrations });
    this.#parts.get(process)?.push(router, migrations);

    if (setup.mirror === undefined) return;
    const sync = new AntiEntropy({ host, cluster, groups, directory, settings: setup.sync });
    process.sync = sync;
    this.#parts.get(process)?.push(sync, new MirrorSource({ cluster, groups, sync }));
    const [controlStore, rooms] = process.stores;
    if (!controlStore || !rooms) return;
    const stores = { control: controlStore, rooms, idleMs: sync.settings.markMs };
    process.mirror = new Mirror({ cluster, groups, router, sync, ...stores });
    this.#parts.get(process)?.push(process.mirror);
  }

  onTick({ process }: SimNode): void {
    if (process?.isServing) for (const part of this.#parts.get(process) ?? []) part.tick(25);
  }
}
