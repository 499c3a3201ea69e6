// A node's copy of the directory: the merge of all that the logs retain. It is in memory only, so
// nothing reaches the disk in the clear, and there is no second copy to repair.
import { Database } from "bun:sqlite";
import { decode, encode } from "cborg";
import { equalBytes } from "../../net/bytes.ts";
import { encodeRecord, type Key, type Kind, kindNamed, LOGS, type LogName } from "./kind.ts";
import { StateCache } from "./state-cache.ts";

/** The kind of a row that holds an unreadable record whole. */
const OPAQUE = "";

// `op` is the newest event that held the record's whole state: the log needs nothing older for it.
const SCHEMA = `
  PRAGMA temp_store = MEMORY;
  CREATE TABLE records (
    kind TEXT, scope TEXT, name TEXT, state BLOB NOT NULL,
    log INTEGER NOT NULL, op INTEGER NOT NULL, expires_ms INTEGER,
    PRIMARY KEY (kind, scope, name)
  ) WITHOUT ROWID;
  CREATE INDEX by_name ON records (kind, name, scope);
  CREATE INDEX by_op ON records (log, op);
  CREATE INDEX by_expiry ON records (log, expires_ms) WHERE expires_ms IS NOT NULL;
`;

export interface Row {
  readonly kind: string;
  readonly scope: string;
  readonly name: string;
  readonly state: Uint8Array;
  readonly op: number;
  readonly expires_ms: number | null;
}

/** Where an event stands in its log, and the time that the primary gave it. */
export interface Position {
  readonly log: LogName;
  readonly op: number;
  readonly timeMs: number;
}

/** With `scope`, its records in order of name. With `name`, in order of scope. */
export type Selection = ({ scope: string } | { name: string }) & {
  /** The last name, or scope, of the page before. */
  readonly after?: string | undefined;
  readonly limit?: number | undefined;
};

export class Table {
  readonly #db = new Database(":memory:");
  readonly #cache = new StateCache();
  readonly #counts: Record<LogName, number> = { main: 0, progress: 0 };

  constructor() {
    this.#db.run(SCHEMA);
  }

  /** The state, expired or not. */
  get<State>(kind: Kind<State>, key: Key): State | undefined {
    const cached = kind.isHot ? this.#cache.get(kind, key) : undefined;
    if (cached !== undefined) return (cached ?? undefined) as State | undefined;
    const row = this.#row(kind.name, key);
    const state = row ? stateOf(kind, row.state) : undefined;
    if (kind.isHot) this.#cache.set(kind, key, state ?? null);
    return state;
  }

  list<State>(kind: Kind<State>, selection: Selection, nowMs: number): [Key, State][] {
    const [fixed, free, value] =
      "scope" in selection ? ["scope", "name", selection.scope] : ["name", "scope", selection.name];
    const { after, limit = -1 } = selection;
    const rows = this.#db
      .query(
        `SELECT ${free}, state FROM records ${fixed === "name" ? "INDEXED BY by_name" : ""}
         WHERE kind = ? AND ${fixed} = ? AND ${free} ${after === undefined ? ">=" : ">"} ?
           AND (expires_ms IS NULL OR expires_ms > ?) ORDER BY ${free} LIMIT ?`,
      )
      .values(kind.name, value, after ?? "", nowMs, limit) as [string, Uint8Array][];
    return rows.map(([other, state]) => [
      fixed === "scope" ? [value, other] : [other, value],
      stateOf(kind, state),
    ]);
  }

  keys(kind: Kind<unknown>, after: Key | undefined, limit: number): Key[] {
    return this.#db
      .query(
        `SELECT scope, name FROM records WHERE kind = ? AND (scope, name) ${after ? ">" : ">="} (?, ?)
         ORDER BY scope, name LIMIT ?`,
      )
      .values(kind.name, ...(after ?? ["", ""]), limit) as [string, string][];
  }

  /** The state with its row's op. It passes the cache by, so that a scan does not empty it. */
  placed<State>(kind: Kind<State>, key: Key): { state: State; op: number } | undefined {
    const row = this.#row(kind.name, key);
    return row ? { state: stateOf(kind, row.state), op: row.op } : undefined;
  }

