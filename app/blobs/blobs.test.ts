import { expect, test } from "bun:test";
import { toUtf8 } from "../../net/bytes.ts";
import { ChatError } from "../../net/errors.ts";
import { authorNamed, roomNamed } from "../../net/ids.ts";
import { Flag } from "../../net/message.ts";
import { encodeContent } from "../../net/rich-body.ts";
import { GENERAL } from "../../tests/group-fixture.ts";
import { RoomActions, wordFor } from "../../tests/room-actions.ts";
import {
  chunkDraft,
  collectUploadOrder,
  finishUploadOrder,
  uploadRoom,
} from "../rooms/blob-writes.ts";
import { CLAIMS_MAX, REFERRERS_PER_LOOK } from "../rooms/limits.ts";
import { clusterRetentionOrder } from "../rooms/writes.ts";
import { Blobs, UPLOADS_MAX, UPLOADS_PER_USER_MAX, WINDOW_CHUNKS } from "./blobs.ts";

const ALICE = authorNamed("alice");
const HOUR_MS = 3600_000;
const SECRET = "a secret picture ";
const PICTURE = toUtf8(SECRET.repeat(500));
const SHORT = toUtf8(SECRET);

function setUp({ maxBytes = 4 * 1024 * 1024, write } = {}) {
  const chat = new RoomActions({ isLive: true });
  const group = {
    write: write ? (...args) => write(chat, ...args) : (...args) => chat.group.write(...args),
    read: (...args) => chat.group.read(...args),
  };
  const blobs = new Blobs({ groupOf: () => group, maxBytes });
  function post(blobRefs, fields = {}) {
    const attachments = [blobRefs].flat().map((ref) => ({ ...ref, name: "a", type: "image/png" }));
    const { body, flags } = encodeContent({ text: "look", attachments });
    return chat.draft(body, { ...fields, flags: flags | (fields.flags ?? 0) });
  }
  return {
    chat,
    blobs,
    post,
    upload: (bytes, user = "alice") => blobs.upload(GENERAL, authorNamed(user), [bytes]),
    download: async ({ id }, ...range) =>
      new Response((await blobs.open(GENERAL, id)).stream(...range)).bytes(),
    isServed: ({ id }, room = GENERAL) =>
      blobs.open(room, id).then(
        () => true,
        (error) => (error.code === "not_found" ? false : Promise.reject(error)),
      ),
    untilOffDisk: () => chat.until(() => chat.filesWith(SECRET).length === 0),
  };
}

/** An upload of `SHORT` as its two writes, for tests that choose what shares an entry with what. */
function shortUpload(nonce, author = ALICE) {
  const room = uploadRoom(GENERAL, Uint8Array.of(nonce));
  const blobId = Bun.SHA256.hash(SHORT, new Uint8Array(32));
  const finish = { roomId: GENERAL.id, blobId, sizeBytes: SHORT.length, authorId: author.id };
  return {
    ref: { id: blobId.toHex(), size: SHORT.length },
    chunk: chunkDraft(room, author, 1, SHORT),
    finish: finishUploadOrder(room, finish),
    collect: collectUploadOrder(room.id, false),
  };
}

test.each([0, 1, 2047, 2048, 2049, 700_000])("%d bytes come back as they went", async (size) => {
  const { chat, blobs, post, download } = setUp();
  const bytes = chat.random.bytes(size);
  const pieces = [bytes.subarray(0, 5), bytes.subarray(5, 3000), bytes.subarray(3000)];
  const ref = await blobs.upload(GENERAL, ALICE, ReadableStream.from(pieces));
  expect(ref).toEqual({ id: Bun.SHA256.hash(bytes, "hex"), size });
  chat.restart().write(post(ref));
  expect(await download(ref)).toEqual(bytes);
  chat.checkpoint().restart();
  for (let count = 0; count < 10; count++) {
    const start = chat.random.between(0, size);
    const end = chat.random.between(start, size);
    expect(await download(ref, start, end)).toEqual(bytes.subarray(start, end));
  }
  await expect(download(ref, 0, size + 1)).rejects.toThrow("not within");
});

test("a blob is served only through its room, once a message refers to it", async () => {
  const { chat, post, upload, isServed } = setUp();
  const room = roomNamed("other");
  const ref = await upload(PICTURE);
  expect(await isServed(ref)).toBe(false);
  expect(chat.attempt(post(ref, { room }))).toBe("not_found");
  expect(chat.attempt(post(ref, { author: "bob" }))).toBe("not_found");
  expect(chat.attempt(post({ ...ref, size: 1 }))).toBe("invalid");
  expect(chat.attempt(post(ref, { author: "bob", isModerator: true }))).toBe("stored");
  expect([await isServed(ref), await isServed(ref, room)]).toEqual([true, false]);
  expect(chat.view().messages[0]).toMatchObject({ text: "look", attachments: [ref] });
});

