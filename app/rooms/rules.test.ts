import { expect, test } from "bun:test";
import { hashMessage } from "../../net/chain.ts";
import { authorNamed, hiddenRoom, roomNamed } from "../../net/ids.ts";
import { decodeMessage, Flag } from "../../net/message.ts";
import { GENERAL } from "../../tests/group-fixture.ts";
import { RoomActions, wordFor } from "../../tests/room-actions.ts";
import { EDITS_MAX, EMOJI_MAX, EMOJI_MAX_BYTES } from "./limits.ts";
import { trimOrder } from "./writes.ts";

const BOB = { author: "bob" };
const MODERATOR = { author: "mo", isModerator: true };

test.each([
  ["edit", "x", {}, "stored"],
  ["edit", "x", BOB, "forbidden"],
  ["edit", "x", MODERATOR, "forbidden"],
  ["delete", "", {}, "stored"],
  ["delete", "", BOB, "forbidden"],
  ["delete", "", MODERATOR, "stored"],
  ["delete", "why", {}, "invalid"],
  ["message", "x", BOB, "stored"],
  ["react", "👩‍👩‍👧‍👦", BOB, "stored"],
  ["react", ":+1:", BOB, "stored"],
  ["react", "", BOB, "invalid"],
  ["react", "a b", BOB, "invalid"],
  ["react", "x".repeat(EMOJI_MAX_BYTES + 1), BOB, "invalid"],
  ["react", Uint8Array.of(0xff), BOB, "invalid"],
  ["edit", "x", { parentId: undefined }, "invalid"],
  ["edit", "x", { room: roomNamed("other") }, "not_found"],
  ["edit", "x", { flags: Flag.edit | Flag.delete }, "invalid"],
  ["delete", "", { ...BOB, flags: Flag.delete | (1 << 8) }, "invalid"],
  ["message", "x", { flags: Flag.upload }, "invalid"],
  ["message", "no header", { flags: Flag.rich }, "invalid"],
])("%s %p of alice's message with %j is %s", (kind, body, fields, word) => {
  const chat = new RoomActions();
  expect(chat.attempt(chat.about(chat.send("hello"), kind, body, fields))).toBe(word);
  expect(chat.page().head).toBe(word === "stored" ? 2 : 1);
});

test("the author's text decides, not the author id", () => {
  const chat = new RoomActions();
  const author = { ...authorNamed("bob"), id: authorNamed("alice").id };
  expect(chat.attempt({ ...chat.about(chat.send("hi"), "edit", "x"), author })).toBe("forbidden");
});

test("only a retained message can be a parent or a target", () => {
  const chat = new RoomActions();
  const message = chat.send("hello");
  const edit = chat.act(message, "edit", "hullo");
  chat.write(trimOrder(GENERAL, 2));
  for (const target of [message, edit]) {
    for (const kind of ["message", "edit", "react"]) {
      expect(chat.attempt(chat.about(target, kind, "x"))).toBe("not_found");
    }
  }
});

test("a hidden room's flags are its owner's business", () => {
  const chat = new RoomActions();
  const room = hiddenRoom(Uint8Array.of(1));
  expect(chat.attempt(chat.draft("x", { room, flags: 0xff03 }))).toBe("stored");
});

test("a deleted message takes replies and further deletes, and nothing else", () => {
  const chat = new RoomActions();
  const message = chat.send("hello");
  const deletion = chat.act(message, "delete");
  chat.checkpoint();
  for (const kind of ["edit", "react", "unreact"]) {
    expect(() => chat.act(message, kind, "x")).toThrow("the message has been deleted");
  }
  expect(chat.act(message, "delete")).toEqual({ ...deletion, isRepeat: true, isNoChange: true });
  expect(chat.act(message, "message", "what was it?").roomOp).toBe(3);
});

