// Reading and writing records of any kind. Reads are synchronous, from this node's copy. Each `done`
// is called once, perhaps at once, and on success this node's copy shows the write.
import { encode } from "cborg";
import { z } from "zod";
import { ChatError } from "../../net/errors.ts";
import { HLC_MAX_AHEAD_MS, type Hlc, isTooFarAhead } from "../../net/hlc.ts";
import { BODY_MAX_BYTES } from "../../net/message.ts";
import {
  encodeRecord,
  type Key,
  type Kind,
  type LogName,
  type RecordReader,
  type Register,
  registerValue,
} from "./kind.ts";
import type { Done, Log } from "./log.ts";
import type { Projection } from "./projection.ts";
import type { Selection } from "./table.ts";

export interface RecordsOptions {
  readonly projection: Projection;
  readonly logs: Readonly<Record<LogName, Log>>;
  nowMs(): number;
  /** Calls back once every reachable node has applied the main log's `op`. */
  announce(op: number, done: Done): void;
}

export class Records implements RecordReader {
  readonly #options: RecordsOptions;

  constructor(options: RecordsOptions) {
    this.#options = options;
  }

  state<State>(kind: Kind<State>, key: Key): State | undefined {
    const state = this.#options.projection.table.get(kind, key);
    const expiresAtMs = state === undefined ? undefined : kind.expiresAtMs?.(state);
    return expiresAtMs !== undefined && expiresAtMs <= this.#options.nowMs() ? undefined : state;
  }

  states<State>(kind: Kind<State>, selection: Selection): [Key, State][] {
    return this.#options.projection.table.list(kind, selection, this.#options.nowMs());
  }

  /** Like `states`, but `limit` counts only the records that `pick` gives something for. */
  pick<State, Item>(
    kind: Kind<State>,
    selection: Selection,
    pick: (key: Key, state: State) => Item | undefined,
  ): Item[] {
    const { limit } = selection;
    const items: Item[] = [];
    for (let { after } = selection; ; ) {
      const page = this.states(kind, { ...selection, after });
      for (const [key, state] of page) {
        const item = pick(key, state);
        if (item !== undefined && items.push(item) === limit) return items;
      }
      const last = page.at(-1)?.[0];
      if (!last || page.length !== limit) return items;
      after = "scope" in selection ? last[1] : last[0];
    }
  }

  get<Value>(register: Register<Value>, key: Key): Value | undefined {
    return registerValue(register, this.state(register, key));
  }

  list<Value>(register: Register<Value>, selection: Selection): [Key, Value][] {
    return this.pick(register, selection, (key, state): [Key, Value] | undefined => {
      const value = registerValue(register, state);
      return value === undefined ? undefined : [key, value];
    });
  }

  /** Hears of each change as it is applied, those of the first load included. */
  onChange<State>(
    kind: Kind<State>,
    listener: (key: Key, state: State | undefined) => void,
  ): () => void {
    return this.#options.projection.listen(kind, listener);
  }

  put<Value>(register: Register<Value>, key: Key, value: Value, done: Done): void {
    this.update(register, key, () => value, done);
  }

  remove<Value>(register: Register<Value>, key: Key, done: Done): void {
    this.update(register, key, () => undefined, done);
  }

  /**
   * `change` sees every write acknowledged before this call, and gives the new value, undefined to
   * remove it, or a refusal. It is no compare-and-set: of two updates at once, one wins whole.
   */
  update<Value>(
    register: Register<Value>,
    key: Key,
    change: (value: Value | undefined) => Value | undefined | ChatError,
    done: Done,
  ): void {
    this.stamp(
      register,
      key,
      (state, hlc) => {
        const value = change(registerValue(register, state));
        if (value instanceof ChatError) return value;
        if (value === undefined) return [hlc, null] as const;
        const { data, error } = register.value.safeParse(value);
        return error ? invalid(register, error) : ([hlc, encode(data)] as const);
      },
      done,
    );
  }

  /**
   * Writes a state that carries a clock. The copy catches up first, so the clock is later than that
   * of every change acknowledged before this call, whatever the nodes' wall clocks say.
   */
  stamp<State>(
    kind: Kind<State>,
    key: Key,
    change: (state: State | undefined, hlc: Hlc) => State | ChatError,
    done: Done,
  ): void {
    const { logs, projection, nowMs } = this.#options;
    logs[kind.log ?? "main"].refresh((error) => {
      const state = error ?? change(this.state(kind, key), projection.clock.next(nowMs()));
      if (state instanceof ChatError) done(state);
      else this.merge(kind, key, state, done);
    });
  }

  /** Merges `state` into the record with no read first: the way to raise a counter. */
  merge<State>(kind: Kind<State>, key: Key, state: State, done: Done): void {
    const body = checkedRecord(kind, key, state);
    if (body instanceof ChatError) {
      done(body);
      return;
    }
    const { logs, projection, announce } = this.#options;
    const log = logs[kind.log ?? "main"];
    log.append(body, (outcome) => {
      if (outcome instanceof ChatError) done(outcome);
      else if (isTooFarAhead(kind.clockOf?.(state) ?? 0n, Math.floor(outcome.timestampUs / 1000))) {
        projection.clock.retract();
        const ahead = `over ${HLC_MAX_AHEAD_MS / 60_000} minutes ahead of the directory's primary`;
        done(new ChatError("unavailable", `this node's clock is ${ahead}; nothing was changed`));
      } else if (kind.isAnnounced) announce(outcome.roomOp, done);
      else log.reach(outcome.roomOp, done);
    });
  }
}

function checkedRecord<State>(kind: Kind<State>, key: Key, state: State): Uint8Array | ChatError {
  const { error } = kind.state.safeParse(state);
  if (error) return invalid(kind, error);
  if (!key.every((part) => part.isWellFormed())) {
    return new ChatError("invalid", `the ${kind.name} record's key is not valid Unicode`);
  }
  const body = encodeRecord(kind.name, key, state);
  if (body.length <= BODY_MAX_BYTES) return body;
  const sizes = `${body.length} bytes; the limit is ${BODY_MAX_BYTES}`;
  return new ChatError("too_large", `the ${kind.name} record is ${sizes}`);
}

function invalid({ name }: Kind<unknown>, { issues: [issue] }: z.ZodError): ChatError {
  const field = issue?.path.length ? `${z.core.toDotPath(issue.path)}: ` : "";
  return new ChatError("invalid", `the ${name} record is malformed: ${field}${issue?.message}`);
}
