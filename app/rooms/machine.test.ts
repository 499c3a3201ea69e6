import { describe, expect, test } from "bun:test";
import { NO_BYTES } from "../../net/bytes.ts";
import { hashMessage } from "../../net/chain.ts";
import { isHiddenRoom, roomNamed } from "../../net/ids.ts";
import { decodeMessage } from "../../net/message.ts";
import { DamageError } from "../../storage/disk.ts";
import { ROOT_ID, sealEntry } from "../../storage/entry.ts";
import { FileSet } from "../../storage/snapshot/file-set.ts";
import { GENERAL } from "../../tests/group-fixture.ts";
import { RoomActions, wordFor } from "../../tests/room-actions.ts";
import { HOLD_MS } from "../vsr/outbox.ts";
import { RoomMachine } from "./machine.ts";
import { messagesQuery, unreadQuery } from "./message-queries.ts";
import { pageQuery, roomsQuery } from "./queries.ts";
import {
  checkpointOrder,
  clusterRetentionOrder,
  codecFor,
  eraseOrder,
  roomRetentionOrder,
} from "./writes.ts";

const roomWriteCodec = codecFor(new Uint32Array(1024));
const OTHER = roomNamed("other");

function expectChained(events) {
  let hash = new Uint8Array(32);
  for (const [index, { roomOp, message }] of events.entries()) {
    expect([roomOp, decodeMessage(message).prevHash.toHex()]).toEqual([index + 1, hash.toHex()]);
    hash = hashMessage(message);
  }
}

/** A machine with no replica, so that a test says when each entry commits. */
function bareMachine() {
  const archive = {
    history: new FileSet([]),
    checkpoint: ROOT_ID,
    state: NO_BYTES,
    added: [],
    add: (checkpoint) => archive.added.push(checkpoint),
    planStartOf: () => undefined,
  };
  const limits = { snapshotOps: 1000, snapshotBytes: 1e9, eraseWithinMs: 1000 };
  const machine = new RoomMachine({
    ...limits,
    archive,
    seed: 1,
    isFounder: () => true,
    onEvents() {},
  });
  let head = ROOT_ID;
  return {
    archive,
    machine,
    prepare(...writes) {
      const bytes = Buffer.alloc(writes.reduce((sum, w) => sum + roomWriteCodec.maxBytes(w), 0));
      const end = writes.reduce((at, write) => roomWriteCodec.encode(write, bytes, at), 0);
      const batch = machine.prepare([bytes.subarray(0, end)], head.op + 1, 1e15);
      if (!batch) return undefined;
      const entry = sealEntry(batch.bytes, { parent: head, commit: 0, timestampUs: 1e15, view: 1 });
      head = entry.id;
      const pending = writes.map((write) => ({ write, wasResent: false }));
      return { entry, words: roomWriteCodec.decode(pending, batch.results[0]).map(wordFor) };
    },
    abandonAfter({ entry }) {
      machine.abandon();
      head = entry.id;
    },
    seen: () => ({
      page: pageQuery.run(machine, { roomId: GENERAL.id, after: 0, limit: 100 }),
      view: messagesQuery.run(machine, { roomId: GENERAL.id, limit: 100, user: "alice" }),
      unread: unreadQuery.run(machine, { rooms: [{ roomId: GENERAL.id, readOp: 0 }] }),
    }),
  };
}

test("each room is one hash chain, through checkpoints and restarts", () => {
  const chat = new RoomActions({ storage: { snapshotOps: 7, archive: { fanIn: 2 } } });
  for (let index = 0; index < 90; index++) {
    chat.send(`m${index}`, { room: index % 3 ? GENERAL : OTHER });
    if (index % 40 === 39) chat.restart();
  }
  chat.until(() => chat.notes.some(({ name }) => name === "snapshot_merged"));
  expect([chat.page().events.length, chat.page(OTHER).events.length]).toEqual([60, 30]);
  expectChained(chat.page().events);
  expectChained(chat.page(OTHER).events);
  const names = chat.read(roomsQuery, { limit: 10 }).map(({ name }) => name);
  expect(names.sort()).toEqual(["general", "other"]);
});

test("time in a room never goes back with the clock", () => {
  const chat = new RoomActions();
  const { timestampUs } = chat.send("first");
  chat.nowUs -= 60e6;
  expect(chat.send("second").timestampUs).toBe(timestampUs);
});

