import { heapStats } from "bun:jsc";
import { expect, test } from "bun:test";
import { writeU32 } from "../../net/bytes.ts";
import { RoomVersions } from "./room-versions.ts";

const ROOM_COUNT = 20_000;

function versionOf(room, head) {
  const id = new Uint8Array(16);
  writeU32(id, 0, room);
  const attributes = new Uint8Array(room % 3 === 0 ? 16 : 0).fill(head);
  return { id, head, first: room + 1, attributes, headHash: new Uint8Array(32).fill(room + head) };
}

/** So many rooms that some share a chain. */
function crowd(periods) {
  const versions = new RoomVersions(1);
  for (const period of periods) {
    for (let room = 0; room < ROOM_COUNT; room++) versions.add(period, versionOf(room, period));
  }
  return versions;
}

function objectCount() {
  Bun.gc(true);
  return heapStats().objectCount;
}

test("a version costs no object", () => {
  const before = objectCount();
  const versions = crowd([1, 2, 3, 4, 5]);
  expect(objectCount() - before).toBeLessThan(versions.count / 20);
});

test("rooms keep their own versions, through drops and a move to fewer rows", () => {
  const versions = crowd([1, 2, 2, 3]);
  expect([versions.count, versions.shrunk() === versions]).toEqual([3 * ROOM_COUNT, true]);
  for (let room = 0; room < ROOM_COUNT; room++) {
    const { id } = versionOf(room, 0);
    if (room % 100 === 0) versions.drop(id, 3, 1);
    else versions.drop(id, 4);
  }
  const shrunk = versions.shrunk();
  expect([shrunk === versions, [...shrunk.roomsBefore(3)].length]).toEqual([false, 200]);
  for (let room = 0; room < ROOM_COUNT; room += 50) {
    const { id } = versionOf(room, 0);
    const kept = [1, 3].map((head) => (room % 100 === 0 ? versionOf(room, head) : undefined));
    expect([shrunk.oldest(id), shrunk.oldest(id, 2)]).toEqual(kept);
  }
});
