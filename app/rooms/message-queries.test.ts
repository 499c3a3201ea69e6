import { expect, test } from "bun:test";
import { decode, encode } from "cborg";
import { formatUuid, roomNamed } from "../../net/ids.ts";
import { GENERAL } from "../../tests/group-fixture.ts";
import { RoomActions } from "../../tests/room-actions.ts";
import { Random } from "../../tests/sim/random.ts";
import { MESSAGES_MAX, messageQuery, messagesQuery, unreadQuery } from "./message-queries.ts";
import { trimOrder } from "./writes.ts";

function allPages(chat, args) {
  const pages = [chat.view(args)];
  while (pages.at(-1).next !== undefined) {
    pages.push(chat.view({ ...args, before: pages.at(-1).next }));
  }
  return pages;
}

test("the view applies edits, counts replies and reactions, and leaves tombstones", () => {
  const chat = new RoomActions();
  const root = chat.send("helo");
  const edit = chat.advance(10).act(root, "edit", "hello");
  for (const author of ["alice", "bob"]) chat.act(root, "react", "👍", { author });
  chat.act(root, "react", "🎉");
  const [, rude] = ["hi", "rude"].map((text) => chat.act(root, "message", text));
  chat.act(rude, "react", "👎");
  chat.act(rude, "delete");

  const { messages, next } = chat.view({ user: "bob" });
  expect(next).toBeUndefined();
  expect(messages).toMatchObject([
    { text: "", isDeleted: true, reactions: [], parentId: formatUuid(root.id) },
    { text: "hi", isDeleted: false, editedAtUs: undefined },
    {
      text: "hello",
      timestampUs: root.timestampUs,
      editedAtUs: edit.timestampUs,
      replyCount: 1,
      reactions: [
        { emoji: "👍", count: 2, isMine: true },
        { emoji: "🎉", count: 1, isMine: false },
      ],
    },
  ]);
  expect(chat.texts({ isRootsOnly: true })).toEqual(["hello"]);
  const one = ({ id }) => chat.read(messageQuery, { roomId: GENERAL.id, id, user: "bob" });
  expect([one(root), one(edit)]).toEqual([messages[2], null]);
  expect(chat.view({ thread: edit.id })).toBeNull();
});

test.each([1, 2, 3])("views, threads and unread counts match a plain model, seed %d", (seed) => {
  const random = new Random(seed);
  const chat = new RoomActions({ storage: { snapshotOps: 40, archive: { fanIn: 3 } } });
  const sent = [];
  let first = 1;
  for (let step = 1; step <= 400; step++) {
    const author = random.pick(["alice", "bob", "carol"]);
    const target = random.pick(sent.filter(({ roomOp }) => roomOp >= first).slice(-12));
    const kind = random.pick(["root", "message", "message", "edit", "react", "unreact", "delete"]);
    const text = kind === "delete" ? "" : kind.endsWith("react") ? random.pick("xy") : `t${step}`;
    const isRoot = kind === "root" || !target;
    const draft = isRoot
      ? chat.draft(text, { author })
      : chat.about(target, kind, text, { author });
    const [outcome] = chat.writeAll([draft]);
    if (isRoot || kind === "message") {
      sent.push({ ...outcome, author, text, parent: isRoot ? undefined : target, on: new Set() });
    } else if (!target.isDeleted) {
      if (kind === "react") target.on.add(`${text} ${author}`);
      else if (kind === "unreact") target.on.delete(`${text} ${author}`);
      else if (author === target.author) target.text = text;
      if (kind === "delete" && author === target.author) target.isDeleted = true;
    }
    if (step === 250) {
      first = 40;
      chat.write(trimOrder(GENERAL, first));
    }
    if (step === 300) chat.advance(3601_000).restart();
  }

  const kept = sent.filter(({ roomOp }) => roomOp >= first).reverse();
  const shown = allPages(chat, { limit: 7, user: "bob" }).flatMap(({ messages }) => messages);
  expect(shown).toHaveLength(kept.length);
  for (const [index, message] of kept.entries()) {
    const { roomOp, text, isDeleted = false, on } = message;
    const replies = kept.filter(({ parent }) => parent === message);
    const replyCount = replies.filter((reply) => !reply.isDeleted).length;
    expect(shown[index]).toMatchObject({ roomOp, text, isDeleted, replyCount });
    const reactions = [..."xy"].map((emoji) => ({
      emoji,
      count: [...on].filter((line) => line[0] === emoji).length,
      isMine: on.has(`${emoji} bob`),
    }));
    expect(new Set(shown[index].reactions)).toEqual(
      new Set(reactions.filter(({ count }) => count > 0 && !isDeleted)),
    );
    const before = roomOp + random.between(0, 60);
    const pages = allPages(chat, { thread: message.id, limit: 2, before });
    expect(pages.flatMap(({ messages }) => messages.map((reply) => reply.roomOp))).toEqual(
      replies.map((reply) => reply.roomOp).filter((op) => op < before),
    );
  }

  const { head } = chat.page();
  const rooms = Array.from({ length: head + 2 }, (_, readOp) => ({ roomId: GENERAL.id, readOp }));
  expect(chat.read(unreadQuery, { rooms })).toEqual(
    rooms.map(({ readOp }) => ({ head, unread: kept.filter((m) => m.roomOp > readOp).length })),
  );
});

