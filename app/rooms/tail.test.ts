import { expect, test } from "bun:test";
import fc from "fast-check";
import { NO_ID } from "../../net/ids.ts";
import { encodeMessage, MessageHead } from "../../net/message.ts";
import { hashId, hashKey } from "../../storage/snapshot/hashing.ts";
import { LiveRoom } from "./live-rooms.ts";
import { Tail } from "./tail.ts";

const room = new LiveRoom(NO_ID, 7, undefined, new Tail());

function messageOf(serial, bodyBytes) {
  const idOf = (number) => new Uint8Array(16).fill(number % 256, 0, 8).fill(number >> 8, 8);
  return encodeMessage({
    roomId: NO_ID,
    id: idOf(serial),
    authorId: 1n,
    author: "1",
    parentId: idOf(serial % 3),
    timestampUs: 0,
    sequence: BigInt(serial),
    flags: 0,
    body: new Uint8Array(bodyBytes).fill(serial),
    prevHash: new Uint8Array(32),
  });
}

const HASHES = {
  key: (message) => hashKey(room.hash, message, 0),
  id: (message) => hashId(room.hash, message, MessageHead.at.id),
  parent: (message) => hashId(room.hash, message, MessageHead.at.parentId),
};

function findAll(tail, lookup, hash) {
  const found = [];
  for (let event = tail.find(lookup, hash); event; event = tail.find(lookup, hash, event)) {
    found.unshift(event);
  }
  return found;
}

const step = fc.record({
  act: fc.constantFrom("push", "push", "pop", "drop", "key", "id", "parent"),
  count: fc.integer({ min: 1, max: 90 }),
  bodyBytes: fc.integer({ min: 0, max: 2048 }),
});

test("the tail is a list, whatever is added, taken back, dropped or looked up in between", () => {
  const holds = fc.property(fc.array(step, { minLength: 20, maxLength: 60 }), (steps) => {
    const tail = new Tail();
    const given = [];
    let kept = [];
    let serial = 0;
    for (const { act, count, bodyBytes } of steps) {
      const some = Math.min(count, kept.length);
      if (act === "push") {
        for (let left = count; left > 0; left--) {
          const message = messageOf(++serial, bodyBytes);
          kept.push({ event: tail.push(room, serial, message, -serial), serial, message });
        }
      } else if (act === "pop") for (const _ of kept.splice(kept.length - some)) tail.pop();
      else if (act === "drop") {
        tail.dropBefore(tail.start + some);
        kept = kept.slice(some);
      } else {
        const hash = HASHES[act](messageOf(Math.max(1, serial - count), 0));
        const isIndexed = ({ serial }) => act !== "parent" || serial % 3 !== 0;
        const matches = kept.filter((one) => isIndexed(one) && HASHES[act](one.message) === hash);
        expect(findAll(tail, act, hash)).toEqual(matches.map(({ event }) => event));
      }
      if (kept[0]) given.push([tail.message(kept[0].event), kept[0].message]);
    }
    for (const { event, serial, message } of kept) {
      const found = [tail.room(event), tail.roomOp(event), tail.loggedAtMs(event)];
      expect([...found, tail.message(event)]).toEqual([room, serial, -serial, message]);
    }
    // A reader may keep a message for longer than the tail keeps its page.
    for (const [copy, original] of given) expect(copy).toEqual(original);
  });
  fc.assert(holds, { numRuns: 60 });
});
