// Anti-entropy's messages and records, and the pieces that feed a mirror.
import { blake3 } from "@noble/hashes/blake3.js";
import { inspect } from "../../../app/mirror/inspection.ts";
import { PieceCutter } from "../../../app/mirror/pieces.ts";
import { packetsOf } from "../../../app/sync/framing.ts";
import { decodeMessage, encodeMessage } from "../../../app/sync/protocol.ts";
import { decodeRoomRecord, encodeRoomRecord, recordId } from "../../../app/sync/room-records.ts";
import { DecodeError } from "../../../net/errors.ts";
import { KIND_FLAGS } from "../../../net/message.ts";
import { GENERAL, GroupFixture } from "../../group-fixture.ts";
import { SyncFixture } from "../../sync-fixture.ts";
import type { Target } from "../target.ts";

const ID = blake3(Uint8Array.of(1));
const LEVEL = new Uint8Array(8192);
const OPENING = { type: "RootExchange", domain: "Identity", root: ID, msg_count: 3, op: 9 };
const REQUESTS = [
  { type: "Level1Exchange", hashes: LEVEL, digests: LEVEL },
  { type: "LeafExchange", l1_indices: [3], hashes: LEVEL },
  { type: "BucketIds", buckets: [[7, ID]], vshards: [1, 1023], range: [5, 300] },
  { type: "FetchAndPush", fetch: new Uint8Array(0), push: [[ID, Uint8Array.of(1)]] },
];
const OTHERS = [
  OPENING,
  { type: "RootResult", root: ID, msg_count: 70_000, in_sync: false },
  { type: "DifferingL1", indices: [0, 255], hashes: ID, vshards: [5] },
  { type: "DifferingLeaves", buckets: [0, 65_535] },
  { type: "BucketDiff", a_missing: ID, b_missing: ID, until: 300 },
  { type: "Messages", messages: [[ID, ID]], has_more: true },
  { type: "Done", differences: 2 },
  { type: "Error", cause: "why", is_busy: false },
];

function repairLength(bytes: Uint8Array): void {
  if (bytes.length >= 4)
    new DataView(bytes.buffer, bytes.byteOffset).setUint32(0, bytes.length - 4);
}

/** A room with a reply and a delete, and so with notes and an erasure. */
function conversation(): GroupFixture {
  const sim = new GroupFixture();
  const { id: parentId } = sim.send("first");
  sim.send("reply", { parentId });
  sim.send("", { parentId, flags: KIND_FLAGS.delete });
  return sim;
}

const source = conversation();
const empty = new GroupFixture().machine.store;
const pair = new SyncFixture();
let exchangeId = 0;

export const TARGETS: Target[] = [
  {
    name: "sync message",
    samples: () => [...REQUESTS, ...OTHERS].map(encodeMessage),
    decode: decodeMessage,
    repair: repairLength,
    errors: [DecodeError],
  },
  {
    name: "sync responder",
    samples: () => REQUESTS.map(encodeMessage),
    decode(body) {
      const [opening] = packetsOf(OPENING, { group: 0, op: ++exchangeId, view: 0 });
      pair.sent = [];
      pair.intercept = () => undefined;
      pair.nodes[0].onFrame({ ...opening, sender: 1 });
      pair.tick(1).nodes[0].onFrame({ ...opening, view: 2, body, sender: 1 });
      const answer = pair.tick(1).sent[1]?.packet.body;
      return answer !== undefined && decodeMessage(answer).type !== "Error";
    },
    repair: repairLength,
    errors: [],
    allocationMaxBytes: 256 * 1024,
  },
  {
    name: "room record",
    samples: () =>
      ["head", "bounds"].map((kind) =>
        encodeRoomRecord(kind, source.machine.store.stateOf(GENERAL.id)),
      ),
    decode(bytes) {
      const record = decodeRoomRecord(bytes);
      return recordId(record.kind, record);
    },
    errors: [DecodeError],
  },
  {
    name: "mirror piece",
    samples() {
      const cutter = new PieceCutter(source.group, source.machine.store, 65_536);
      cutter.add({ roomId: GENERAL.id, head: 0, notesHead: 0 });
      return cutter.pieces;
    },
    decode: (piece) => inspect(piece, (id) => empty.stateOf(id)),
    errors: [DecodeError],
    allocationMaxBytes: 16 * 1024,
  },
];
