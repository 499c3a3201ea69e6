// The Members and Identity domains: one kind of the directory's records each.
import { Database } from "bun:sqlite";
import { encode } from "cborg";
import { z } from "zod";
import { equalBytes } from "../../net/bytes.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { defineTopic, type Topic } from "../cluster/topic.ts";
import type { Directory } from "../directory/directory.ts";
import type { Key, Kind } from "../directory/kind.ts";
import { call, type Steps } from "../migration/steps.ts";
import { CONTROL_GROUP } from "../routing/groups.ts";
import { Busy, type Domain, type Listed, type Received, type View } from "./domain.ts";
import { bucketOf, MerkleTree } from "./merkle-tree.ts";
import type { Pace } from "./pace.ts";
import { type DomainName, decodeAs } from "./protocol.ts";

const KEYS_PER_STEP = 64;
const UNITS_PER_KEY = 4;

const SCHEMA = `
  PRAGMA temp_store = MEMORY;
  CREATE TABLE ids (scope TEXT, name TEXT, bucket INTEGER, id BLOB, PRIMARY KEY (scope, name))
    WITHOUT ROWID;
  CREATE INDEX by_bucket ON ids (bucket);
`;

interface Row<State> {
  readonly state: State;
  readonly op: number;
}

export interface DirectoryDomainOptions<State> {
  readonly name: DomainName;
  readonly kind: Kind<State>;
  idOf(key: Key, state: State): Uint8Array;
  readonly directory: Directory;
  readonly pace: Pace;
  readonly cluster: Cluster;
  /** The control group's members. */
  voters(): readonly number[];
}

export class DirectoryDomain<State> implements Domain {
  readonly name: DomainName;
  readonly group = CONTROL_GROUP;

  readonly #options: DirectoryDomainOptions<State>;
  readonly #record: z.ZodType<[string, string, State, number]>;
  /** Asks a voter for a row, with every change that was committed before the call. */
  readonly #freshRow: Topic<Key, Row<State> | undefined>;
  readonly #tree = new MerkleTree();
  /** The id that the tree holds for each key. It is made with the first exchange. */
  #index: Database | undefined;
  /** Keys whose id may have changed. There are no more of them than records. */
  readonly #changed = new Map<string, Key>();
  #scan: { after: Key | undefined } | undefined = { after: undefined };