describe.each(["in memory", "in a snapshot"])("a key %s", (place) => {
  function sent() {
    const chat = new RoomActions();
    const draft = chat.draft("hello");
    const receipt = chat.write(draft);
    if (place === "in a snapshot") chat.checkpoint().restart();
    return { chat, draft, receipt };
  }

  test("gives the first result again", () => {
    const { chat, draft, receipt } = sent();
    const again = chat.send("hello", { sequence: draft.sequence });
    expect(again).toEqual({ ...receipt, isRepeat: true });
    expect(chat.page().head).toBe(1);
  });

  test("conflicts with other content, for its author in its room only", () => {
    const { chat, draft } = sent();
    const { sequence } = draft;
    expect(chat.attempt(chat.draft("bye", { sequence }))).toBe("key_conflict");
    expect(chat.attempt(chat.draft("bye", { sequence, author: "bob" }))).toBe("stored");
    expect(chat.attempt(chat.draft("bye", { sequence, room: OTHER }))).toBe("stored");
  });

  test("keeps its event's id from being chosen again", () => {
    const { chat, draft } = sent();
    expect(chat.attempt(chat.draft("x", { id: draft.id, isIdChosen: true }))).toBe("key_conflict");
  });
});

describe("staging", () => {
  const drafts = new RoomActions();
  const hello = drafts.draft("hello");
  const busy = [
    drafts.about(hello, "message", "reply"),
    drafts.about(hello, "react", "👍"),
    drafts.about(hello, "edit", "hullo"),
    drafts.about(hello, "delete"),
  ];

  function committedHello() {
    const bare = bareMachine();
    const first = bare.prepare(hello);
    bare.machine.apply(first.entry);
    return { ...bare, first };
  }

  test("decisions see what is staged, and readers don't", () => {
    const { prepare, seen } = committedHello();
    const before = seen();
    expect(prepare(...busy).words).toEqual(["stored", "stored", "stored", "stored"]);
    expect(prepare(busy[0], drafts.about(hello, "edit", "late")).words).toEqual([
      "repeat",
      "not_found",
    ]);
    expect(seen()).toEqual(before);
  });

  test("what is abandoned leaves no trace", () => {
    const { machine, prepare, abandonAfter, first } = committedHello();
    prepare(busy[0], busy[1]);
    prepare(busy[2], busy[3]);
    abandonAfter(first);
    const again = prepare(...busy);
    expect(again.entry.bytes).toEqual(committedHello().prepare(...busy).entry.bytes);
    expect(machine.apply(again.entry)).toBe(true);
  });

  test("a backup reaches the primary's state from the entries alone", () => {
    const primary = committedHello();
    const backup = bareMachine();
    backup.machine.apply(primary.first.entry);
    for (const { entry } of busy.map((draft) => primary.prepare(draft))) {
      for (const { machine } of [primary, backup]) machine.apply(entry);
      expect(backup.seen()).toEqual(primary.seen());
    }
    expect(backup.seen().page.head).toBe(5);
  });

  test("a decision that meets damaged history stages nothing", () => {
    const { archive, prepare } = committedHello();
    const { history } = archive;
    const elsewhere = drafts.draft("x", { room: OTHER });
    archive.history = Object.create(history, {
      room: {
        value(bytes, at) {
          if (bytes[at] !== OTHER.id[0]) return history.room(bytes, at);
          throw new DamageError({ path: "snapshot", offset: 0, cause: "a bad block" });
        },
      },
    });
    expect(prepare(...busy, elsewhere)).toBeUndefined();
    archive.history = history;
    const expected = committedHello().prepare(...busy, elsewhere);
    expect(prepare(...busy, elsewhere).entry.bytes).toEqual(expected.entry.bytes);
  });

  test("a checkpoint's file falls due as the next one grows, and all at once when that is waiting", () => {
    const { machine, archive, prepare } = committedHello();
    machine.apply(prepare(checkpointOrder()).entry);
    const [{ dueBytes }] = archive.added;
    expect(dueBytes()).toBe(0);
    const { entry } = prepare(drafts.draft("more"));
    machine.apply(entry);
    expect(dueBytes() / (entry.bytes.length + 512)).toBeWithin(8, 9);
    machine.apply(prepare(checkpointOrder()).entry);
    expect(dueBytes()).toBe(Number.POSITIVE_INFINITY);
  });

  test("with two checkpoints waiting for the disk, nothing more is taken on", () => {
    const { machine, archive, prepare } = committedHello();
    for (const draft of busy.slice(0, 2)) machine.apply(prepare(draft, checkpointOrder()).entry);
    expect(prepare(busy[2])).toBeUndefined();
    expect(archive.added).toHaveLength(1);
    const change = [...archive.added[0].rooms].find(({ state }) => !isHiddenRoom(state.id));
    expect([change.count, change.state.head]).toEqual([2, 2]);
  });
});

test("a damaged snapshot gives no answer rather than a wrong one", () => {
  const chat = new RoomActions();
  chat.writeAll(Array.from({ length: 200 }, (_, index) => chat.draft(`${index} `.repeat(300))));
  chat.checkpoint().restart();
  const name = chat.disk.list().find((file) => file.startsWith("snapshot"));
  const { content } = chat.disk.files.get(name);
  content[content.length >> 1] ^= 1;
  const args = { roomId: GENERAL.id, after: 0, limit: 1000 };
  expect(() => pageQuery.run(chat.machine, args)).toThrow(DamageError);
});

