// Runs with several room groups: an operator who keeps moving vShards, and the checks on ownership.
import type { RoomGroup } from "../../app/group/room-group.ts";
import { ALL_VSHARDS } from "../../app/rooms/holding.ts";
import { ChatError } from "../../net/errors.ts";
import { formatUuid, type Room } from "../../net/ids.ts";
import type { RoomRecord } from "./checker.ts";
import { check, type Setup } from "./environment.ts";
import type { NodeListener, Process, SimNode } from "./node.ts";
import type { Random } from "./random.ts";
import type { World } from "./world.ts";

/** Each group's members, from group 0. Any further node is an edge. */
const LAYOUTS = [
  { nodeCount: 3, members: ["312", "123", "231"] },
  { nodeCount: 4, members: ["312", "123", "231"] },
  { nodeCount: 5, members: ["312", "123", "234"] },
  { nodeCount: 6, members: ["123", "123", "234", "345"] },
  { nodeCount: 7, members: ["312", "123", "456"] },
];

export function drawSharding(random: Random): Partial<Setup> {
  const { nodeCount, members } = random.pick(LAYOUTS);
  return {
    nodeCount,
    groups: members.map((digits, id) => ({ id, members: [...digits].map(Number) })),
    founders: random.pick([[1], [1, 2]]),
    migration: {
      copyBytesPerSecond: random.pick([20_000, 1e6]),
      ghostMs: random.pick([0, 300, 1500]),
      giveUpMs: random.pick([300, 60_000]),
      abandonMs: random.pick([100, 1000]),
      spreadMs: random.pick([0, 0, 700]),
    },
  };
}

/** Checks, as each replica commits, that a vShard is never with two groups. */
export class OwnershipChecker implements NodeListener {
  /** The group that each fence has named, by vShard and epoch. */
  readonly #heirs = new Map<string, number>();
  /** The group that committed each op of each room. */
  readonly #writers = new Map<string, number>();

  onServing(_: SimNode, process: Process): void {
    for (const group of process.groups.values()) {
      const onOwnership = group.onOwnership.bind(group);
      const onEvents = group.onEvents.bind(group);
      group.onOwnership = (vshards) => {
        for (const vshard of vshards) this.#onHolding(group, vshard);
        onOwnership(vshards);
      };
      group.onEvents = (room, afterOp) => {
        for (let op = afterOp + 1; op <= room.head && group.config.group !== 0; op++) {
          const event = `op ${op} of room ${formatUuid(room.id)}`;
          const writer = this.#writers.getOrInsert(event, group.config.group);
          check(writer === group.config.group, () => `two groups have committed ${event}`);
        }
        onEvents(room, afterOp);
      };
    }
  }

  onTick(): void {}

  #onHolding({ config, local }: RoomGroup, vshard: number): void {
    const holding = local?.machine.store.holdings.committed(vshard);
    const term = `vShard ${vshard} in epoch ${holding?.epoch}`;
    if (holding?.state === "fenced") {
      const heir = this.#heirs.getOrInsert(term, holding.peer);
      check(heir === holding.peer, () => `two fences hand on ${term}`);
    } else if (holding?.state === "owned") {
      const isHeir = this.#heirs.get(term) === config.group;
      check(isHeir, () => `group ${config.group} owns ${term}, and no fence has handed it on`);
    }
  }
}

/** Asks for moves through any node, withdraws some, and lists the rooms meanwhile. */
export class Operator {
  isRunning = true;

  readonly #world: World;
  readonly #records: readonly RoomRecord[];
  readonly #busy: readonly number[];
  readonly #moved = new Set<number>();

  constructor(world: World, records: readonly RoomRecord[], otherRooms: readonly Room[]) {
    this.#world = world;
    this.#records = records;
    this.#busy = [...records.map(({ room }) => room), ...otherRooms].map(({ vshard }) => vshard);
    this.#actLater(world.random.pick([80, 300]));
  }

  /** What keeps the cluster from being at rest: each vShard with one group, and in every route. */
  unfinished(): string | undefined {
    const { nodes, setup } = this.#world;
    if (nodes.some(({ process }) => process?.migrations?.pending.length))
      return "a move is pending";
    for (const vshard of this.#moved) {
      const owners = new Set<string>();
      for (const { id, members } of setup.groups.slice(1)) {
        for (const member of members) {
          const store = this.#world.node(member).replica(id)?.machine.store;
          const { state, epoch } = store?.holdings.committed(vshard) ?? {};
          if (state === "owned") owners.add(JSON.stringify({ group: id, epoch }));
          else if (state !== "none") return `vShard ${vshard} is ${state} in group ${id}`;
          else if (store?.sizeOf(vshard).events) return `group ${id} has kept vShard ${vshard}`;
        }
      }
      for (const { process } of nodes) {
        const { group, epoch } = process?.router?.routes.of(vshard) ?? {};
        const isRight = owners.size === 1 && owners.has(JSON.stringify({ group, epoch }));
        if (!isRight)
          return `vShard ${vshard} is routed to group ${group}, and is in ${[...owners]}`;
      }
    }
    return undefined;
  }

  #actLater(meanGapMs: number): void {
    const { clock, random, nodes } = this.#world;
    clock.after(random.exponential(meanGapMs), () => {
      if (!this.isRunning) return;
      const node = random.pick(nodes);
      const { process } = node;
      node.enter(() => process?.isServing && this.#act(process));
      this.#actLater(meanGapMs);
    });
  }

  #act({ migrations, router }: Process): void {
    const { random, setup } = this.#world;
    const draw = random.fraction();
    if (draw < 0.15) migrations?.cancel([...this.#moved], () => {});
    else if (draw < 0.25) {
      const known = this.#records.filter(({ floor }) => floor.head > 0);
      router?.listRooms({ limit: 1000 }, "fresh", (rooms) => {
        for (const { room } of rooms instanceof ChatError ? [] : known) {
          const count = [rooms].flat().filter(({ name }) => name === room.name).length;
          check(count === 1, () => `${room.name} is listed ${count} times`);
        }
      });
    } else {
      const pick = (): number => random.pick(random.chance(0.9) ? this.#busy : ALL_VSHARDS);
      const vshards = new Set(Array.from({ length: random.between(1, 4) }, pick));
      const to = random.between(1, setup.groups.length - 1);
      for (const vshard of vshards) this.#moved.add(vshard);
      migrations?.move(
        [...vshards].map((vshard) => ({ vshard, to })),
        () => {},
      );
    }
  }
}
