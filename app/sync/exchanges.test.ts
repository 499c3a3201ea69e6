import { expect, test } from "bun:test";
import { decode, encode } from "cborg";
import fc from "fast-check";
import { Registers, SyncFixture, TIMING } from "../../tests/sync-fixture.ts";
import { Assembler, packetsOf } from "./framing.ts";
import { decodeMessage, encodeMessage } from "./protocol.ts";

const typesOf = ({ sent }) => sent.map(({ packet }) => decode(packet.body.subarray(4)).type);

function fill(set, count, value = "") {
  for (let key = 0; key < count; key++) set.put([key, 1, value]);
}

/** Has `edit` change every message of a type on its way. */
function tamper(sim, type, edit) {
  sim.intercept = (packet) => {
    const message = decodeMessage(packet.body);
    return message.type === type ? { ...packet, body: encodeMessage(edit(message)) } : packet;
  };
}

test("any sets converge, whatever the order of exchanges, with repeats, copies and ties", () => {
  const record = fc.tuple(fc.nat(12), fc.nat(2), fc.constantFrom("a", "b"));
  const pair = fc.shuffledSubarray([0, 1, 2], { minLength: 2, maxLength: 2 });
  const sets = fc.array(fc.array(record, { maxLength: 12 }), { minLength: 3, maxLength: 3 });
  fc.assert(
    fc.property(sets, fc.array(pair, { maxLength: 4 }), (records, pairs) => {
      const sim = new SyncFixture(3);
      const union = new Registers([]);
      for (const [node, own] of records.entries()) {
        for (const one of own) for (const set of [sim.sets[node], union]) set.put(one);
      }
      for (const [a, b] of [...pairs, [0, 1], [2, 1], [0, 2]]) sim.compare(a, b);
      expect(sim.sets.map(({ contents }) => contents)).toEqual(Array(3).fill(union.contents));
      sim.compare(1, 0);
      expect(typesOf(sim)).toEqual(["RootExchange", "RootResult"]);
    }),
    { numRuns: 30 },
  );
}, 60_000);

test("agreement takes one round trip, and a difference the five steps", () => {
  const sim = new SyncFixture();
  for (const set of sim.sets) fill(set, 100);
  expect(sim.compare(0, 1)).toMatchObject({ agreedAtMs: 1e12, differences: 0 });
  expect(typesOf(sim)).toEqual(["RootExchange", "RootResult"]);

  sim.sets[1].put([5, 2, "newer"]);
  expect(sim.compare(0, 1).differences).toBe(2);
  expect(typesOf(sim).slice(2)).toEqual([
    ...["Level1Exchange", "DifferingL1", "LeafExchange", "DifferingLeaves"],
    ...["BucketIds", "BucketDiff", "FetchAndPush", "Messages", "Done"],
  ]);
});

test.each([0, 1])("a large difference on node %d crosses in pages of at most 1 MB", (node) => {
  const sim = new SyncFixture();
  fill(sim.sets[node], 1500, "x".repeat(2000));
  sim.compare(0, 1);
  expect(sim.sets[1 - node].contents).toHaveLength(1500);
  const largest = Math.max(...sim.sent.map(({ packet }) => packet.commit + packet.body.length));
  expect(largest).toBeWithin(990_000, 1_000_100);
});

test.each([0, 1])(
  "a crowded vShard on node %d is listed once, and compared by range",
  (node) => {
    const sim = new SyncFixture();
    fill(sim.sets[node], 40_000);
    fill(sim.sets[1 - node], 100);
    let scans = 0;
    for (const [id, set] of sim.sets.entries()) {
      const open = set.open.bind(set);
      set.open = function* () {
        const { tree, list } = yield* open();
        const digests = new Uint8Array(8192).fill(id, 0, 8);
        return { tree, digests, list: (buckets) => ++scans && list(buckets) };
      };
    }
    expect(sim.compare(0, 1)).toMatchObject({ differences: 39_900, failure: undefined });
    expect([sim.sets[1 - node].contents.length, scans]).toEqual([40_000, 2]);
    const assembler = new Assembler();
    const diffs = sim.sent
      .map(({ packet }) => assembler.take(packet))
      .filter((message) => message?.type === "BucketDiff");
    expect(diffs).toHaveLength(3);
  },
  60_000,
);

