// The writes that an edge may ask of a room group, as request items, and their results.
import {
  copyRange,
  equalRanges,
  readU8,
  readU64,
  writeBigU64,
  writeU8,
  writeU16,
  writeU32,
  writeU64,
} from "../../net/bytes.ts";
import { ChatError, DecodeError } from "../../net/errors.ts";
import { type Author, NO_ID, type Room } from "../../net/ids.ts";
import { u64 } from "../../net/layout.ts";
import { Flag, HASH_BYTES, ID_BYTES, MESSAGE_MIN_BYTES, MessageHead } from "../../net/message.ts";
import type { Pending, WriteCodec } from "../vsr/outbox.ts";
import { encodeItem, Grant, ItemHeader, ItemType, payloadAt, Retention, Warrant } from "./items.ts";
import { Moved } from "./moved.ts";
import { eventGrowthBytes, padOrder, writePadding } from "./padding.ts";
import { Outcome, REFUSALS, Redirect, Verdict } from "./verdicts.ts";

export { Outcome, Verdict };

/** A checked and permitted send, not yet placed in its room. */
export interface Draft {
  readonly room: Room;
  readonly author: Author;
  /** A UUIDv7 in stored form. */
  readonly id: Uint8Array;
  /** The client chose the id, as an import does, so it may be taken already. */
  readonly isIdChosen?: boolean;
  /** The idempotency key. */
  readonly sequence: bigint;
  readonly parentId: Uint8Array | undefined;
  readonly flags: number;
  /** At most `BODY_MAX_BYTES` of UTF-8. Bytes must stay unchanged until the send is answered. */
  readonly body: string | Uint8Array;
  /** Set by imports; otherwise the primary assigns the time. */
  readonly timestampUs?: number | undefined;
  /** The sender may delete others' messages, and attach what others have uploaded. */
  readonly isModerator?: boolean | undefined;
  /** Set by imports, with an empty body, for a message or an edit whose text had been erased. */
  readonly isErased?: boolean | undefined;
}

/** Any write that is not a send, as its finished item. */
export interface Order {
  readonly item: Uint8Array;
  /** `item` holds so many, which share one entry. The outcome is the last one's. */
  readonly itemCount?: number;
}

export type Write = Draft | Order;

/** Where a send stands in its room. For a repeat, these are the first send's values. */
export interface Receipt {
  readonly id: Uint8Array;
  readonly roomOp: number;
  readonly timestampUs: number;
  readonly isRepeat: boolean;
  /**
   * A delete or a reaction changed nothing, and was not stored. It counts as a repeat of the event
   * that did the same, or of the message itself when there was no such reaction to take back.
   */
  readonly isNoChange?: true;
}

/** Drops the body of one event from every file. The chain still verifies. */
export function eraseOrder(room: Room, roomOp: number): Order {
  const item = encodeItem(ItemType.erase, room.id, roomOp, new Uint8Array(u64.sizeBytes));
  return { item: padOrder(item) };
}

/** Lets the room's events before `first` expire. */
export function trimOrder(room: Room, first: number): Order {
  return { item: encodeItem(ItemType.trim, room.id, first) };
}

/** Has every replica write a snapshot that holds all that was committed before. */
export function checkpointOrder(): Order {
  return { item: encodeItem(ItemType.checkpoint, NO_ID, 0) };
}

/** With no `retention`, the room follows the cluster's. */
export function roomRetentionOrder(room: Room, retention: Retention | undefined): Order {
  const detail = retention && Retention.encode(retention);
  return { item: encodeItem(ItemType.roomRetention, room.id, 0, detail) };
}

export function clusterRetentionOrder(retention: Retention): Order {
  return { item: encodeItem(ItemType.clusterRetention, NO_ID, 0, Retention.encode(retention)) };
}

const { at: field } = MessageHead;

