// Simulated users who do one thing after another, each through any node, and check after every step
// that a fresh read shows exactly what they have done: blobs, edits, reactions, deletes and roles.
import type { Directory } from "../../app/directory/directory.ts";
import { USER_PROFILE } from "../../app/directory/profiles.ts";
import { blobQuery } from "../../app/rooms/blob-queries.ts";
import { chunkDraft, finishUploadOrder, uploadRoom } from "../../app/rooms/blob-writes.ts";
import { messageQuery } from "../../app/rooms/message-queries.ts";
import type { Query } from "../../app/rooms/queries.ts";
import type { Draft, Receipt, Write } from "../../app/rooms/writes.ts";
import { ChatError } from "../../net/errors.ts";
import { type Author, authorNamed, roomNamed } from "../../net/ids.ts";
import { KIND_FLAGS, type Kind } from "../../net/message.ts";
import { encodeContent } from "../../net/rich-body.ts";
import { check } from "./environment.ts";
import type { Process } from "./node.ts";
import type { World } from "./world.ts";

export const ROOM = roomNamed("conversation");
const [ANN, BOB] = [authorNamed("ann"), authorNamed("bob")];

type Attempt = (process: Process, done: (outcome: unknown) => void) => void;
/** Yields each attempt, and is resumed with the first outcome that is not in doubt. */
type Script<Result = void> = Generator<Attempt, Result, unknown>;

export class Conversations {
  isRunning = true;

  readonly #world: World;
  #openScripts = 0;
  #serial = 0;

  constructor(world: World) {
    this.#world = world;
    this.#repeat(() => this.#converse());
    this.#repeat(() => this.#moderate());
  }

  get isIdle(): boolean {
    return this.#openScripts === 0;
  }

  *#converse(): Script {
    const { random, note } = this.#world;
    const bytes = random.bytes(random.between(1, 600));
    const attachment = {
      id: Bun.SHA256.hash(bytes, "hex"),
      size: bytes.length,
      name: "a",
      type: "text/plain",
    };
    const blob = { roomId: ROOM.id, blobId: attachment.id, offset: 0, length: bytes.length };
    const upload = uploadRoom(ROOM, random.bytes(16));
    const finish = {
      roomId: ROOM.id,
      blobId: Uint8Array.fromHex(attachment.id),
      sizeBytes: bytes.length,
      authorId: ANN.id,
    };
    yield* this.#write(chunkDraft(upload, ANN, 1, bytes));
    yield* this.#write(finishUploadOrder(upload, finish));

    const content = encodeContent({ text: "first", attachments: [attachment] });
    const { id } = yield* this.#send("message", ANN, undefined, content.body, content.flags);
    const served = yield* this.#read(blobQuery, blob);
    check(
      served && Bun.deepEquals(new Uint8Array(served.bytes), bytes),
      () => "a blob has changed",
    );

    const expected = { text: "first", reactions: 0, replyCount: 0, isDeleted: false };
    for (let step = random.between(1, 4); step > 0; step--) {
      const kind = random.pick(["edit", "react", "message"] as const);
      if (kind === "edit") {
        expected.text = `edit ${step}`;
        yield* this.#send(kind, ANN, id, expected.text);
      } else if (kind === "react") {
        expected.reactions = 1 - expected.reactions;
        yield* this.#send(expected.reactions ? "react" : "unreact", BOB, id, "👍");
      } else {
        expected.replyCount++;
        yield* this.#send(kind, BOB, id, "reply");
      }
      yield* this.#expect(id, expected);
    }
    if (random.chance(0.5)) return;

    yield* this.#send("delete", ANN, id, "");
    yield* this.#expect(id, { ...expected, text: "", reactions: 0, isDeleted: true });
    check(!(yield* this.#read(blobQuery, blob)), () => "a deleted message's blob was served");
    note("message deleted");
  }

  *#moderate(): Script {
    const user = `user-${++this.#serial % 3}`;
    const room = roomNamed(`members-${this.#serial}`);
    const possible = new Set<unknown>();
    for (const role of [
      "member",
      "moderator",
      this.#world.random.pick(["banned", undefined] as const),
    ] as const) {
      let attempts = 0;
      yield (process, done) => {
        attempts++;
        this.#directoryOf(process).members.set(room, user, role, done);
      };
      const found = yield (process, done) => {
        const directory = this.#directoryOf(process);
        directory.fresh((error) => done(error ?? directory.members.roleOf(room, user)));
      };
      check(found === role || possible.has(found), () => `${user} is ${found}, and not ${role}`);
      // An attempt that got no answer may yet land, and its clock may have been ahead.
      if (attempts > 1) possible.add(role);
    }
    const profile = { name: room.name };
    yield (process, done) =>
      this.#directoryOf(process).records.put(USER_PROFILE, [user, ""], profile, done);
    this.#world.note("role changed");
  }

  *#expect(id: Uint8Array, expected: object): Script {
    const message = yield* this.#read(messageQuery, { roomId: ROOM.id, id });
    const found = message && {
      text: message.text,
      reactions: message.reactions[0]?.count ?? 0,
      replyCount: message.replyCount,
      isDeleted: message.isDeleted,
    };
    const describe = (): string =>
      `a message is ${JSON.stringify(found)}, and not ${JSON.stringify(expected)}`;
    check(Bun.deepEquals(found, expected), describe);
  }

  #send(
    kind: Kind,
    author: Author,
    parentId: Uint8Array | undefined,
    body: Draft["body"],
    flags = 0,
  ): Script<Receipt> {
    const keys = { id: this.#world.random.bytes(16), sequence: BigInt(++this.#serial) };
    return this.#write({
      room: ROOM,
      author,
      ...keys,
      parentId,
      body,
      flags: KIND_FLAGS[kind] | flags,
    });
  }

  *#write(write: Write): Script<Receipt> {
    return (yield (process, done) =>
      this.#world.groupOf(process, ROOM).write(write, done)) as Receipt;
  }

  *#read<Args, Result>(query: Query<Args, Result>, args: Args): Script<Result> {
    return (yield (process, done) =>
      this.#world.groupOf(process, ROOM).read(query, args, "fresh", done)) as Result;
  }

  #directoryOf(process: Process): Directory {
    return process.directory as Directory;
  }

  #repeat(begin: () => Script): void {
    const { clock, random } = this.#world;
    const script = begin();
    const step = (outcome?: unknown): void => {
      const next = script.next(outcome);
      if (!next.done) this.#attempt(next.value, step);
      else {
        this.#openScripts--;
        clock.after(random.exponential(300), () => this.isRunning && this.#repeat(begin));
      }
    };
    this.#openScripts++;
    step();
  }

  /** Tries through one node after another, until one gives an outcome that is not in doubt. */
  #attempt(attempt: Attempt, done: (outcome: unknown) => void): void {
    const { clock, random, nodes } = this.#world;
    const node = random.pick(nodes);
    const { process } = node;
    let answer: { outcome: unknown } | undefined;
    if (process?.isServing) {
      node.enter(() => process.isServing && attempt(process, (outcome) => (answer = { outcome })));
    }
    const wasServing = process?.isServing;
    const poll = (): void => {
      const outcome = answer?.outcome;
      if (!answer && wasServing && process.isAlive) clock.after(10, poll);
      else if (answer && !(outcome instanceof ChatError)) done(outcome);
      else {
        const code = outcome instanceof ChatError ? outcome.code : "unavailable";
        check(
          code === "unavailable" || code === "disk_full",
          () => `a request was refused: ${outcome}`,
        );
        this.#attempt(attempt, done);
      }
    };
    clock.after(10, poll);
  }
}
