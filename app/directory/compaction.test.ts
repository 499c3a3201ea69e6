import { expect, test } from "bun:test";
import { roomNamed } from "../../net/ids.ts";
import { bodyOf } from "../../net/message.ts";
import { GroupFixture } from "../../tests/group-fixture.ts";
import { ServicesFixture } from "../../tests/services-fixture.ts";
import { Random } from "../../tests/sim/random.ts";
import { Compactor } from "./compactor.ts";
import { defineCounter, encodeRecord } from "./kind.ts";
import { Log } from "./log.ts";
import { ROLES } from "./members.ts";
import { Projection } from "./projection.ts";

const GENERAL = roomNamed("general");
const USERS = Array.from({ length: 12 }, (_, index) => `user-${index}`);
const SCORE = defineCounter("test_score", { isObsolete: ([scope]) => scope === "obsolete" });
const LEASE = defineCounter("test_lease", { expiresAtMs: (untilMs) => untilMs });

test.each([1, 2, 3])("copies agree through compaction, crashes and absences (seed %d)", (seed) => {
  const sim = new ServicesFixture({ seed, nodeCount: 4, directory: { slackEvents: 4 } });
  const random = new Random(seed);
  const at = (id) => sim.node(id).directory;
  const expected = new Map();
  sim.isolate(4);

  for (let round = 0; round < 24; round++) {
    const victim = random.between(1, 3);
    const writers = [1, 2, 3].filter((id) => id !== victim);
    if (round === 8) sim.heal().wait(500).untilTrusted(4).isolate(4);
    if (round % 3 === 0) sim.wait(random.between(0, 1000)).kill(victim);
    sim.runAll(
      USERS.filter(() => random.chance(0.7)),
      (user, done) => {
        expected.set(user, random.pick([...ROLES, undefined]));
        at(random.pick(writers)).members.set(GENERAL, user, expected.get(user), done);
      },
    );
    sim
      .start(victim)
      .untilTrusted(victim)
      .until(() => sim.world.isSettled);
  }
  sim
    .heal()
    .wait(3000)
    .runAll(sim.ids, (id, done) => at(id).fresh(done));
  for (const id of sim.ids) {
    const roles = USERS.map((user) => at(id).members.roleOf(GENERAL, user));
    expect(roles).toEqual(USERS.map((user) => expected.get(user)));
    expect(at(id).logEvents.main).toBeLessThanOrEqual(2 * USERS.length + 4);
  }
});

/** A copy of the main log on a one-node group. Its reads wait in `held` while that is a list. */
function copyOf(fixture) {
  const projection = new Projection();
  const copy = { table: projection.table, held: undefined };
  const group = {
    host: fixture.group.host,
    watch: () => () => {},
    write: (write, done) => fixture.group.write(write, done),
    read(...args) {
      if (copy.held) copy.held.push(() => fixture.group.read(...args));
      else fixture.group.read(...args);
    },
  };
  const log = new Log("main", group, {
    apply(events) {
      copy.bodies.push(...events.map(({ message }) => bodyOf(message).slice()));
      projection.apply("main", events);
    },
    dropBefore: (first) => projection.dropBefore("main", first),
  });
  const logTimeMs = () => projection.timesMs.main;
  const compactor = new Compactor({ log, table: copy.table, slackEvents: 0, logTimeMs });
  return Object.assign(copy, {
    log,
    bodies: [],
    append(...bodies) {
      for (const body of bodies) log.append(body, () => {});
      return copy.refresh();
    },
    refresh() {
      fixture.settle();
      log.refresh(() => {});
      fixture.settle();
      return copy;
    },
    compact() {
      for (let step = 0; step < 20; step++) {
        compactor.tick(1000);
        fixture.settle();
      }
    },
  });
}

const scores = (count, scope) =>
  Array.from({ length: count }, (_, at) => encodeRecord(SCORE.name, [scope(at), ""], at));

test("compaction drops the expired and obsolete everywhere, and keeps what it can't read", () => {
  const fixture = new GroupFixture();
  const unknown = encodeRecord("from_a_newer_version", ["a", "b"], { c: 1 });
  const lease = encodeRecord(LEASE.name, ["short", ""], fixture.nowUs / 1000 + 100);
  const leader = copyOf(fixture).append(unknown, lease, ...scores(1, () => "obsolete"));
  const absent = copyOf(fixture).refresh();
  fixture.advance(200);
  leader.append(...scores(20, () => "busy")).compact();

  const newcomer = copyOf(fixture).refresh();
  expect(newcomer.bodies).toEqual([unknown, encodeRecord(SCORE.name, ["busy", ""], 19)]);
  expect(absent.table.oldest("main", 9)).toHaveLength(3);
  expect(absent.refresh().table.oldest("main", 9)).toEqual(newcomer.table.oldest("main", 9));
});

test("a reader that compaction overtakes is not current until it has the new copies", () => {
  const fixture = new GroupFixture();
  const leader = copyOf(fixture).append(...scores(200, String), ...scores(500, () => "busy"));
  const reader = copyOf(fixture);
  reader.held = [];
  let countWhenDone = 0;
  reader.log.reach(leader.log.cursor, () => {
    countWhenDone = reader.table.count("main", 0);
  });
  fixture.settle();
  leader.compact();
  expect(leader.log.first).toBe(701);

  const [read] = reader.held;
  reader.held = undefined;
  read();
  fixture.settle();
  expect(countWhenDone).toBe(201);
});
