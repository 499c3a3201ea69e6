// Nodes that compare sets of registers held in memory, over links that a test steers.
// biome-ignore-all lint/correctness/useYield: these sets never have to wait
import { blake3 } from "@noble/hashes/blake3.js";
import { decode, encode } from "cborg";
import { Exchanges } from "../app/sync/exchanges.ts";
import { bucketOf, MerkleTree } from "../app/sync/merkle-tree.ts";
import { Random } from "./sim/random.ts";

export const TIMING = { intervalMs: 30_000, timeoutMs: 60_000 };

/** Runs steps to their end, with no pacing. */
export function finish(stepsOf) {
  const steps = stepsOf({ *spend() {} });
  for (;;) {
    const { done, value } = steps.next();
    if (done) return value;
  }
}

/** Records are `[key, clock, value]`. The later clock wins, and then the higher id. */
export class Registers {
  name = "Identity";
  group = 0;
  tree = new MerkleTree();
  records = new Map();
  isTrusting = true;

  constructor(peers) {
    this.peers = () => peers;
  }

  believes = () => this.isTrusting;
  isBelievedBy = () => true;

  put(record) {
    const cbor = encode(record);
    const [next, held] = [{ record, cbor, id: blake3(cbor) }, this.records.get(record[0])];
    if (held && (record[1] - held.record[1] || Buffer.compare(next.id, held.id)) <= 0) return false;
    if (held) this.tree.remove(held.id);
    this.tree.add(next.id);
    this.records.set(record[0], next);
    return true;
  }

  /** Merges wait for the next exchange, since a tree must stand still during one. */
  #received = [];

  settle() {
    for (const record of this.#received.splice(0)) this.put(record);
    return this;
  }

  *open() {
    const all = [...this.settle().records.values()];
    const byBucket = Map.groupBy(all, ({ id }) => bucketOf(id));
    return {
      tree: this.tree,
      *list(buckets) {
        const found = [...buckets].flatMap((bucket) => byBucket.get(bucket) ?? []);
        return found.map(({ id, cbor }) => ({ id, encode: () => cbor }));
      },
    };
  }

  join() {
    return this.open();
  }

  read(cbor) {
    const received = this.#received;
    return {
      id: blake3(cbor),
      *accept() {
        received.push(decode(cbor));
        return "unchanged";
      },
    };
  }

  get contents() {
    return [...this.settle().records.values()].map(({ record }) => JSON.stringify(record)).sort();
  }
}

export class SyncFixture {
  /** Every packet sent: `{ from, to, packet }`. */
  sent = [];
  notes = [];
  /** Gives the packet to deliver, or nothing to lose it. */
  intercept = (packet) => packet;

  #waiting = [];

  constructor(count = 2) {
    const random = new Random(1);
    const ids = Array.from({ length: count }, (_, id) => id);
    this.sets = ids.map((id) => new Registers(ids.filter((peer) => peer !== id)));
    this.nodes = ids.map((from) => {
      const host = {
        send: (to, packet) => {
          this.sent.push({ from, to, packet });
          const frame = this.intercept(packet, from);
          if (frame) this.#waiting.push(() => this.nodes[to].onFrame({ ...frame, sender: from }));
        },
        isLinked: () => true,
        defer: (callback) => this.#waiting.push(callback),
        nowUs: () => 1e15,
        randomU32: () => random.u32(),
        note: (_, event, fields) => this.notes.push({ event, ...fields }),
      };
      const node = new Exchanges(from, host, TIMING);
      node.domains.add(this.sets[from]);
      return node;
    });
  }

  tick(elapsedMs) {
    for (const node of this.nodes) node.tick(elapsedMs);
    while (this.#waiting.length > 0) this.#waiting.shift()();
    return this;
  }

  /** Runs one exchange, and gives how the initiator stands with the responder. */
  compare(a, b) {
    const { scoreboard } = this.nodes[a];
    const { exchanges } = scoreboard.totals;
    this.sent = [];
    this.nodes[a].request(this.sets[a], b);
    while (scoreboard.totals.exchanges === exchanges) this.tick(25);
    return scoreboard.standingOf(b, this.sets[a]);
  }
}
