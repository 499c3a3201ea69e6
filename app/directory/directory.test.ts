import { expect, test } from "bun:test";
import { ChatError } from "../../net/errors.ts";
import { roomNamed } from "../../net/ids.ts";
import { ServicesFixture } from "../../tests/services-fixture.ts";
import { checkpointOrder } from "../rooms/writes.ts";
import { ROOM_PROFILE, USER_PROFILE } from "./profiles.ts";

const GENERAL = roomNamed("general");
const ANN = ["ann", ""];
const MINUTE_MS = 60_000;

function begin(options = {}) {
  const sim = new ServicesFixture(options);
  const at = (id) => sim.node(id).directory;
  const setRole = (id, user, role, room = GENERAL) =>
    sim.run((done) => at(id).members.set(room, user, role, done));
  const backups = [1, 2, 3].filter((id) => id !== sim.world.primary(0).id);
  return { sim, at, setRole, backups };
}

test("a ban has run every node's listeners when it is done, even on a node with no replica", () => {
  const { sim, at, setRole } = begin({ nodeCount: 4 });
  setRole(1, "ann", "member");
  expect(sim.ids.map((id) => at(id).members.roleOf(GENERAL, "ann"))).toEqual(
    Array(4).fill("member"),
  );

  const heard = [];
  const { version } = at(4);
  for (const id of sim.ids) at(id).members.onChange(({ role }) => heard.push(role));
  const heardByThen = sim.run((done) =>
    at(2).members.set(GENERAL, "ann", "banned", (error) => done(error ?? [...heard])),
  );
  expect(heardByThen).toEqual(Array(4).fill("banned"));
  expect(at(4).members.roleOf(GENERAL, "ann")).toBe("banned");
  expect(at(4).version).toBeGreaterThan(version);
});

test("a ban does not claim success while a linked node is silent, nor wait for a dead one", () => {
  const { sim, at, setRole, backups } = begin();
  const [writer, other] = backups;
  sim.world.node(other).pause();
  const error = sim.outcome((done) => at(writer).members.set(GENERAL, "ann", "banned", done));
  expect(error.message).toContain("the change is stored, but is not yet in force everywhere");

  sim.kill(other);
  setRole(writer, "bob", "banned");
  sim.start(other);
  expect(at(other).isTrusted).toBe(false);
  sim.untilTrusted(other);
  expect(
    at(other)
      .members.ofRoom(GENERAL)
      .map(({ user }) => user),
  ).toEqual(["ann", "bob"]);
});

test("a later change wins although its node's clock is behind and its copy lags", () => {
  const { sim, at, setRole } = begin({ nodeCount: 4 });
  sim.world.node(1).skewMs = 5 * MINUTE_MS;
  sim.world.node(4).skewMs = -60 * MINUTE_MS;
  sim.run((done) => at(1).records.put(USER_PROFILE, ANN, { name: "first" }, done));
  expect(at(4).records.get(USER_PROFILE, ANN)).toBeUndefined();
  sim.run((done) => at(4).records.put(USER_PROFILE, ANN, { name: "second" }, done));
  sim.run((done) => at(1).fresh(done));
  expect(at(1).records.get(USER_PROFILE, ANN)).toEqual({ name: "second" });

  setRole(1, "ann", "owner");
  setRole(4, "ann", undefined);
  expect(at(1).members.roleOf(GENERAL, "ann")).toBeUndefined();
  setRole(4, "ann", "reader");
  expect(at(1).members.roleOf(GENERAL, "ann")).toBe("reader");
});

test("a clock too far ahead changes nothing anywhere, and works again once it is set", () => {
  const { sim, at, setRole, backups } = begin();
  const [wild] = backups;
  sim.world.node(wild).skewMs = 11 * MINUTE_MS;
  expect(() => setRole(wild, "ann", "owner")).toThrow("this node's clock is over 10 minutes ahead");
  sim.runAll(sim.ids, (id, done) => at(id).fresh(done));
  expect(sim.ids.flatMap((id) => at(id).members.ofRoom(GENERAL))).toEqual([]);

  sim.world.node(wild).skewMs = 0;
  setRole(wild, "ann", "owner");
  expect(at(1).members.roleOf(GENERAL, "ann")).toBe("owner");
});

test("an idle node stays trusted with no writes, and one cut off or frozen does not", () => {
  const { sim, at, backups } = begin({ directory: { trustMs: 3000 } });
  const [id] = backups;
  const changes = [];
  at(id).onTrustChange((isTrusted) => changes.push(isTrusted));
  const { commit } = sim.node(id).control.local.replica;
  sim.wait(10_000);
  expect(changes).toEqual([]);
  expect(sim.node(id).control.local.replica.commit).toBe(commit);

  sim.isolate(id).wait(3100);
  expect(changes).toEqual([false]);
  sim.heal().untilTrusted(id);

  sim.world.node(id).pause();
  sim.isolate(id).wait(4000).world.node(id).resume();
  expect(at(id).isTrusted).toBe(false);
});

