// What a mirror makes of a piece, before any of it is stored.
import { equalBytes, equalRanges, readU64 } from "../../net/bytes.ts";
import { hashMessageInto } from "../../net/chain.ts";
import { DecodeError } from "../../net/errors.ts";
import { isHiddenRoom } from "../../net/ids.ts";
import { HASH_BYTES, ID_BYTES, MessageHead, prevHashAt } from "../../net/message.ts";
import type { RoomState } from "../../storage/snapshot/history.ts";
import { forEachAdopted, readAdoption } from "../rooms/adoption.ts";
import { isHoldingRoom } from "../rooms/holding.ts";
import {
  checkItems,
  ItemType,
  itemDetail,
  itemEnd,
  itemName,
  itemType,
  payloadAt,
} from "../rooms/items.ts";
import { notesIdOf } from "../rooms/notes.ts";

/** One item of a piece, held against the mirror's copy of its room. */
export interface Step {
  readonly before: RoomState;
  /** Once the item is stored. */
  readonly after: RoomState;
  /** Its events that have expired here already. They are dropped. */
  readonly expiredCount: number;
  /** It passes over events, which have expired. */
  readonly isJump: boolean;
  /** It trims up to where it starts. Only such a piece may trim the directory short of its head. */
  readonly startsAtTrim: boolean;
  /** It starts past the copy's head, or ends before it. */
  readonly isGap: boolean;
  readonly isBehind: boolean;
  /** Its chain has another hash at the copy's head. */
  readonly isFork: boolean;
}

export interface Inspection {
  /** `news` is to be stored, and `old` adds nothing. */
  readonly verdict: "news" | "old" | "gap" | "fork";
  /** The room's, then perhaps its notes'. */
  readonly steps: readonly [Step, ...Step[]];
}

/** Throws a `DecodeError` for a piece that no replica would cut. */
export function inspect(piece: Uint8Array, stateOf: (id: Uint8Array) => RoomState): Inspection {
  checkItems(piece, "request");
  const [room, roomHead] = stepOf(piece, 0, stateOf);
  const steps: [Step, ...Step[]] = [room];
  const notesAt = itemEnd(piece, 0);
  if (notesAt < piece.length) {
    const [notes, , lastSubjectOp] = stepOf(piece, notesAt, stateOf);
    const { id } = room.after;
    const isTheirs = !isHiddenRoom(id) && equalBytes(notes.after.id, notesIdOf(id));
    if (!isTheirs || lastSubjectOp > roomHead || itemEnd(piece, notesAt) < piece.length) {
      throw new DecodeError("a piece has notes that do not go with its events");
    }
    steps.push(notes);
  }
  if (steps.some(({ isFork }) => isFork)) return { verdict: "fork", steps };
  if (steps.some(({ isGap }) => isGap)) return { verdict: "gap", steps };
  // A replica that lags would take a name or a policy back.
  return { verdict: !room.isBehind && steps.some(isNews) ? "news" : "old", steps };
}

function isNews({ before, after }: Step): boolean {
  const isSamePolicy = equalBytes(before.attributes, after.attributes);
  return after.head > before.head || after.first > before.first || !isSamePolicy;
}

/** Also gives the item's last op, and that event's sequence, which for a note is its room's op. */
function stepOf(
  piece: Uint8Array,
  itemAt: number,
  stateOf: (id: Uint8Array) => RoomState,
): [step: Step, lastOp: number, lastSequence: number] {
  const id = piece.subarray(payloadAt(itemAt), payloadAt(itemAt) + ID_BYTES);
  if (piece.length === 0 || itemType(piece, itemAt) !== ItemType.adopt || isHoldingRoom(id)) {
    throw new DecodeError("a piece is not a stretch of a room");
  }
  const { afterOp, afterHash, first, attributes, erasures, events } = readAdoption(
    itemDetail(piece, itemAt),
  );
  const before = stateOf(id);
  const hash = new Uint8Array(afterHash);
  let [op, sequence] = [afterOp, 0];
  let isFork = op === before.head && !equalBytes(hash, before.headHash);
  forEachAdopted(events, (at, end) => {
    const isChained = equalRanges(events, prevHashAt(events, at), hash, 0, HASH_BYTES);
    if (!isChained || !equalRanges(events, at, id, 0, ID_BYTES)) {
      throw new DecodeError("a piece breaks its room's hash chain");
    }
    hashMessageInto(events.subarray(at, end), hash);
    sequence = readU64(events, at + MessageHead.at.sequence);
    if (++op === before.head) isFork = !equalBytes(hash, before.headHash);
  });
  if (first > afterOp + 1) throw new DecodeError("a piece has events that it says have expired");
  if (erasures.some((erased) => erased > op)) throw new DecodeError("a piece erases past its end");

  const after = {
    id,
    name: itemName(piece, itemAt),
    attributes,
    first: Math.max(first, before.first),
    head: Math.max(op, before.head),
    headHash: op > before.head ? hash : before.headHash,
  };
  const isPast = afterOp > before.head;
  const step = {
    before,
    after,
    expiredCount: Math.max(0, Math.min(op, before.first - 1) - afterOp),
    isJump: isPast && first > afterOp,
    startsAtTrim: first > afterOp && first > before.first,
    isGap: isPast && first <= afterOp,
    isBehind: op < before.head,
    isFork,
  };
  return [step, op, sequence];
}
