import { expect, test } from "bun:test";
import { DecodeError } from "../../net/errors.ts";
import { encodeAll } from "../../net/layout.ts";
import { EntryId, ROOT_ID } from "../../storage/entry.ts";
import { hex } from "../../tests/golden.ts";
import { entryAfter } from "../../tests/journal-fixture.ts";
import * as exported from "./messages.ts";

const messages = { ...exported };
const { decodeEntries, decodeHead, encodeEntries, Entries, Reply } = messages;

const [op, OP] = [0x0102030405, "0504030201000000"];
const [commit, COMMIT] = [0x0102030403, "0304030201000000"];
const [nonce, NONCE] = [0x11121314151617, "1716151413121100"];
const [head, HEAD] = [{ op, view: 6, checksum: 0xa1a2a3a4 }, `${OP} 06000000 a4a3a2a1`];
const [ticket, TICKET] = [{ boot: 0xb1b2b3b4, stream: 2, number: 3 }, "b4b3b2b1 02000000 03000000"];
const [probe, PROBE] = [{ probe: 9, sentAtMs: 0x0201 }, "0900000000000000 0102000000000000"];

const GOLDEN = {
  PrepareOk: [{ op, checksum: 0xa1a2a3a4 }, `${OP} a4a3a2a1 00000000`],
  Commit: [{ commit }, COMMIT],
  StartViewChange: [{ newView: 7 }, "07000000 00000000"],
  DoViewChange: [
    { newView: 7, lastNormalView: 6, op, commit },
    `07000000 06000000 ${OP} ${COMMIT}`,
  ],
  StartView: [{ newView: 7, op, commit }, `07000000 00000000 ${OP} ${COMMIT}`],
  Ping: [{ ...probe, roundTripMs: 4, head }, `${PROBE} 04000000 ${HEAD}`],
  Pong: [{ ...probe, isFull: true }, `${PROBE} 01`],
  Ticket: [ticket, TICKET],
  Reply: [{ ticket, status: "diskFull" }, `${TICKET} 01`],
  Recovery: [{ nonce }, NONCE],
  RecoveryResponse: [
    { nonce, lastNormalView: 6, head, doubt: "amnesia", hasLed: true },
    `${NONCE} 06000000 ${HEAD} 02 01`,
  ],
  RequestEntries: [{ newest: head, afterOp: commit }, `${HEAD} ${COMMIT}`],
  Entries: [{ newest: head, status: "released" }, `${HEAD} 03`],
  RequestReadIndex: [{ nonce, isWitness: true }, `${NONCE} 01`],
  ReadIndex: [{ nonce, commit }, `${NONCE} ${COMMIT}`],
};

test.each(Object.keys(GOLDEN))("golden bytes: %s", (name) => {
  const [value, text] = GOLDEN[name];
  expect(messages[name].encode(value)).toEqual(hex(text));
  expect(messages[name].decode(hex(text))).toEqual(value);
  expect(() => messages[name].decode(hex(text).subarray(0, -1))).toThrow(DecodeError);
});

test("every body has golden bytes", () => {
  const layouts = Object.keys(messages).filter((name) => messages[name].sizeBytes);
  expect(Object.keys(GOLDEN).sort()).toEqual(layouts.sort());
});

test("statuses keep their numbers, and an unknown one is refused", () => {
  const statusOf = (code) => Entries.decode(hex(`${HEAD} ${code}`)).status;
  expect(["00", "01", "02"].map(statusOf)).toEqual(["held", "absent", "unknown"]);
  expect(() => statusOf("04")).toThrow(DecodeError);
  expect(Reply.decode(hex(`${TICKET} 00`)).status).toBe("done");
});

test("a suffix is 1 to 100 whole ids, and ends at the op that it comes with", () => {
  const suffix = (count) => encodeAll(EntryId, new Array(count).fill(head));
  expect(decodeHead(hex(`${"00".repeat(16)} ${HEAD}`), op)).toEqual(head);
  expect(decodeHead(suffix(100), op)).toEqual(head);
  for (const bad of [suffix(0), suffix(101), suffix(2).subarray(1)]) {
    expect(() => decodeHead(bad, op)).toThrow(DecodeError);
  }
  expect(() => decodeHead(suffix(1), op + 1)).toThrow("does not end at op");
});

test("golden bytes: a list of entries, each after its size", () => {
  const older = entryAfter(ROOT_ID, "a");
  const newer = entryAfter(older.id, "bc");
  const bytes = encodeEntries([newer, older]);
  expect(bytes).toEqual(hex(`2a000000 ${newer.bytes.toHex()} 29000000 ${older.bytes.toHex()}`));
  expect(decodeEntries(bytes)).toEqual([newer, older]);
  for (let length = 1; length < bytes.length; length++) {
    if (length !== 46) expect(() => decodeEntries(bytes.subarray(0, length))).toThrow(DecodeError);
  }
});