test("a delete erases the message and its edits, and retries are still repeats", () => {
  const chat = new RoomActions();
  const message = chat.draft("secret 0");
  const edits = [1, 2].map((count) => chat.about(message, "edit", `secret ${count}`));
  chat.writeAll([message, edits[0]]);
  chat.checkpoint().writeAll([chat.about(message, "message", "a reply"), edits[1]]);
  chat.act(message, "delete", "", MODERATOR);
  expect(chat.bodies()).toEqual([null, null, "a reply", null, ""]);
  chat.until(() => chat.filesWith("secret").length === 0).restart();
  expect(chat.writeAll([message, ...edits]).map(wordFor)).toEqual(["repeat", "repeat", "repeat"]);
  expect(chat.writeAll([{ ...message, body: "other" }]).map(wordFor)).toEqual(["key_conflict"]);
  expect(chat.bodies()).toEqual([null, null, "a reply", null, ""]);
});

test("a reaction that changes nothing is not stored", () => {
  const chat = new RoomActions();
  const message = chat.send("hello");
  const kinds = ["unreact", "react", "react", "unreact", "unreact", "react"];
  const receipts = chat.writeAll(kinds.map((kind) => chat.about(message, kind, "👍")));
  expect(receipts.map(({ roomOp, isNoChange }) => (isNoChange ? -roomOp : roomOp))).toEqual([
    -1, 2, -2, 3, -3, 4,
  ]);
});

test("the largest writes stay within twice a small batch, and one more is refused", () => {
  const batchBytes = 8192;
  const chat = new RoomActions({ config: { batchBytes } });
  const messages = Array.from({ length: 5 }, () => chat.draft("m"));
  const emoji = (index) => String(index).padEnd(EMOJI_MAX_BYTES, "x");
  const outcomes = chat.writeAll([
    ...messages,
    ...messages.flatMap((message) => [
      ...Array.from({ length: EDITS_MAX + 1 }, () => chat.about(message, "edit", "e")),
      ...Array.from({ length: EMOJI_MAX + 1 }, (_, at) => chat.about(message, "react", emoji(at))),
      chat.about(message, "react", emoji(0), BOB),
    ]),
    ...messages.map((message) => chat.about(message, "delete")),
  ]);
  expect(outcomes.map(wordFor).filter((word) => word !== "stored")).toEqual(
    Array(10).fill("too_large"),
  );
  expect(chat.bodies()).not.toContain("e");
  const { journal } = chat.group.local;
  for (let op = 1; op <= journal.head.op; op++) {
    expect(journal.read(journal.idAt(op)).bytes.length).toBeLessThan(2 * batchBytes);
  }
});

test("a decision reads as little for a busy message as for a quiet one", () => {
  function readsAfter(count) {
    const chat = new RoomActions();
    const message = chat.send("hello");
    const crowd = () =>
      Array.from({ length: count }, (_, index) =>
        chat.about(message, index % 2 ? "react" : "message", "👍", { author: `u${index}` }),
      );
    chat.writeAll(crowd());
    const { tail } = chat.machine.store;
    const find = tail.find.bind(tail);
    let reads = 0;
    tail.find = (...args) => ++reads && find(...args);
    for (const kind of ["message", "react", "edit"]) chat.act(message, kind, "👍");
    chat.act(message, "delete");
    return reads;
  }
  expect(readsAfter(4000)).toBe(readsAfter(4));
});

test("an import replays a deleted message with its ids and times, and can run again", () => {
  const chat = new RoomActions();
  const imported = (timestampUs) => ({ isIdChosen: true, isModerator: true, timestampUs });
  const message = chat.draft("", { ...imported(1), isErased: true });
  const lines = [
    message,
    chat.about(message, "edit", "", { ...imported(2), isErased: true }),
    chat.about(message, "react", "👍", { ...imported(3), ...BOB }),
    chat.about(message, "delete", "", { ...imported(4), ...BOB }),
  ];
  expect(chat.writeAll(lines)).toEqual(
    lines.map(({ id }, at) => ({ id, roomOp: at + 1, timestampUs: at + 1, isRepeat: false })),
  );
  expect(chat.writeAll(lines).map(wordFor)).toEqual(Array(4).fill("repeat"));
  expect(chat.bodies()).toEqual([null, null, "👍", ""]);
  const [first, second] = chat.page().events;
  expect(decodeMessage(second.message).prevHash).toEqual(hashMessage(first.message));
  expect(chat.attempt(chat.about(message, "edit", "back", imported(5)))).toBe("not_found");
});