  /** Gives the record's new state, or undefined if the event changed nothing. */
  merge<State>(kind: Kind<State>, key: Key, state: State, at: Position): State | undefined {
    const row = this.#row(kind.name, key);
    // By the log's time, so that a node that still has an expired row agrees with one that has not.
    const old = row && !isExpired(row, at.timeMs) ? row : undefined;
    const merged = old ? kind.merge(stateOf(kind, old.state), state, key) : state;
    const bytes = encode(merged);
    const isWhole = merged === state || equalBytes(bytes, encode(state));
    // A row that anti-entropy has brought may be ahead of the log.
    const op = old && !isWhole ? old.op : Math.max(at.op, old?.op ?? 0);
    this.#put(kind.name, key, bytes, { ...at, op }, kind.expiresAtMs?.(merged), !row);
    if (old && equalBytes(old.state, bytes)) return undefined;
    this.#cache.delete(kind, key);
    return merged;
  }

  remove(kind: Kind<unknown>, key: Key): void {
    const { changes } = this.#db
      .query("DELETE FROM records WHERE kind = ? AND scope = ? AND name = ?")
      .run(kind.name, ...key);
    this.#counts[kind.log ?? "main"] -= changes;
    this.#cache.delete(kind, key);
  }

  /** Keeps a record of a newer version, so that compaction by this node does not lose it. */
  keepOpaque(body: Uint8Array, at: Position): void {
    const key = [at.log, Bun.SHA256.hash(body, "base64")] as const;
    this.#put(OPAQUE, key, body, at, undefined, !this.#row(OPAQUE, key));
  }

  /** The records that need the oldest events of the log. */
  oldest(log: LogName, limit: number): Row[] {
    return this.#db
      .query<Row, [number, number]>("SELECT * FROM records WHERE log = ? ORDER BY op LIMIT ?")
      .all(LOGS.indexOf(log), limit);
  }

  /** Drops the records that were trimmed from the log, and gives those whose kind is known. */
  dropBefore(log: LogName, first: number): [Kind<unknown>, Key][] {
    const rows = this.#db
      .query("DELETE FROM records WHERE log = ? AND op < ? RETURNING kind, scope, name")
      .values(LOGS.indexOf(log), first) as [string, string, string][];
    this.#counts[log] -= rows.length;
    return rows.flatMap(([kindName, ...key]): [Kind<unknown>, Key][] => {
      const kind = kindNamed(kindName);
      if (kind) this.#cache.delete(kind, key);
      return kind ? [[kind, key]] : [];
    });
  }

  /** How many of the log's records have not expired by `timeMs`. */
  count(log: LogName, timeMs: number): number {
    const expired = this.#db
      .query<{ count: number }, [number, number]>(
        "SELECT count(*) AS count FROM records WHERE log = ? AND expires_ms <= ?",
      )
      .get(LOGS.indexOf(log), timeMs);
    return this.#counts[log] - (expired?.count ?? 0);
  }

  /** Many changes cost less in one transaction. Reads inside it see them. */
  batch(work: () => void): void {
    this.#db.transaction(work)();
  }

  close(): void {
    this.#db.close();
  }

  #row(kind: string, [scope, name]: Key): Pick<Row, "state" | "op" | "expires_ms"> | null {
    return this.#db
      .query<Row, [string, string, string]>(
        "SELECT state, op, expires_ms FROM records WHERE kind = ? AND scope = ? AND name = ?",
      )
      .get(kind, scope, name);
  }

  #put(
    kind: string,
    [scope, name]: Key,
    state: Uint8Array,
    { log, op }: Position,
    expiresAtMs: number | undefined,
    isNew: boolean,
  ): void {
    this.#db
      .query(
        `INSERT INTO records VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
         ON CONFLICT DO UPDATE SET state = ?4, op = ?6, expires_ms = ?7`,
      )
      .run(kind, scope, name, state, LOGS.indexOf(log), op, expiresAtMs ?? null);
    if (isNew) this.#counts[log]++;
  }
}

export function isExpired({ expires_ms }: Pick<Row, "expires_ms">, timeMs: number): boolean {
  return expires_ms !== null && expires_ms <= timeMs;
}

/** The body of an event that holds the row's whole state. */
export function recordOf({ kind, scope, name, state }: Row): Uint8Array {
  return kind === OPAQUE ? state : encodeRecord(kind, [scope, name], decode(state));
}

function stateOf<State>(kind: Kind<State>, bytes: Uint8Array): State {
  return kind.state.parse(decode(bytes));
}
