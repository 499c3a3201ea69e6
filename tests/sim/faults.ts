// The faults that a run draws from. Each gives false if it could not strike just now.
import { Damager } from "./damage.ts";
import { CALM } from "./network.ts";
import type { SimNode } from "./node.ts";
import type { World } from "./world.ts";

export class Faults {
  readonly damager: Damager;
  readonly #world: World;
  #isOver = false;

  readonly kinds: Readonly<Record<string, (node: SimNode, group: number) => boolean>> = {
    kill: (node) => this.#restart([node], () => node.kill()),
    "kill at a write": (node) =>
      this.#atWrite(node, () => this.#restart([node], () => node.kill())),
    "clean stop": (node) =>
      this.#restart([node], () => node.stop(this.#world.random.between(0, 60))),
    "power loss": (node) =>
      this.#atWrite(node, () => this.#restart([node], () => node.losePower())),
    "power loss on all": (node) => this.#atWrite(node, () => this.#losePower(this.#world.nodes)),
    "power loss on two": (node) =>
      this.#atWrite(node, () => this.#losePower([node, this.#other(node)])),
    pause: (node) =>
      this.#during(
        () => node.pause(),
        () => node.resume(),
      ),
    isolation: (node) => this.#partition((a, b) => a === node || b === node),
    "one link cut": (node) => {
      const other = this.#other(node);
      return this.#partition((a, b) => (a === node && b === other) || (a === other && b === node));
    },
    "one-way partition": (node) => {
      const shape = this.#world.random.between(0, 2);
      return this.#partition(
        (a, b) => [a === node, b === node, this.#world.random.chance(0.4)][shape] === true,
      );
    },
    "link reset": (node) => {
      this.#world.network.reset(node.id, this.#other(node).id);
      return true;
    },
    "bad weather": () => this.#storm(),
    "full disk": (node) => this.#fill([node]),
    "full disk on all": () => this.#fill(this.#world.nodes),
    "slow disk": (node) =>
      this.#during(
        () => (node.heldSyncs ??= []),
        () => this.#releaseSyncs(node),
      ),
    "clock skew": (node) => {
      node.skewMs = this.#world.random.pick([-3000, -40, 40, 3000]);
      return true;
    },
    "wild clock": (node) =>
      this.#world.setup.isFramed &&
      this.#during(
        // Past the limit on skew, and short of the hour for which an upload waits to be attached.
        () => (node.skewMs = -1_800_000),
        () => (node.skewMs = 0),
      ),
    "key rotation": (node) =>
      this.#world.setup.isEncrypted && this.#whileStopped(node, () => ++node.keyId > 0),
    "flipped log entry": (node, group) =>
      this.#anyTime(node, () => this.damager.flipCommittedEntry(node, group)),
    "flipped snapshot": (node, group) => this.damager.flipSnapshotBlock(node, group),
    "flipped superblock": (node, group) =>
      this.#whileStopped(node, () => this.damager.flipSuperblock(node, group)),
    "flipped anything": (node, group) =>
      this.#anyTime(node, () => this.damager.flipAnywhere(node, group)),
    "truncated segment": (node, group) =>
      this.#whileStopped(node, () => this.damager.truncate(node, group, /^wal-.*log$/)),
    "truncated snapshot": (node, group) =>
      this.#whileStopped(node, () => this.damager.truncate(node, group, /^snapshot-[\d-]+$/)),
    "wiped disk": (node) => this.#whileStopped(node, () => this.damager.wipe(node)),
    "absent mirror": () => this.#onMirror((node) => this.#restart([node], () => node.losePower())),
    "wiped mirror": () =>
      this.#onMirror((node) =>
        this.#whileStopped(node, () => {
          for (const disk of node.mirrorDisks) disk.wipe();
          return true;
        }),
      ),
  };

  constructor(world: World) {
    this.#world = world;
    this.damager = new Damager(world);
  }

  /** Strikes with `kinds` at random, until `end`. */
  begin(kinds: readonly string[], meanGapMs: number): void {
    const world = this.#world;
    const { random } = world;
    world.clock.after(random.exponential(meanGapMs), () => {
      if (this.#isOver) return;
      const kind = random.pick(kinds);
      const { id: group, members } = random.pick(world.setup.groups);
      // Nodes outside the group, edges among them, suffer all but damage to its files.
      const isForAny = world.nodes.length > members.length && !/^(flipped|truncated)/.test(kind);
      const ids = isForAny ? world.nodes.map(({ id }) => id) : members;
      const node = (random.chance(0.4) && world.primary(group)) || world.node(random.pick(ids));
      if (this.kinds[kind]?.(node, group)) world.note(`fault: ${kind}`, { node: node.id });
      this.begin(kinds, meanGapMs);
    });
  }

  /** Ends every fault that is not on a disk, and starts whatever is down. */
  end(): void {
    this.#isOver = true;
    const { network, nodes, clock } = this.#world;
    network.weather = CALM;
    network.heal();
    for (const node of nodes) {
      node.spare();
      node.skewMs = 0;
      for (const disk of node.allDisks) disk.isFull = false;
      node.resume();
      this.#releaseSyncs(node);
    }
    // A clean stop may still be under way.
    for (const delayMs of [0, 100, 500, 2000]) {
      clock.after(delayMs, () => {
        for (const node of nodes) node.start();
      });
    }
  }

  #onMirror(strike: (node: SimNode) => boolean): boolean {
    const { mirror } = this.#world.setup;
    return mirror !== undefined && strike(this.#world.node(mirror));
  }

  #lengthMs(): number {
    const { random } = this.#world;
    return random.exponential(random.pick([10, 100, 400, 400, 2000]));
  }

  #during(begin: () => unknown, end: () => unknown): boolean {
    begin();
    this.#world.clock.after(this.#lengthMs(), end);
    return true;
  }

  #restart(nodes: readonly SimNode[], stop: () => void): boolean {
    stop();
    for (const node of nodes) this.#world.clock.after(this.#lengthMs(), () => node.start());
    // In case it was still stopping, or had no room to start.
    for (const node of nodes) this.#world.clock.after(1500, () => node.start());
    return true;
  }

  #losePower(nodes: readonly SimNode[]): boolean {
    return this.#restart(nodes, () => {
      for (const node of nodes) node.losePower();
    });
  }

  #atWrite(node: SimNode, strike: () => void): boolean {
    node.strikeAtWrite(this.#world.random.between(0, 8), strike);
    return node.process !== undefined;
  }

  #whileStopped(node: SimNode, harm: () => boolean): boolean {
    this.#restart([node], () => (this.#world.random.chance(0.5) ? node.kill() : node.losePower()));
    return harm();
  }

  #anyTime(node: SimNode, harm: () => boolean): boolean {
    return this.#world.random.chance(0.4) ? harm() : this.#whileStopped(node, harm);
  }

  #partition(isCut: (from: SimNode, to: SimNode) => boolean): boolean {
    const { network, nodes, clock, random } = this.#world;
    for (const from of nodes) {
      for (const to of nodes) {
        if (from === to || !isCut(from, to)) continue;
        network.block(from.id, to.id);
        if (random.chance(0.2))
          clock.after(random.exponential(300), () => network.reset(from.id, to.id));
      }
    }
    clock.after(this.#lengthMs(), () => network.heal());
    return true;
  }

  #storm(): boolean {
    const { network, random } = this.#world;
    const isLasting = random.chance(0.2);
    const draw = (): number => random.pick([0, 0.02, 0.1, 0.3]);
    const weather = {
      loss: draw(),
      duplication: draw(),
      reordering: draw(),
      longDelay: draw() / 4,
      corruption: draw(),
    };
    return this.#during(
      () => (network.weather = weather),
      () => (network.weather = isLasting ? network.weather : CALM),
    );
  }

  #fill(nodes: readonly SimNode[]): boolean {
    const setFull = (isFull: boolean): void => {
      for (const node of nodes) for (const disk of node.allDisks) disk.isFull = isFull;
    };
    setFull(true);
    this.#world.clock.after(1000 + this.#lengthMs(), () => setFull(false));
    return true;
  }

  #releaseSyncs(node: SimNode): void {
    const held = node.heldSyncs ?? [];
    node.heldSyncs = undefined;
    for (const finish of held) finish();
  }

  #other(node: SimNode): SimNode {
    return this.#world.random.pick(this.#world.nodes.filter((other) => other !== node));
  }
}