test("the same content is stored once", async () => {
  const { chat, upload } = setUp();
  const bytes = chat.random.bytes(200_000);
  expect(await upload(bytes, "bob")).toEqual(await upload(bytes));
  const snapshots = chat.checkpoint().group.local.archive.history.files;
  expect(snapshots.reduce((sum, { record }) => sum + record.contentBytes, 0)).toBeWithin(
    200_000,
    250_000,
  );
});

test("it goes with the last message that refers to it, and leaves little", async () => {
  const { chat, post, upload, isServed, untilOffDisk } = setUp();
  const ref = await upload(PICTURE);
  const [first, edited] = [chat.write(post(ref)), chat.send("plain", { author: "bob" })];
  chat.write(post(ref, { author: "bob", parentId: edited.id, flags: Flag.edit }));
  chat.checkpoint().act(first, "delete");
  chat.advance(2 * HOUR_MS);
  expect(await isServed(ref)).toBe(true);

  const late = chat.writeAll([chat.about(edited, "delete", "", { author: "bob" }), post(ref)]);
  expect(late.map(wordFor)).toEqual(["stored", "not_found"]);
  expect(await isServed(ref)).toBe(false);
  untilOffDisk();
  const { files } = chat.group.local.archive.history;
  expect(files.reduce((sum, { record }) => sum + record.contentBytes, 0)).toBeLessThan(3000);
});

test("a download under way stops at the delete", async () => {
  const { chat, blobs, post, upload } = setUp();
  const ref = await upload(new Uint8Array(1_000_000));
  const message = chat.write(post(ref));
  const reader = (await blobs.open(GENERAL, ref.id)).stream().getReader();
  await reader.read();
  chat.act(message, "delete");
  await expect(reader.read()).rejects.toMatchObject({ code: "not_found" });
});

test("it goes when its messages have expired or are deleted, in any mix", async () => {
  const { chat, post, upload, isServed, untilOffDisk } = setUp();
  chat.write(clusterRetentionOrder({ maxAgeSeconds: 0, maxCount: 3 }));
  const ref = await upload(PICTURE);
  const [, second] = chat.writeAll([post(ref), post(ref)]);
  chat.act(second, "delete");
  expect(await isServed(ref)).toBe(true);
  chat.send("this pushes the first one out");
  chat.until(() => chat.page().first === 2);
  expect(await isServed(ref)).toBe(false);
  untilOffDisk();
});

test("an upload has an hour to go on, and an hour to be attached", async () => {
  const { chat, post, upload, untilOffDisk } = setUp();
  chat.write(clusterRetentionOrder({ maxAgeSeconds: 0, maxCount: 1 }));
  const stalled = shortUpload(1);
  chat.write(stalled.chunk);
  const [forgotten, slow] = [await upload(PICTURE), await upload(toUtf8("slow"))];
  for (const text of "abc") chat.send(text);
  expect(chat.advance(HOUR_MS - 60_000).attempt(post(slow))).toBe("stored");
  chat.advance(120_000);
  untilOffDisk();
  expect(chat.attempt(post(forgotten))).toBe("not_found");
  expect(chat.attempt(stalled.finish)).toBe("unavailable");
});

test("a second upload outlives the delete of the first", async () => {
  const { chat, post, upload, download } = setUp();
  const ref = await upload(PICTURE);
  const message = chat.write(post(ref));
  await upload(PICTURE, "bob");
  chat.act(message, "delete");
  chat.advance(60_000).write(post(ref, { author: "bob" }));
  expect(await download(ref)).toEqual(PICTURE);
});

test.each(["before", "after"])("a sweep just %s a new upload loses nothing", async (when) => {
  const { chat, post, download } = setUp();
  const [old, fresh] = [shortUpload(1), shortUpload(2)];
  const message = post(old.ref);
  chat.writeAll([old.chunk, old.finish, message, fresh.chunk]);
  const race = when === "before" ? [old.collect, fresh.finish] : [fresh.finish, old.collect];
  // The second finish is what a failover would send again.
  const writes = [chat.about(message, "delete"), ...race, fresh.finish, post(old.ref)];
  expect(chat.writeAll(writes).map(wordFor)).toEqual(Array(5).fill("stored"));
  chat.advance(2 * HOUR_MS);
  expect(await download(old.ref)).toEqual(SHORT);
});

