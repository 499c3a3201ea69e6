// One chaos run: rounds of faults under load, with a wait for progress after each.
import { existsSync } from "node:fs";
import { present } from "../../net/assert.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { eventually } from "../cluster/eventually.ts";
import type { Network } from "../cluster/network.ts";
import { filesUnder, put } from "../cluster/operator.ts";
import { Random } from "../sim/random.ts";
import { CHORES, keyFileOf } from "./chores.ts";
import { DISK_FAULTS, type Fault, OUTAGES, type Stage, type Undo } from "./faults.ts";
import { BODY_PATTERN, lastOpOf, RETENTION, sightingOf, Workload } from "./workload.ts";

/** How long the nodes have to serve again once the faults have ended. */
const PROGRESS_MS = 30_000;
const SEARCH_REST_MS = 500;
const FAULTS = Object.entries({ ...OUTAGES, ...DISK_FAULTS, ...CHORES });

export class ChaosRun {
  readonly workload: Workload;
  /** How often each kind of fault was done. */
  readonly faults = new Map(FAULTS.map(([name]) => [name, 0]));

  readonly #setting: Pick<Stage, "cluster" | "network" | "fillable">;
  readonly #random: Random;
  readonly #startedAtMs = performance.now();
  /** Dealt without replacement, so that a long run reaches every kind as often. */
  #deck: [string, Fault][] = [];

  constructor(cluster: Cluster, network: Network, fillable: Stage["fillable"], seed: number) {
    this.#setting = { cluster, network, fillable };
    this.#random = new Random(seed);
    this.workload = new Workload(cluster, new Random(~seed));
  }

  /** Rejects if the cluster stops serving. The history is worth checking either way. */
  async run(seconds: number): Promise<void> {
    try {
      await this.#calm();
      await this.#setRetention(RETENTION);
      while (performance.now() - this.#startedAtMs < seconds * 1000) {
        await this.#disturb();
        await this.#calm();
      }
      await this.#collect();
      await this.#searchDisks();
    } finally {
      await this.workload.stop();
    }
  }

  async #disturb(): Promise<void> {
    const random = this.#random;
    const { cluster } = this.#setting;
    if (this.#deck.length === 0) this.#deck = [...FAULTS];
    const chosen = this.#deck.splice(random.between(0, this.#deck.length - 1), 1);
    if (random.chance(0.4)) chosen.push(random.pick(Object.entries(OUTAGES)));
    const group = random.pick(await cluster.settled()).id;
    const primary = await cluster.primary(group);

    const undos: Undo[] = [];
    for (const [name, fault] of chosen) {
      const victim = random.pick([primary, ...cluster.nodes]);
      // A generator of its own, so that what a fault finds on disk does not change later rounds.
      const stage = { ...this.#setting, workload: this.workload, group, victim };
      const undo = await fault({ ...stage, random: new Random(random.u32()) });
      const holdMs = this.#holdMs();
      if (!undo) continue;
      this.faults.set(name, (this.faults.get(name) ?? 0) + 1);
      const at = ((performance.now() - this.#startedAtMs) / 1000).toFixed(1).padStart(6);
      console.error(
        `${at} s  ${name} (aimed at ${victim.name}; ${primary.name} led group ${group})`,
      );
      undos.unshift(undo);
      await Bun.sleep(holdMs);
    }
    for (const [index, undo] of undos.entries()) {
      if (index > 0) await Bun.sleep(500);
      await undo();
    }
  }

  /** Mostly around the failure timeout, and now and then past the time for which a send is held. */
  #holdMs(): number {
    const random = this.#random;
    return random.chance(0.04) ? random.between(5000, 7000) : random.between(50, 1000);
  }

  /** Waits until every node has recovered and has acknowledged a new send. */
  async #calm(): Promise<void> {
    const { cluster } = this.#setting;
    const { history, servedSentAtMs } = this.workload;
    const fromMs = performance.now();
    try {
      await eventually(
        "every node to acknowledge a new send",
        () => {
          if (cluster.crashes.length > 0) throw new Error("a node is gone");
          return cluster.nodes.every(({ name }) => (servedSentAtMs.get(name) ?? 0) >= fromMs);
        },
        PROGRESS_MS,
      );
    } finally {
      history.calms.push({ fromMs, untilMs: performance.now() });
    }
    await cluster.settled();
  }

  /** Rooms that `limits` does not name then keep everything. */
  async #setRetention(limits: typeof RETENTION): Promise<void> {
    const node = present(this.#setting.cluster.nodes[0]);
    for (const room of Object.keys(RETENTION)) {
      const policy = {
        max_count: limits[room]?.maxCount,
        max_age_seconds: limits[room]?.maxAgeSeconds,
      };
      const { body } = await put(node, `/v1/rooms/${room}/retention`, policy);
      if (body.error) throw new Error(`setting retention failed: ${body.error.message}`);
    }
  }

  /** Reads every room from every node, and lets the subscribers catch up. */
  async #collect(): Promise<void> {
    const { history, firsts } = this.workload;
    await eventually("events to expire in every limited room", () =>
      Object.keys(RETENTION).every((room) => (firsts.get(room) ?? 1) > 1),
    );
    // The rooms then stand still while they are read, and a looser policy must bring nothing back.
    await this.#setRetention({});
    await this.workload.stopWriting();
    for (const room of history.rooms) {
      for (const node of this.#setting.cluster.nodes) {
        const events = (await node.history(room)).map(sightingOf);
        const { first } = (await node.read(room, { limit: 1 })).body;
        history.copies.push({ node: node.name, room, first, events });
      }
    }
    await eventually("the subscribers to catch up", () =>
      history.subscribers.every(({ room, subscriptions }) => {
        const copy = history.copies.find((copy) => copy.room === room);
        return lastOpOf(subscriptions) >= (copy?.events.at(-1)?.op ?? 0);
      }),
    );
  }

  /** An encrypted node may show no body at any time, and any other must get rid of erased ones. */
  async #searchDisks(): Promise<void> {
    for (const node of this.#setting.cluster.nodes) {
      const isEncrypted = existsSync(keyFileOf(node));
      const findForbidden = (): string[] =>
        [...filesUnder(node.dataFolder)].flatMap(([path, bytes]) =>
          (bytes.toString("latin1").match(BODY_PATTERN) ?? [])
            .filter((text) => isEncrypted || this.workload.erasedTexts.has(text))
            .map((text) => `${path} holds ${text}`),
        );
      const deadlineMs = performance.now() + (isEncrypted ? 0 : PROGRESS_MS);
      for (let [found] = findForbidden(); found; [found] = findForbidden()) {
        if (performance.now() >= deadlineMs) throw new Error(found);
        await Bun.sleep(SEARCH_REST_MS);
      }
    }
  }
}