test("a record whose id is not its own is dropped and counted", () => {
  const sim = new SyncFixture();
  fill(sim.sets[1], 3);
  const forged = encode([0, 9, "forged"]);
  tamper(sim, "Messages", (page) => ({
    ...page,
    messages: page.messages.map(([id]) => [id, forged]),
  }));
  sim.compare(0, 1);
  expect([sim.sets[0].contents, sim.nodes[0].scoreboard.totals.rejected]).toEqual([[], 3]);
});

test("pushes from a node that is not believed are dropped and counted", () => {
  const sim = new SyncFixture();
  fill(sim.sets[0], 3);
  sim.sets[1].isTrusting = false;
  sim.compare(0, 1);
  expect([sim.sets[1].contents, sim.nodes[1].scoreboard.totals.rejected]).toEqual([[], 3]);
});

test("a request over a cap gets an error, and no agreement", () => {
  const sim = new SyncFixture();
  fill(sim.sets[1], 3);
  tamper(sim, "BucketIds", (ids) => ({ ...ids, buckets: [[0, new Uint8Array(32 * 100_001)]] }));
  const { agreedAtMs, failure } = sim.compare(0, 1);
  expect([agreedAtMs, failure]).toEqual([undefined, expect.stringContaining("the cap is 100000")]);
});

test("a claim to be in sync counts only with the same root", () => {
  const sim = new SyncFixture();
  fill(sim.sets[1], 3);
  tamper(sim, "RootResult", (result) => ({ ...result, in_sync: true }));
  expect(sim.compare(0, 1)).toMatchObject({ agreedAtMs: undefined, failure: expect.any(String) });
});

test("an exchange that loses a message times out, is the only one meanwhile, and is tried again", () => {
  const sim = new SyncFixture();
  fill(sim.sets[1], 3);
  sim.intercept = (packet) => (packet.view === 3 ? undefined : packet);
  sim.nodes[0].request(sim.sets[0], 1);
  sim.tick(0).nodes[0].request(sim.sets[0], 1);
  sim.tick(TIMING.timeoutMs - 1);
  expect(typesOf(sim).filter((type) => type === "RootExchange")).toHaveLength(1);

  sim.intercept = (packet) => packet;
  sim.tick(1).tick(1000);
  expect(sim.notes.map(({ event }) => event)).toContain("sync_timed_out");
  expect(sim.sets[0].contents).toHaveLength(3);
});

test("of two nodes that begin at once, one goes ahead", () => {
  const sim = new SyncFixture();
  fill(sim.sets[1], 3);
  for (const id of [0, 1]) sim.nodes[id].request(sim.sets[id], 1 - id);
  sim.tick(0);
  expect(typesOf(sim).filter((type) => type === "Done")).toHaveLength(1);
  expect(sim.sets[0].contents).toHaveLength(3);
});

test("nodes compare at once after a reconnect, and otherwise are silent between turns", () => {
  const sim = new SyncFixture();
  expect(sim.tick(TIMING.intervalMs / 2 - 1).sent).toEqual([]);
  for (const id of [0, 1]) sim.nodes[id].onLinkChange(1 - id, true);
  expect(typesOf(sim.tick(0))).toEqual(["RootExchange", "RootResult"]);

  sim.sent = [];
  for (let second = 0; second < 180; second++) sim.tick(1000);
  expect(typesOf(sim).filter((type) => type === "RootResult")).toHaveLength(4);
});

test("a domain that the node does not hold is refused by name", () => {
  const sim = new SyncFixture();
  const request = {
    type: "RootExchange",
    domain: "Members",
    root: new Uint8Array(32),
    msg_count: 0,
  };
  const [packet] = packetsOf(request, { group: 9, op: 1, view: 0 });
  sim.nodes[0].onFrame({ ...packet, sender: 1 });
  expect(decodeMessage(sim.sent[0].packet.body).cause).toBe(
    "node 0 has no copy of Members in group 9",
  );
});
