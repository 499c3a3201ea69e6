import { ChatError } from "../../net/errors.ts";
import { askGroup } from "../cluster/leadership.ts";
import type { Routes } from "../routing/routes.ts";
import type { Context } from "./context.ts";
import type { Moves } from "./moves.ts";
import { type Move, ORDER } from "./protocol.ts";
import { forAll } from "./steps.ts";

const REPEAT_MS = 250;

/**
 * Keeps telling each source which moves the directory wants of it. It has no state of its own, and
 * the groups check every step, so it may change node at any time and two of it do no harm.
 */
export class Coordinator {
  readonly #context: Context;
  readonly #moves: Moves;
  readonly #routes: Routes;
  /** The groups that were last given moves, and so must hear when there are none. */
  readonly #ordered = new Set<number>();
  readonly #asking = new Set<number>();
  #dueAtMs = 0;
  #version = -1;

  constructor(context: Context, moves: Moves, routes: Routes) {
    this.#context = context;
    this.#moves = moves;
    this.#routes = routes;
  }

  /** Only on the control group's primary. */
  tick(): void {
    const { nowMs } = this.#context;
    if (nowMs < this.#dueAtMs && this.#version === this.#moves.version) return;
    this.#dueAtMs = nowMs + REPEAT_MS;
    this.#version = this.#moves.version;
    const bySource = Map.groupBy(this.#moves.pending, (move) => this.#routes.of(move.vshard).group);
    for (const source of new Set([...bySource.keys(), ...this.#ordered])) {
      if (!this.#asking.has(source)) this.#order(source, bySource.get(source) ?? []);
    }
  }

  #order(source: number, moves: Move[]): void {
    const { cluster, groups, host } = this.#context;
    const group = groups.get(source);
    if (moves.length > 0 && group) this.#ordered.add(source);
    else this.#ordered.delete(source);
    if (!group) return;

    this.#asking.add(source);
    const onAnswer = (hopeless: (Move & { failure: string })[] | ChatError): void =>
      forAll(
        hopeless instanceof ChatError ? [] : hopeless,
        ({ failure, ...move }, done) => {
          host.note(source, "migration_given_up", { ...move, cause: failure });
          this.#moves.giveUp(move, failure, done);
        },
        () => this.#asking.delete(source),
      );
    askGroup(cluster, group, ORDER, { group: source, moves }, onAnswer, { timeoutMs: 1000 });
  }
}
