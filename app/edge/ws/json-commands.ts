// Reads the JSON protocol. Checked by hand: a schema would cost more than the rest of a send.
import { ChatError } from "../../../net/errors.ts";
import type { Room } from "../../../net/ids.ts";
import { KIND_FLAGS } from "../../../net/message.ts";
import type { Piece } from "../feed/event-batch.ts";
import { decodeText, parseJson } from "../json-input.ts";
import { cachedAuthor, cachedRoom } from "../names.ts";
import { checkedId, flagsOfKind, quoted, sequenceOf, storedContent } from "../send-fields.ts";
import { parseTimestamp } from "../timestamps.ts";
import type { Command, FollowCommand, Ref, SendCommand } from "./codec.ts";

/** A ref is held until its answer, so its length needs a bound. */
const REF_MAX_LENGTH = 1024;
/** Each name costs a hash, and a frame could hold a hundred thousand. */
const CURSORS_MAX = 10_000;

type Item = Record<string, unknown>;

/** A bad item spoils only itself. */
export function* jsonCommands(message: Piece): Generator<Command, void> {
  let parsed: unknown;
  try {
    parsed = parseJson(message, "the frame");
  } catch (error) {
    yield { type: "malformed", ref: null, error };
    return;
  }
  const items: unknown[] = Array.isArray(parsed) ? parsed : [parsed];
  for (const item of items.some(hasRoundedRef) ? withExactRefs(message, items) : items) {
    yield commandOf(item);
  }
}

function hasRoundedRef(item: unknown): boolean {
  return (
    isItem(item) && typeof item.ref === "number" && Math.abs(item.ref) > Number.MAX_SAFE_INTEGER
  );
}

/** A 64-bit ref, such as a time in nanoseconds, must come back as it was sent. This way is slow. */
function withExactRefs(message: Piece, items: unknown[]): unknown[] {
  const keepDigits = (key: string, value: unknown, { source = "" } = {}): unknown =>
    key === "ref" && /^-?\d{16,39}$/.test(source) ? BigInt(source) : value;
  try {
    const json = typeof message === "string" ? message : decodeText(message, "the frame");
    return [JSON.parse(json, keepDigits)].flat();
  } catch {
    // A reviver recurses, so deep nesting can exhaust the stack.
    return items;
  }
}

function commandOf(item: unknown): Command {
  let ref: Ref = null;
  try {
    if (!isItem(item)) throw new ChatError("invalid", "an item must be a JSON object");
    ref = refOf(item.ref);
    const type = text(item.type, "type");
    switch (type) {
      case "send":
        return sendOf(item, ref);
      case "subscribe":
        return {
          type,
          ref,
          room: roomOf(item),
          after: item.after == null ? undefined : opOf(item.after, "after"),
          isLive: flag(item.live, "live") ?? false,
        };
      case "unsubscribe":
        return { type, ref, room: roomOf(item) };
      case "follow":
        return {
          type,
          ref,
          cursors: cursorsOf(item.cursors),
          isLive: flag(item.live, "live") ?? false,
        };
      case "typing":
        return { type, ref, room: roomOf(item), isTyping: flag(item.typing, "typing") ?? true };
      case "read":
        return { type, ref, room: roomOf(item), op: opOf(item.op, "op") };
      case "ping":
      case "unfollow":
        return { type, ref };
      case "auth":
        return { type, ref, token: text(item.token, "token") };
      default:
        throw new ChatError("invalid", `type ${quoted(type)} is unknown`);
    }
  } catch (error) {
    return { type: "malformed", ref, error };
  }
}

function sendOf(item: Item, ref: Ref): SendCommand {
  const { kind, parent_id: parent, author, timestamp, id } = item;
  const kindFlags = kind == null ? 0 : flagsOfKind(text(kind, "kind"));
  const written = text(kindFlags === KIND_FLAGS.delete ? (item.body ?? "") : item.body, "body");
  const { body, flags } = storedContent(written, item.attachments, item.long_text);
  return {
    type: "send",
    ref,
    room: roomOf(item),
    sequence: keyOf(item.key),
    body,
    flags: kindFlags | flags,
    parentId: parent == null ? undefined : checkedId(text(parent, "parent_id"), "parent_id"),
    author: author == null ? undefined : cachedAuthor(text(author, "author")),
    timestampUs: timestamp == null ? undefined : parseTimestamp(text(timestamp, "timestamp")),
    id: id == null ? undefined : checkedId(text(id, "id"), "id"),
    isErased: flag(item.erased, "erased"),
    isResuming: flag(item.resume, "resume"),
  };
}

function isItem(value: unknown): value is Item {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function isWholeNumber(value: unknown): value is number {
  return typeof value === "number" && Number.isSafeInteger(value) && value >= 0;
}

function text(value: unknown, field: string): string {
  if (typeof value === "string") return value;
  throw new ChatError("invalid", `${field} ${value == null ? "is missing" : "must be a string"}`);
}

function flag(value: unknown, field: string): boolean | undefined {
  if (value == null) return undefined;
  if (typeof value === "boolean") return value;
  throw new ChatError("invalid", `${field} must be true or false`);
}

function roomOf(item: Item): Room {
  return cachedRoom(text(item.room, "room"));
}

function refOf(ref: unknown): Ref {
  if (ref == null) return null;
  if (typeof ref === "bigint") return ref;
  if (typeof ref === "number" || (typeof ref === "string" && ref.length <= REF_MAX_LENGTH))
    return ref;
  const message = `ref must be a number, or a string of at most ${REF_MAX_LENGTH} characters`;
  throw new ChatError("invalid", message);
}

function keyOf(key: unknown): bigint {
  if (isWholeNumber(key)) return BigInt(key);
  if (typeof key === "string" || key == null) return sequenceOf(text(key, "key"));
  throw new ChatError("invalid", "key must be a string, or a whole number from 0 to 2^53 - 1");
}

function opOf(value: unknown, field: string): number {
  if (isWholeNumber(value)) return value;
  throw new ChatError("invalid", `${field} must be a whole number from 0 to 2^53 - 1`);
}

function cursorsOf(cursors: unknown): FollowCommand["cursors"] {
  if (cursors == null) return new Map();
  if (!isItem(cursors)) throw new ChatError("invalid", "cursors must map room names to ops");
  const entries = Object.entries(cursors);
  if (entries.length > CURSORS_MAX) {
    throw new ChatError("too_large", `cursors may name at most ${CURSORS_MAX} rooms`);
  }
  return new Map(
    entries.map(([name, op]) => {
      const room = cachedRoom(name);
      return [room.key, { room, after: opOf(op, `the cursor of ${quoted(name)}`) }];
    }),
  );
}