  constructor(options: DirectoryDomainOptions<State>) {
    const { name, kind, directory, cluster } = options;
    this.name = name;
    this.#options = options;
    this.#record = z.tuple([z.string(), z.string(), kind.state, z.int().min(0)]);
    this.#freshRow = defineTopic("scatterRequest", `sync.row.${kind.name}`, {
      request: z.tuple([z.string(), z.string()]),
      reply: z.object({ state: kind.state, op: z.int().min(0) }).optional(),
    });
    cluster.serve(this.#freshRow, (key, reply) =>
      directory.fresh((error) => reply(error ?? directory.copy.row(kind, key))),
    );
    directory.records.onChange(kind, (key) => {
      if (this.#index) this.#changed.set(JSON.stringify(key), key);
    });
  }

  peers(): readonly number[] {
    return this.#isVoter ? this.#options.cluster.reachablePeers : this.#options.voters();
  }

  /** A voter's directory comes from its log, and from nothing else. */
  believes(peer: number): boolean {
    return !this.#isVoter && this.#options.voters().includes(peer);
  }

  isBelievedBy(peer: number): boolean {
    return this.#isVoter && !this.#options.voters().includes(peer);
  }

  *open(): Steps<View> {
    const { directory, kind } = this.#options;
    if (!directory.isLoaded) throw new Busy("the directory is loading");
    if (!this.#index) {
      this.#index = new Database(":memory:");
      this.#index.run(SCHEMA);
    }
    const index = this.#index;
    while (this.#scan) {
      const keys = directory.copy.keys(kind, this.#scan.after, KEYS_PER_STEP);
      this.#scan = keys.length < KEYS_PER_STEP ? undefined : { after: keys.at(-1) };
      yield* this.#update(index, keys);
    }
    for (let left = this.#changed.size; left > 0; left -= KEYS_PER_STEP) {
      const taken = this.#changed.entries().take(KEYS_PER_STEP).toArray();
      for (const [text] of taken) this.#changed.delete(text);
      const keys = taken.map(([, key]) => key);
      yield* this.#update(index, keys);
    }
    return { tree: this.#tree, list: (buckets) => this.#list(index, buckets) };
  }

  join(): Steps<View> {
    return this.open();
  }

  read(cbor: Uint8Array): Received {
    const { directory, kind, idOf, pace } = this.#options;
    const [scope, name, state, op] = decodeAs(this.#record, cbor, `a ${kind.name} record`);
    return {
      id: idOf([scope, name], state),
      *accept() {
        yield* pace.spend(UNITS_PER_KEY);
        return directory.copy.mend(kind, [scope, name], state, op);
      },
    };
  }

  /** The voter may only lag, so the row goes only if a fresh read lacks it too. */
  *onSurplus(cbor: Uint8Array, peer: number): Steps<"mended" | "unchanged"> {
    const { directory, cluster, kind, idOf } = this.#options;
    const [scope, name, ours] = decodeAs(this.#record, cbor, `a ${kind.name} record`);
    const key: Key = [scope, name];
    const isSame = (a: State, b: State | undefined): boolean =>
      b !== undefined && equalBytes(idOf(key, a), idOf(key, b));
    const isHeld = (): boolean => isSame(ours, directory.copy.row(kind, key)?.state);
    if (!isHeld()) return "unchanged";
    const theirs = yield* call<Row<State> | undefined>((done) =>
      cluster.ask(peer, this.#freshRow, key, done),
    );
    const isCommitted = theirs && isSame(theirs.state, kind.merge(theirs.state, ours, key));
    if (isCommitted || !isHeld()) return "unchanged";
    directory.copy.replace(kind, key, theirs);
    return "mended";
  }

  close(): void {
    this.#index?.close();
  }

  get #isVoter(): boolean {
    return this.#options.voters().includes(this.#options.cluster.self);
  }

  /** The tree's one writer. It goes by the index, so a key may come any number of times. */
  *#update(index: Database, keys: readonly Key[]): Steps {
    const { directory, kind, idOf, pace } = this.#options;
    const select = index.query<{ id: Uint8Array }, [string, string]>(
      "SELECT id FROM ids WHERE scope = ? AND name = ?",
    );
    index.transaction(() => {
      for (const key of keys) {
        const row = directory.copy.row(kind, key);
        const [before, id] = [select.get(...key)?.id, row && idOf(key, row.state)];
        if (before && id && equalBytes(before, id)) continue;
        if (before) this.#tree.remove(before);
        if (id) this.#tree.add(id);
        if (id) index.query("REPLACE INTO ids VALUES (?, ?, ?, ?)").run(...key, bucketOf(id), id);
        else index.query("DELETE FROM ids WHERE scope = ? AND name = ?").run(...key);
      }
    })();
    yield* pace.spend(keys.length * UNITS_PER_KEY);
  }

  /** A record that has changed since the tree was written is listed as it is now. */
  *#list(index: Database, buckets: ReadonlySet<number>): Steps<Listed[]> {
    const { directory, kind, idOf, pace } = this.#options;
    const select = index.query("SELECT scope, name FROM ids WHERE bucket = ?");
    const listed: Listed[] = [];
    for (const bucket of buckets) {
      const keys = select.values(bucket) as [string, string][];
      for (const key of keys) {
        const row = directory.copy.row(kind, key);
        if (!row) continue;
        listed.push({
          id: idOf(key, row.state),
          encode: () => encode([...key, row.state, row.op]),
        });
      }
      yield* pace.spend(1 + keys.length * UNITS_PER_KEY);
    }
    return listed;
  }
}