test("rooms that have gone quiet leave memory", () => {
  const chat = new RoomActions();
  chat.send("hello");
  for (let count = 0; count < 7; count++) chat.checkpoint();
  expect(chat.machine.store.live.inVshard(GENERAL.vshard)).toEqual([]);
  expect(chat.send("again").roomOp).toBe(2);
  expectChained(chat.page().events);
});

test("rooms leave memory as fast as a flood of new ones comes", () => {
  const chat = new RoomActions({ storage: { snapshotBytes: 1024 * 1024 } });
  const { live } = chat.machine.store;
  let most = 0;
  for (let sent = 0; sent < 45_000; ) {
    const draft = () => chat.draft("", { room: roomNamed(`room-${sent++}`) });
    chat.writeAll(Array.from({ length: 1500 }, draft));
    most = Math.max(most, live.vshards().flatMap((vshard) => live.inVshard(vshard)).length);
  }
  // A checkpoint comes after at most 3,000 rooms, and each room stays for six of them.
  expect(most).toBeLessThan(22_000);
});

describe("retention", () => {
  test("by count keeps the newest, and a room's own policy wins", () => {
    const chat = new RoomActions();
    chat.write(clusterRetentionOrder({ maxAgeSeconds: 0, maxCount: 2 }));
    chat.write(roomRetentionOrder(OTHER, { maxAgeSeconds: 0, maxCount: 0 }));
    for (const body of "abcd") for (const room of [GENERAL, OTHER]) chat.send(body, { room });
    expect(chat.until(() => chat.page().first > 1).bodies()).toEqual([..."cd"]);
    expect(chat.bodies(OTHER)).toEqual([..."abcd"]);
  });

  test("waits out a resend, even one that follows a snapshot and a failover", () => {
    const chat = new RoomActions();
    chat.write(clusterRetentionOrder({ maxAgeSeconds: 0, maxCount: 2 }));
    const drafts = [..."abcd"].map((body) => chat.draft(body));
    chat.writeAll(drafts);
    chat.advance(HOLD_MS).checkpoint().restart();
    expect(chat.writeAll(drafts).map(wordFor)).toEqual(Array(4).fill("repeat"));
    chat.until(() => chat.page().first === 3);
  });

  test("spares what a policy would have taken, if that is lifted in time", () => {
    const chat = new RoomActions();
    for (const body of "abc") chat.send(body);
    chat.write(clusterRetentionOrder({ maxAgeSeconds: 0, maxCount: 1 }));
    chat.advance(HOLD_MS).write(clusterRetentionOrder({ maxAgeSeconds: 0, maxCount: 0 }));
    expect(chat.advance(4 * HOLD_MS).bodies()).toEqual([..."abc"]);
  });

  test("by age empties the disk, frees the key, and can't be undone", () => {
    const chat = new RoomActions();
    const old = chat.draft("an old secret");
    chat.write(old);
    chat.checkpoint().advance(50_000).send("newer");
    chat.write(clusterRetentionOrder({ maxAgeSeconds: 40, maxCount: 0 }));
    chat.until(() => chat.filesWith("an old secret").length === 0);
    chat.write(clusterRetentionOrder({ maxAgeSeconds: 0, maxCount: 0 }));
    expect(chat.restart().bodies()).toEqual(["newer"]);
    expect(chat.write(old)).toMatchObject({ roomOp: 3, isRepeat: false });
  });

  test("takes the notes on expired messages too", () => {
    const chat = new RoomActions();
    chat.write(clusterRetentionOrder({ maxAgeSeconds: 0, maxCount: 2 }));
    chat.act(chat.send("old"), "react", ":gone:");
    chat.act(chat.send("new"), "react", ":kept:");
    chat.advance(3601_000).until(() => chat.filesWith(":gone:").length === 0);
    expect(chat.view().messages[0].reactions).toEqual([
      { emoji: ":kept:", count: 1, isMine: false },
    ]);
  });
});

describe.each(["in memory", "in a snapshot"])("erasing an event %s", (place) => {
  test("hides its body at once, then takes it off the disk, and the chain holds", () => {
    const chat = new RoomActions();
    for (const body of ["before", "a secret", "after"]) chat.send(body);
    if (place === "in a snapshot") chat.checkpoint();
    chat.writeAll([eraseOrder(GENERAL, 2), checkpointOrder(), eraseOrder(GENERAL, 2)]);
    expect(chat.bodies()).toEqual(["before", null, "after"]);
    expect(chat.filesWith("a secret")).not.toEqual([]);
    chat.until(() => chat.filesWith("a secret").length === 0);
    expect(chat.restart().bodies()).toEqual(["before", null, "after"]);
    expectChained(chat.page().events);
    expect(chat.attempt(eraseOrder(GENERAL, 4))).toBe("not_found");
  });
});