// This runs once per message, so it writes fields in place and makes no object or copy.
function encodeDraft(draft: Draft, epoch: number, target: Buffer, itemAt: number): number {
  const { room, author, body, parentId } = draft;
  const at = payloadAt(itemAt);
  copyRange(target, at + field.roomId, room.id, 0, ID_BYTES);
  copyRange(target, at + field.id, draft.id, 0, ID_BYTES);
  writeBigU64(target, at + field.authorId, author.id);
  if (parentId) copyRange(target, at + field.parentId, parentId, 0, ID_BYTES);
  writeU64(target, at + field.timestampUs, draft.timestampUs ?? 0);
  writeBigU64(target, at + field.sequence, draft.sequence);
  writeU32(target, at + field.flags, draft.flags & ~Flag.erased);

  const bodyAt = at + MessageHead.sizeBytes;
  if (typeof body !== "string") target.set(body, bodyAt);
  const bodyBytes = typeof body === "string" ? target.write(body, bodyAt) : body.length;
  writeU32(target, at + field.bodyBytes, bodyBytes);

  const authorAt = bodyAt + bodyBytes + HASH_BYTES;
  writeU8(target, authorAt, author.nameBytes.length);
  copyRange(target, authorAt + 1, author.nameBytes, 0, author.nameBytes.length);
  const end = authorAt + 1 + author.nameBytes.length;

  // A UUID is only the room's id spelt out, and must not stand in for a name given later.
  const nameBytes = room.name === room.key ? 0 : room.nameBytes.length;
  copyRange(target, end, room.nameBytes, 0, nameBytes);
  const type = draft.isIdChosen ? ItemType.eventWithId : ItemType.event;
  writeU8(target, itemAt + ItemHeader.at.type, type);
  writeU8(target, itemAt + ItemHeader.at.nameBytes, nameBytes);
  writeU16(target, itemAt + ItemHeader.at.payloadBytes, end - at);
  writeU8(target, itemAt + ItemHeader.at.value, grantsOf(draft));
  writeU32(target, itemAt + ItemHeader.at.value + Warrant.at.epoch, epoch);
  return writePadding(target, end + nameBytes, growthBytesOf(draft));
}

function grantsOf({ isModerator, isErased }: Draft): number {
  return (isModerator ? Grant.moderator : 0) | (isErased ? Grant.erased : 0);
}

function growthBytesOf({ room, flags, parentId, isErased = false }: Draft): number {
  if (flags === 0 && !parentId && !isErased) return 0;
  return eventGrowthBytes(room.id, flags, parentId !== undefined, isErased);
}

function itemCountOf(write: Write): number {
  return "item" in write ? (write.itemCount ?? 1) : 1;
}

function decodeOutcome(
  { write, wasResent }: Pending<Write, Receipt>,
  reply: Uint8Array,
  at: number,
): Receipt | ChatError {
  const verdict = readU8(reply, at + Outcome.at.verdict);
  const roomOp = readU64(reply, at + Outcome.at.roomOp);
  const timestampUs = readU64(reply, at + Outcome.at.timestampUs);
  const ownId = "item" in write ? NO_ID : write.id;
  if (verdict === Verdict.stored) return { id: ownId, roomOp, timestampUs, isRepeat: false };
  if (verdict === Verdict.repeat || verdict === Verdict.noChange) {
    // What the node's own retry finds is this very send, and no repeat to the client.
    const idAt = at + Outcome.at.id;
    const isOwn = wasResent && equalRanges(reply, idAt, ownId, 0, ID_BYTES);
    return {
      id: new Uint8Array(reply.subarray(idAt, idAt + ID_BYTES)),
      roomOp,
      timestampUs,
      isRepeat: !isOwn,
      ...(verdict === Verdict.noChange && { isNoChange: true }),
    };
  }
  if (verdict === Verdict.moved) return new Moved(Redirect.decode(reply, at).holding, wasResent);
  const refusal = REFUSALS[verdict];
  if (!refusal) throw new DecodeError(`a reply has the unknown verdict ${verdict}`);
  return new ChatError(...refusal);
}

/** `epochs` has, for each vShard, the epoch that sends name. It is read as they are encoded. */
export function codecFor(epochs: Uint32Array): WriteCodec<Write, Receipt> {
  return {
    maxBytes(write) {
      if ("item" in write) return write.item.length;
      const { body, author, room } = write;
      const bodyBytes = Buffer.byteLength(body);
      const nameBytes = author.nameBytes.length + room.nameBytes.length;
      return (
        ItemHeader.sizeBytes + MESSAGE_MIN_BYTES + bodyBytes + nameBytes + growthBytesOf(write)
      );
    },
    encode(write, target, at) {
      if (!("item" in write))
        return encodeDraft(write, epochs[write.room.vshard] as number, target, at);
      target.set(write.item, at);
      return at + write.item.length;
    },
    decode(writes, reply) {
      const count = writes.reduce((sum, { write }) => sum + itemCountOf(write), 0);
      if (reply.length !== count * Outcome.sizeBytes) {
        throw new DecodeError("a reply does not have one outcome per write");
      }
      let index = -1;
      return writes.map((pending) => {
        index += itemCountOf(pending.write);
        return decodeOutcome(pending, reply, index * Outcome.sizeBytes);
      });
    },
  };
}