test("arguments and results survive the trip to a peer", () => {
  const chat = new RoomActions();
  const root = chat.send("hello");
  chat.act(chat.act(root, "message", "hi"), "react", "👍");
  const carried = (value) => decode(encode(value), { allowUndefined: true });
  const args = { roomId: GENERAL.id, limit: 5, thread: root.id, before: undefined, user: "alice" };
  const page = messagesQuery.run(chat.machine, messagesQuery.args.parse(carried(args)));
  expect(carried(page)).toEqual(chat.view(args));
  expect(page.messages).toHaveLength(1);
});

test("a room that does not exist is empty", () => {
  const chat = new RoomActions();
  const rooms = [{ roomId: roomNamed("nowhere").id, readOp: 3 }];
  expect(chat.read(unreadQuery, { rooms })).toEqual([{ head: 0, unread: 0 }]);
  expect(chat.view()).toEqual({ messages: [], next: undefined, head: 0 });
});

test.each([
  ["Hello World", "LO wor", true],
  ["Привет, МИР", "мир", true],
  ["Straße", "STRASSE", true],
  ["GROẞ", "groß", true],
  ["ΟΔΟΣΤΡΩΜΑ", "οδος", true],
  ["İstanbul", "istanbul", true],
  ["cafe\u0301", "CAFÉ", true],
  ["ＡＢＣ ﬁne", "abc fine", true],
  ["ｶﾞｲﾄﾞ", "ガイド", true],
  ["東京タワー", "京タ", true],
  ["soft\u00adware", "software", true],
  ["I ❤️ it", "❤ it", true],
  ["cafe\u0301", "cafe", false],
  ["a.c", "a.*", false],
  ["anything", "\u200b", false],
])("searching %p for %p finds it: %p", (text, search, isFound) => {
  const chat = new RoomActions();
  chat.send(text);
  expect(chat.texts({ search })).toEqual(isFound ? [text] : []);
});

test("search sees current text only", () => {
  const chat = new RoomActions();
  chat.act(chat.send("tiger one"), "edit", "lion one");
  chat.act(chat.send("lion two"), "edit", "tiger two");
  const deleted = chat.send("tiger three");
  chat.act(deleted, "react", "tiger");
  chat.act(deleted, "delete");
  expect(chat.texts({ search: "tiger" })).toEqual(["tiger two"]);
});

test("a long search stops with a cursor, and goes on from there", () => {
  const chat = new RoomActions();
  const texts = Array.from({ length: 2500 }, (_, at) => (at % 1249 ? "hay" : `needle ${at}`));
  chat.writeAll(texts.map((text) => chat.draft(text)));
  const pages = allPages(chat.checkpoint(), { search: "NEEDLE" });
  expect(pages.map(({ messages }) => messages.map(({ text }) => text))).toEqual([
    ["needle 2498"],
    ["needle 1249"],
    ["needle 0"],
  ]);
});

test("a page of the largest messages fits a frame", () => {
  const chat = new RoomActions();
  const author = "a".repeat(128);
  const messages = Array.from({ length: MESSAGES_MAX }, () =>
    chat.draft("x".repeat(2048), { author }),
  );
  const emoji = Array.from({ length: 20 }, (_, index) => String(index).padEnd(64, "x"));
  const reactions = messages.flatMap((message) =>
    emoji.map((e) => chat.about(message, "react", e)),
  );
  chat.writeAll([...messages, ...reactions]);
  const pages = allPages(chat, { limit: MESSAGES_MAX });
  expect(pages.flatMap((page) => page.messages)).toHaveLength(MESSAGES_MAX);
  for (const page of pages) expect(encode(page).length).toBeLessThan(1_000_000);
});
