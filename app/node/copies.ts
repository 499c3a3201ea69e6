// A node's part in keeping the copies equal: anti-entropy, feeding mirrors, and being one.
import { OperatorError } from "../../net/errors.ts";
import type { Frame } from "../../net/frame.ts";
import type { SyncStatus } from "../edge/sync-status.ts";
import type { RoomGroup } from "../group/room-group.ts";
import { MirrorSource } from "../mirror/mirror-source.ts";
import { AntiEntropy } from "../sync/anti-entropy.ts";
import type { Scoreboard } from "../sync/scoreboard.ts";
import type { Features } from "./features.ts";
import type { NodeFolder } from "./folder.ts";
import type { Topology } from "./topology.ts";

const NO_TOTALS = { exchanges: 0, failures: 0, rejected: 0, forks: 0, sentBytes: 0 };

export class Copies {
  readonly #topology: Topology;
  /** Both are absent if the settings turn anti-entropy off. */
  readonly #sync: AntiEntropy | undefined;
  readonly #source: MirrorSource | undefined;

  /** Throws an `OperatorError`. */
  constructor({ settings }: NodeFolder, topology: Topology, { directory, router }: Features) {
    const { host, cluster, mirror } = topology;
    const groups = topology.groups.serving;
    const intervalMs = settings.sync.interval_seconds * 1000;
    this.#topology = topology;
    if (intervalMs === 0 && mirror) {
      throw new OperatorError(
        "a mirror can't do without anti-entropy",
        "Set sync.interval_seconds to 1 or more.",
      );
    }
    if (intervalMs === 0) return;
    const sync = new AntiEntropy({ host, cluster, groups, directory, settings: { intervalMs } });
    this.#sync = sync;
    this.#source = new MirrorSource({ cluster, groups, sync });
    mirror?.start({ cluster, groups, router, sync });
  }

  get totals(): Readonly<Scoreboard["totals"]> {
    return this.#sync?.scoreboard.totals ?? NO_TOTALS;
  }

  /** None, unless this node is a mirror. */
  get mirrorStores(): RoomGroup[] {
    return this.#topology.mirror?.groups ?? [];
  }

  /** It leaves out the nodes and groups that have been retired. */
  status(): SyncStatus {
    const { nodes, groups, mirror } = this.#topology;
    const names = new Map(nodes.map(({ id, name }) => [id, name]));
    const nameOf = (node: number): string => names.get(node) ?? String(node);
    const isCurrent = ({ peer, group }: { peer: number; group: number }): boolean =>
      names.has(peer) && groups.get(group) !== undefined;
    const { standings = [], forks = [] } = this.#sync?.scoreboard ?? {};
    return {
      comparisons: standings
        .filter(isCurrent)
        .sort((a, b) => a.peer - b.peer || a.domain.localeCompare(b.domain) || a.group - b.group)
        .map(({ peer, domain, group, agreedAtMs, differences, mended, failure }) => ({
          peer: nameOf(peer),
          domain,
          group,
          agreed_at: agreedAtMs === undefined ? null : new Date(agreedAtMs).toISOString(),
          differences,
          mended,
          failure: failure ?? null,
        })),
      forks: forks
        .filter(isCurrent)
        .map(({ peer, group, room, roomOp }) => ({ peer: nameOf(peer), group, room, op: roomOp })),
      mirror: mirror
        ? {
            is_filled: mirror.isFilled,
            is_alone: mirror.isAlone,
            following: mirror.following.map(({ group, source, roomsBehind }) => ({
              group,
              source: source === undefined ? null : nameOf(source),
              rooms_behind: roomsBehind,
            })),
          }
        : null,
    };
  }

  onFrame(frame: Frame): void {
    this.#sync?.onFrame(frame);
  }

  tick(elapsedMs: number): void {
    this.#sync?.tick(elapsedMs);
    this.#source?.tick(elapsedMs);
    this.#topology.mirror?.tick(elapsedMs);
  }

  /** Call it before the topology and the directory close. */
  close(): void {
    this.#sync?.close();
  }
}
