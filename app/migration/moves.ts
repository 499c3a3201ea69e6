import { z } from "zod";
import { defineRegister, type Key, type RegisterState, registerValue } from "../directory/kind.ts";
import type { Done } from "../directory/log.ts";
import type { Records } from "../directory/records.ts";
import { type Routes, vshardKey } from "../routing/routes.ts";
import { type Move, moveSchema } from "./protocol.ts";

const FAILURE_MAX_LENGTH = 300;

/** A vShard's latest move. It is over once the route has reached its epoch. */
const MOVE = defineRegister("move", moveSchema.extend({ failure: z.string().optional() }));

export type StoredMove = Move & { readonly failure?: string | undefined };

/** The moves that have been asked for, as this node's directory has them. */
export class Moves {
  /** Rises with each change to a move or a route. */
  version = 0;

  readonly #records: Records;
  readonly #routes: Routes;
  /** By vShard, until each is over. */
  readonly #open = new Map<number, StoredMove>();

  constructor(records: Records, routes: Routes) {
    this.#records = records;
    this.#routes = routes;
    const onRecord = ([, name]: Key, state: RegisterState | undefined): void =>
      this.#set(Number(name), registerValue(MOVE, state));
    for (const [key, state] of records.states(MOVE, { scope: "" })) onRecord(key, state);
    records.onChange(MOVE, onRecord);
    routes.changes.add((vshard) => this.#set(vshard, this.#open.get(vshard)));
  }

  /** Those that have not arrived: the pending ones, and those that were given up. */
  get open(): StoredMove[] {
    return [...this.#open.values()];
  }

  /** Those that have neither arrived nor been given up. */
  get pending(): Move[] {
    return this.open.filter(({ failure }) => failure === undefined);
  }

  /** The vShard's move, if it is pending or was given up. */
  of(vshard: number): StoredMove | undefined {
    return this.#open.get(vshard);
  }

  add(move: Move, done: Done): void {
    this.#records.put(MOVE, vshardKey(move.vshard), move, done);
  }

  remove(vshard: number, done: Done): void {
    this.#records.remove(MOVE, vshardKey(vshard), done);
  }

  giveUp({ vshard, to, epoch }: Move, cause: string, done: Done): void {
    const failure = cause.slice(0, FAILURE_MAX_LENGTH).toWellFormed();
    const change = (move: StoredMove | undefined): StoredMove | undefined =>
      move?.to === to && move.epoch === epoch ? { ...move, failure } : move;
    this.#records.update(MOVE, vshardKey(vshard), change, done);
  }

  #set(vshard: number, move: StoredMove | undefined): void {
    if (move && move.epoch > this.#routes.of(vshard).epoch) this.#open.set(vshard, move);
    else this.#open.delete(vshard);
    this.version++;
  }
}
