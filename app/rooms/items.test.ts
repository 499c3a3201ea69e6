import { expect, test } from "bun:test";
import { concatBytes } from "../../net/bytes.ts";
import { DecodeError } from "../../net/errors.ts";
import { Flag } from "../../net/message.ts";
import { GOLDEN_MESSAGE, GOLDEN_MESSAGE_HEAD, golden, hex } from "../../tests/golden.ts";
import { collectUploadOrder, finishUploadOrder } from "./blob-writes.ts";
import { checkItems, itemEnd } from "./items.ts";
import { Ledger, readLedger } from "./ledger.ts";
import { checkPadding } from "./padding.ts";
import {
  checkpointOrder,
  clusterRetentionOrder,
  codecFor,
  eraseOrder,
  roomRetentionOrder,
  trimOrder,
} from "./writes.ts";

const roomWriteCodec = codecFor(new Uint32Array(1024));
const ROOM = { id: GOLDEN_MESSAGE.roomId, name: "r", key: "key", nameBytes: hex("72") };
const ID = "11".repeat(16);
const NO_ID = "00".repeat(16);
const POLICY = { maxAgeSeconds: 60, maxCount: 258 };
const EDIT = {
  ...GOLDEN_MESSAGE,
  room: ROOM,
  author: { id: GOLDEN_MESSAGE.authorId, nameBytes: hex("626f62") },
};

function encode(write) {
  const target = Buffer.alloc(roomWriteCodec.maxBytes(write));
  return new Uint8Array(target.subarray(0, roomWriteCodec.encode(write, target, 0)));
}

test("an event in a request is a header, the message, the room's name and its padding", () => {
  const head = Object.entries(GOLDEN_MESSAGE_HEAD).map(([at, text]) => [Number(at) + 12, text]);
  expect(encode({ ...EDIT, isModerator: true })).toEqual(
    golden(139 + 191, {
      0: "01 01 7e00 0100000000000000",
      ...Object.fromEntries(head),
      134: "03 626f62 72",
      139: "08 00 b300",
    }),
  );
});

test("a plain message has no padding", () => {
  expect(encode({ ...EDIT, flags: 0, parentId: undefined })).toHaveLength(139);
});

test.each([
  ["trim", trimOrder(ROOM, 5), `03 00 1000 0500000000000000 ${ID}`],
  ["erase", eraseOrder(ROOM, 5), `04 00 1800 0500000000000000 ${ID} 0000000000000000`],
  [
    "room retention",
    roomRetentionOrder(ROOM, POLICY),
    `05 00 2000 0000000000000000 ${ID} 3c00000000000000 0201000000000000`,
  ],
  ["no room retention", roomRetentionOrder(ROOM, undefined), `05 00 1000 0000000000000000 ${ID}`],
  [
    "cluster retention",
    clusterRetentionOrder(POLICY),
    `06 00 2000 0000000000000000 ${NO_ID} 3c00000000000000 0201000000000000`,
  ],
  ["checkpoint", checkpointOrder(), `07 00 1000 0000000000000000 ${NO_ID}`],
  [
    "finish",
    finishUploadOrder(ROOM, {
      roomId: hex("22".repeat(16)),
      blobId: hex("33".repeat(32)),
      sizeBytes: 258,
      authorId: 7n,
    }),
    `09 00 5000 0000000000000000 ${ID} ${"22".repeat(16)} ${"33".repeat(32)} 0201000000000000 0700000000000000`,
  ],
  ["collect", collectUploadOrder(ROOM.id, true), `0a 00 1000 0100000000000000 ${ID}`],
])("golden bytes: %s", (_name, { item }, expected) => {
  expect(item.subarray(0, itemEnd(item, 0))).toEqual(hex(expected));
  checkItems(item, "request");
  checkPadding(item);
});

test("golden bytes: the ledger", () => {
  const ledger = { ...readLedger(hex("")), seed: 1, retention: POLICY, purgedOp: 9 };
  expect(Ledger.encode(ledger)).toEqual(golden(69, { 0: "01", 12: "3c", 20: "0201", 61: "09" }));
});

test("a request that is cut anywhere is refused", () => {
  const request = encode(EDIT);
  for (let end = 1; end < request.length; end++) {
    expect(() => {
      checkItems(request.subarray(0, end), "request");
      checkPadding(request.subarray(0, end));
    }).toThrow(DecodeError);
  }
});

test.each([
  ["padding", encode(EDIT)],
  ["a chosen id", encode({ ...EDIT, flags: 0, parentId: undefined, isIdChosen: true })],
  ["an order about an upload", collectUploadOrder(ROOM.id, false).item.subarray(0, 28)],
  ["an item after a checkpoint", concatBytes([checkpointOrder().item, trimOrder(ROOM, 1).item])],
])("%s may be in a request, but not in an entry", (_name, bytes) => {
  checkItems(bytes, "request");
  expect(() => checkItems(bytes, "entry")).toThrow("has no place in this entry");
});

test("a draft's flags can't make its request malformed", () => {
  expect(encode({ ...EDIT, flags: Flag.edit | Flag.erased })).toEqual(encode(EDIT));
});