test("tokens are revoked by id until they expire, and by user up to a time", () => {
  const { sim, at } = begin();
  const nowMs = sim.world.node(1).nowUs() / 1000;
  const heard = [];
  at(3).revocations.onChange((revocation) => heard.push(revocation));
  const verdicts = () =>
    [
      { user: "bob", id: "t1", issuedAtMs: nowMs },
      { user: "bob", id: "t2", issuedAtMs: nowMs },
      { user: "ann", issuedAtMs: nowMs - 1000 },
      { user: "ann", issuedAtMs: nowMs + 1000 },
      { user: "ann" },
    ].map((token) => at(3).revocations.isRevoked(token));
  expect(verdicts()).not.toContain(true);

  sim.run((done) => at(1).revocations.revokeToken("t1", nowMs + MINUTE_MS, done));
  sim.run((done) => at(1).revocations.revokeUser("ann", nowMs, done));
  sim.run((done) => at(2).revocations.revokeUser("ann", nowMs - 5000, done));
  expect(verdicts()).toEqual([true, false, true, false, true]);
  expect(heard).toEqual([{ tokenId: "t1" }, { user: "ann" }]);

  sim.world.node(3).skewMs = 12 * MINUTE_MS;
  expect(verdicts()[0]).toBe(false);
  expect(() => sim.run((done) => at(1).revocations.revokeUser("bob", 2 * nowMs, done))).toThrow(
    "future",
  );
});

test("read markers only rise, and a burst of them is one event", () => {
  const { sim, at, setRole } = begin();
  setRole(1, "ann", "member");
  setRole(1, "ann", "banned", roomNamed("other"));
  sim.runAll([3, 9, 5], (op, done) => at(1).markers.raise(GENERAL, "ann", op, done));
  expect(at(1).logEvents.progress).toBe(1);
  sim.run((done) => at(2).markers.raise(GENERAL, "ann", 4, done));
  sim.run((done) => at(3).fresh(done));
  expect(at(3).roomsOf("ann")).toMatchObject([{ room: "general", role: "member", readOp: 9 }]);
  expect(at(3).markers.ofRoom(GENERAL)).toMatchObject([{ user: "ann", op: 9 }]);
});

test("pages of members leave out the removed, and a room has one list by name or by id", () => {
  const { at, setRole } = begin();
  for (const user of ["a", "b", "c", "d", "\uFEFFa"]) setRole(1, user, "member");
  for (const user of ["a", "b"]) setRole(1, user, undefined, roomNamed(GENERAL.key));
  const page = (after) =>
    at(2)
      .members.ofRoom(GENERAL, { after, limit: 2 })
      .map(({ user }) => user);
  expect([page(undefined), page("d")]).toEqual([["c", "d"], ["\uFEFFa"]]);
  setRole(1, "a", "owner", roomNamed(GENERAL.key));
  expect(at(2).members.ofUser("a")).toMatchObject([{ room: "general", role: "owner" }]);
});

test("bad, oversized and refused changes say why, and store nothing", () => {
  const { sim, at } = begin();
  const put = (value) =>
    sim.outcome((done) => at(1).records.put(ROOM_PROFILE, [GENERAL.key, ""], value, done));
  expect(put({ room: "general", name: 5 })).toMatchObject({
    code: "invalid",
    message: expect.stringContaining("name:"),
  });
  expect(put({ room: "general", metadata: { text: "x".repeat(2048) } }).code).toBe("too_large");
  const refusal = new ChatError("forbidden", "no");
  expect(
    sim.outcome((done) => at(1).members.set(GENERAL, "ann", "owner", done, () => refusal)),
  ).toBe(refusal);
  expect(at(1).logEvents.main).toBe(0);
});

test("one claimant wins a name, for good, and can ask again", () => {
  const { sim, at } = begin();
  const claims = sim.runAll(sim.ids, (id, done) => at(id).claim("invite/1", done));
  expect(claims.toSorted()).toEqual([false, false, true]);

  const claim = (claimant) => sim.run((done) => at(1).claim("invite/2", done, claimant));
  expect(claim("host-a")).toBe(true);
  sim.kill(1, 2, 3).start(1, 2, 3).untilTrusted(1);
  expect([claim("host-b"), claim("host-a")]).toEqual([false, true]);
});

test("a node that restarts with no majority loads its own copy, and does not trust it", () => {
  const { sim, at, setRole } = begin();
  setRole(1, "ann", "banned");
  sim.run((done) => sim.node(1).control.write(checkpointOrder(), done));
  sim.until(() => sim.node(1).control.local.archive.checkpoint.op > 0);

  sim.kill(1, 2, 3).start(1);
  expect(at(1).isLoaded).toBe(false);
  sim.until(() => at(1).isLoaded);
  expect([at(1).members.roleOf(GENERAL, "ann"), at(1).isTrusted]).toEqual(["banned", false]);
});
