import { expect, test } from "bun:test";
import { NO_BYTES, toUtf8 } from "../../net/bytes.ts";
import { hashMessage } from "../../net/chain.ts";
import { DecodeError } from "../../net/errors.ts";
import { golden } from "../../tests/golden.ts";
import { GENERAL, GroupFixture } from "../../tests/group-fixture.ts";
import { digestOf } from "./digest.ts";
import { adoptOrder, handoverOrder, packEvents } from "./handover-writes.ts";
import { holdingRoomId } from "./holding.ts";
import { checkItems } from "./items.ts";

const { vshard } = GENERAL;

/** A source with four events, and a group that has handed the vShard on and is getting it back. */
function setUp() {
  const [source, target] = [new GroupFixture(), new GroupFixture()];
  for (const body of "abcd") source.send(body);
  const { store } = source.machine;
  const events = store.loggedEvents(store.facts(GENERAL.id), 1, 4);
  const proof = { timestampUs: 0, digest: digestOf(store, vshard) };
  const step = (state, epoch, attempt = 0) =>
    handoverOrder(vshard, { state, epoch, peer: 2, attempt }, proof);
  const adopt = (afterOp, untilOp, changes = {}) =>
    adoptOrder(GENERAL.id, GENERAL.nameBytes, {
      ...{ epoch: 2, attempt: 1, first: 1, attributes: NO_BYTES, erasures: [], afterOp },
      afterHash: afterOp > 0 ? hashMessage(events[afterOp - 1].message) : new Uint8Array(32),
      events: packEvents(events.slice(afterOp, untilOp)),
      ...changes,
    });
  const said = (write) => target.writeAll([write])[0].message ?? "done";
  for (const write of [step("fenced", 1), step("receiving", 2, 1)]) target.write(write);
  return { source, target, events, step, adopt, said };
}

test("adoptions may repeat and overlap", () => {
  const { source, target, step, adopt } = setUp();
  for (const write of [adopt(0, 2), adopt(0, 2), adopt(1, 4), adopt(0, 1)]) target.write(write);
  target.write(step("owned", 2, 1));
  expect(target.page()).toEqual(source.page());
  expect(
    target
      .restart()
      .until(() => target.machine.appliedOp > 0)
      .page(),
  ).toEqual(source.page());
});

test("a gap, a broken chain and an incomplete copy are refused", () => {
  const { events, step, adopt, said } = setUp();
  const forged = { ...events[1], message: events[1].message.with(88, 0x21) };
  expect(said(adopt(1, 2))).toMatch("lacks the events before");
  expect(said(adopt(0, 1, { erasures: [2] }))).toMatch("lacks the events before");
  expect(said(adopt(0, 3, { events: packEvents([events[0], forged, events[2]]) }))).toMatch(
    "hash chain",
  );
  expect(said(adopt(0, 2))).toBe("done");
  expect(said(adopt(1, 2, { events: packEvents([forged]) }))).toMatch("hash chain");
  expect(said(step("owned", 2, 1))).toMatch("rooms differ");
});

test("an overtaken attempt can't add, activate or drop, nor come back after a drop", () => {
  const { step, adopt, said } = setUp();
  expect([adopt(0, 4), step("receiving", 2, 2)].map(said)).toEqual(["done", "done"]);
  for (const late of [
    adopt(0, 4),
    step("owned", 2, 1),
    step("none", 2, 1),
    step("receiving", 2, 1),
  ]) {
    expect(said(late)).toMatch("overtaken");
  }
  expect(said(step("none", 2, 2))).toBe("done");
  expect(said(step("receiving", 2, 2))).toMatch("overtaken");
});

test("an owner can't be made to drop or receive, and a fence is never taken back", () => {
  const { target, step, adopt, said } = setUp();
  for (const write of [adopt(0, 4), step("owned", 2, 1)]) target.write(write);
  for (const wrong of [step("none", 2, 1), step("receiving", 3, 9), step("fenced", 1)]) {
    expect(said(wrong)).toMatch("overtaken");
  }
  target.write(step("fenced", 3));
  expect([step("owned", 3), step("receiving", 3, 9)].map(said).join()).toMatch(
    /overtaken.*overtaken/,
  );
  expect(said(target.draft("late"))).toMatch("moving to another group");
});

test("a dropped vShard's rooms and keys are gone from newer files, and may come back", () => {
  const { source, target, step, adopt } = setUp();
  target.write(adopt(0, 4));
  target.checkpoint().write(step("none", 2, 1));
  for (const _ of ["in memory", "in a snapshot"]) {
    expect(target.page().head).toBe(0);
    target.checkpoint();
  }
  const { history } = target.group.local.archive;
  expect([history.files.length, history.findByKey(source.page().events[0].message, 0)]).toEqual([
    3,
    undefined,
  ]);
  for (const write of [step("receiving", 2, 2), adopt(0, 4, { attempt: 2 })]) target.write(write);
  target.checkpoint().until(() => history.files.length === 1);
  expect(target.page()).toEqual(source.page());
});

test("an adoption that is cut anywhere is refused", () => {
  const { item } = setUp().adopt(0, 1, { erasures: [1] });
  const payloadBytes = item.length - 12 - GENERAL.nameBytes.length;
  const sound = [];
  for (let sizeBytes = 0; sizeBytes <= payloadBytes; sizeBytes++) {
    const cut = item.slice(0, 12 + sizeBytes);
    cut.set([0, sizeBytes & 255, sizeBytes >> 8], 1);
    try {
      checkItems(cut, "request");
      sound.push(sizeBytes);
    } catch (error) {
      expect(error).toBeInstanceOf(DecodeError);
    }
  }
  // With no event, and with the whole of it.
  expect(sound).toEqual([16 + 63 + 6, payloadBytes]);
});

test("golden bytes: adopt and handover", () => {
  const roomId = new Uint8Array(16).fill(0xaa);
  const place = { epoch: 1, attempt: 2, afterOp: 3, afterHash: Uint8Array.of(4), first: 5 };
  const rest = { attributes: NO_BYTES, erasures: [6], events: NO_BYTES };
  expect(adoptOrder(roomId, toUtf8("n"), { ...place, ...rest }).item).toEqual(
    golden(98, {
      0: "0b0155",
      12: "aa".repeat(16),
      28: "01",
      32: "02",
      40: "03",
      48: "04",
      80: "05",
      89: "01",
      91: "06",
      97: "6e",
    }),
  );
  const holding = { state: "fenced", epoch: 1, peer: 2, attempt: 4 };
  expect(handoverOrder(7, holding, { timestampUs: 5, digest: Uint8Array.of(6) }).item).toEqual(
    golden(85, {
      0: "0c0049",
      12: holdingRoomId(7).toHex(),
      28: "0301",
      33: "02",
      37: "04",
      45: "05",
      53: "06",
    }),
  );
  expect(holdingRoomId(7).toHex()).toBe("007469676572f7d8e02925cf567b2a39");
});
