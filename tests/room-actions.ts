// What users do to messages, as drafts for a `GroupFixture`, and how they then see the room.
import { messagesQuery } from "../app/rooms/message-queries.ts";
import { fromUtf8 } from "../net/bytes.ts";
import { bodyOf, isErased, KIND_FLAGS } from "../net/message.ts";
import { GENERAL, GroupFixture } from "./group-fixture.ts";

export class RoomActions extends GroupFixture {
  /** A draft of this kind about `target`, which is a receipt or a draft. */
  about(target, kind, body = "", fields = {}) {
    return this.draft(body, { parentId: target.id, flags: KIND_FLAGS[kind], ...fields });
  }

  act(target, kind, body = "", fields = {}) {
    return this.write(this.about(target, kind, body, fields));
  }

  /** The outcome of one write in a word: `stored`, `repeat`, or the error's code. */
  attempt(write) {
    return wordFor(this.writeAll([write])[0]);
  }

  view(args = {}) {
    return this.read(messagesQuery, { roomId: GENERAL.id, limit: 50, ...args });
  }

  texts(args = {}) {
    return this.view(args).messages.map(({ text }) => text);
  }

  /** The bodies of the room's events, with null for an erased one. */
  bodies(room = GENERAL) {
    return this.page(room).events.map(({ message }) =>
      isErased(message) ? null : fromUtf8(bodyOf(message)),
    );
  }
}

export function wordFor(outcome) {
  return outcome.code ?? (outcome.isRepeat ? "repeat" : "stored");
}