test("past many deleted referrers, a sweep finds the one that is left", async () => {
  const { chat, post, upload, isServed, untilOffDisk } = setUp();
  const ref = await upload(PICTURE);
  const [kept, ...spam] = chat.writeAll(
    Array.from({ length: 2 * REFERRERS_PER_LOOK + 10 }, () => post(ref)),
  );
  chat.writeAll(spam.map((message) => chat.about(message, "delete")));
  chat.advance(1000);
  expect(await isServed(ref)).toBe(true);
  chat.act(kept, "delete");
  untilOffDisk();
});

test("the most references with the most claims fit their entry", async () => {
  const { chat, blobs, upload } = setUp();
  const text = "long ".repeat(1000);
  const refs = [];
  for (const content of [..."0123456789", text]) {
    for (let user = 0; user < CLAIMS_MAX; user++) await upload(toUtf8(content), `u${user}`);
    refs.push({ ...(await upload(toUtf8(content))), name: "a", type: "a/b" });
  }
  const { body, flags } = await blobs.compose(GENERAL, ALICE, text, refs.slice(0, 10));
  chat.send(body, { flags });
  expect(chat.attempt(chat.draft(body, { flags, author: "bob" }))).toBe("stored");
});

test("long text is a blob whose beginning can be searched, and its retry is a repeat", async () => {
  const { chat, blobs, download } = setUp();
  const text = `Überblick ${"🐯".repeat(2000)}`;
  const compose = async () => {
    const { body, flags } = await blobs.compose(GENERAL, ALICE, text);
    return chat.draft(body, { flags, sequence: 1n });
  };
  expect(chat.attempt(await compose())).toBe("stored");
  expect(chat.attempt(await compose())).toBe("repeat");
  const [found] = chat.view({ search: "überBLICK" }).messages;
  expect(text).toStartWith(found.text);
  expect(await download(found.longText)).toEqual(toUtf8(text));
  expect(chat.texts({ search: "long_text" })).toEqual([]);
  expect((await blobs.compose(GENERAL, ALICE, "x".repeat(2048))).flags).toBe(0);
});

test("an upload past the limit is refused, and what it sent goes without waiting", async () => {
  const { blobs, untilOffDisk } = setUp({ maxBytes: 10_000 });
  const refusal = { code: "too_large" };
  await expect(blobs.upload(GENERAL, ALICE, [], 10_001)).rejects.toMatchObject(refusal);
  await expect(blobs.upload(GENERAL, ALICE, [PICTURE, PICTURE])).rejects.toMatchObject(refusal);
  untilOffDisk();
});

test.each([2n, 5n])("an upload that loses chunk %p is not acknowledged", async (lost) => {
  const { upload } = setUp({
    write: (chat, write, done) =>
      write.sequence === lost
        ? done(new ChatError("disk_full", "the disk is full"))
        : chat.group.write(write, done),
  });
  await expect(upload(PICTURE)).rejects.toMatchObject({ code: "disk_full" });
});

test("the primary refuses a chunk out of turn, and to finish an upload that lacks one", () => {
  const { chat } = setUp();
  const { chunk, finish } = shortUpload(1);
  const second = chunkDraft(chunk.room, ALICE, 2, SHORT);
  expect(chat.writeAll([second, finish, chunk, second]).map(wordFor)).toEqual([
    "unavailable",
    "unavailable",
    "stored",
    "unavailable",
  ]);
});

test("all uploads share one window", async () => {
  let [inFlight, peak] = [0, 0];
  const { upload } = setUp({
    write(chat, write, done) {
      if (write.body) peak = Math.max(peak, ++inFlight);
      chat.group.write(write, (outcome) => {
        if (write.body) inFlight--;
        done(outcome);
      });
    },
  });
  await Promise.all([1, 2, 3].map((byte) => upload(new Uint8Array(600_000).fill(byte))));
  expect(peak).toBe(WINDOW_CHUNKS);
});

test("one upload too many, for a user or the node, is refused until others end", async () => {
  const { blobs, upload } = setUp();
  const { promise, resolve } = Promise.withResolvers();
  async function* slow() {
    yield await promise;
  }
  const open = Array.from({ length: UPLOADS_PER_USER_MAX }, () =>
    blobs.upload(GENERAL, ALICE, slow()),
  );
  await expect(upload(SHORT)).rejects.toThrow("the user has");
  while (open.length < UPLOADS_MAX)
    open.push(blobs.upload(GENERAL, authorNamed(`${open.length}`), slow()));
  await expect(upload(SHORT, "bob")).rejects.toMatchObject({ code: "unavailable" });
  resolve(SHORT);
  expect(await Promise.all(open)).toEqual(Array(UPLOADS_MAX).fill(await upload(SHORT)));
});
