// The primary's decision on each item of a request. What it accepts is copied into the entry.
import {
  copyRange,
  equalBytes,
  equalRanges,
  readU8,
  readU32,
  writeU8,
  writeU64,
} from "../../net/bytes.ts";
import { hashMessage } from "../../net/chain.ts";
import { isHiddenRoom, vshardOf } from "../../net/ids.ts";
import {
  bodyOf,
  decodeMessage,
  encodeMessage,
  Flag,
  flagsOf,
  hasParent,
  ID_BYTES,
  isErased,
  MessageHead,
  timestampUsOf,
} from "../../net/message.ts";
import type { RoomEvent } from "../../storage/snapshot/history.ts";
import { collectUpload, finishUpload, ruleOnChunk } from "./blob-rules.ts";
import { chainEvent, copyItem, type EntryDraft } from "./entry-draft.ts";
import { decideAdoption, decideHandover } from "./handover-rules.ts";
import type { Holding } from "./holding.ts";
import {
  Finish,
  Grant,
  ItemHeader,
  ItemType,
  isEventType,
  itemDetail,
  itemEnd,
  itemType,
  itemValue,
  payloadAt,
  payloadEnd,
  Warrant,
} from "./items.ts";
import type { LiveRoom } from "./live-rooms.ts";
import { eraseEvent, ruleOnEvent } from "./rules.ts";
import { Outcome, Redirect, type Ruling, Verdict } from "./verdicts.ts";

const { at: field } = MessageHead;
const ACCEPTED: Ruling = { verdict: Verdict.stored };
const NEEDS_NO_OWNER: ReadonlySet<number> = new Set([
  ItemType.checkpoint,
  ItemType.clusterRetention,
  ItemType.adopt,
  ItemType.handover,
]);

/** Decides every item of `request`, and gives their outcomes. Padding has none. */
export function decideRequest(entry: EntryDraft, request: Uint8Array): Uint8Array {
  let count = 0;
  for (let at = 0; at < request.length; at = itemEnd(request, at)) {
    if (itemType(request, at) !== ItemType.padding) count++;
  }
  const outcomes = new Uint8Array(count * Outcome.sizeBytes);

  let outcomeAt = 0;
  for (let at = 0; at < request.length; at = itemEnd(request, at)) {
    const type = itemType(request, at);
    if (type === ItemType.padding) continue;
    const holding = barringHolding(entry, request, at, type);
    if (holding) Redirect.write(outcomes, outcomeAt, { verdict: Verdict.moved, holding });
    else {
      const verdict = isEventType(type)
        ? decideEvent(entry, request, at, outcomes, outcomeAt)
        : decideOrder(entry, request, at);
      writeU8(outcomes, outcomeAt + Outcome.at.verdict, verdict);
    }
    outcomeAt += Outcome.sizeBytes;
  }
  return outcomes;
}

/**
 * The holding, if it bars the item. A send must name the epoch too, so that once one is refused,
 * all that its node sent after it are, even if the vShard has come back by then.
 */
function barringHolding(
  { store }: EntryDraft,
  request: Uint8Array,
  itemAt: number,
  type: number,
): Holding | undefined {
  const isEvent = isEventType(type);
  if (!isEvent && NEEDS_NO_OWNER.has(type)) return undefined;
  const holding = store.holdings.staged(vshardOf(request, payloadAt(itemAt)));
  const epochAt = itemAt + ItemHeader.at.value + Warrant.at.epoch;
  const isCurrent = !isEvent || readU32(request, epochAt) === holding.epoch;
  return holding.state === "owned" && isCurrent ? undefined : holding;
}

function decideEvent(
  entry: EntryDraft,
  request: Uint8Array,
  itemAt: number,
  outcomes: Uint8Array,
  outcomeAt: number,
): number {
  const { store, bytes } = entry;
  const at = payloadAt(itemAt);
  const room = store.open(request, at);

  const earlier = store.findByKey(room, request, at);
  if (earlier) {
    if (!isSameContent(earlier.message, request, itemAt)) return Verdict.keyConflict;
    pointAt(earlier, outcomes, outcomeAt);
    return Verdict.repeat;
  }
  const isIdChosen = itemType(request, itemAt) === ItemType.eventWithId;
  if (isIdChosen && store.findById(room, request, at + field.id)) return Verdict.idTaken;
  const ruling = ruleOn(entry, room, request, itemAt);
  if (ruling.verdict !== Verdict.stored) {
    if (ruling.earlier) pointAt(ruling.earlier, outcomes, outcomeAt);
    return ruling.verdict;
  }

  // The name goes into the log only until the room has it.
  const { isNamed } = room;
  const end = isNamed ? payloadEnd(request, itemAt) : itemEnd(request, itemAt);
  const copyAt = copyItem(entry, request, itemAt, end);
  const timestampUs = timestampUsOf(request, at) || entry.timestampUs;
  writeU8(bytes, copyAt + ItemHeader.at.type, ItemType.event);
  if (isNamed) writeU8(bytes, copyAt + ItemHeader.at.nameBytes, 0);
  writeU64(bytes, payloadAt(copyAt) + field.timestampUs, timestampUs);
  const roomOp = chainEvent(entry, room, copyAt);
  ruling.follow?.();

  writeU64(outcomes, outcomeAt + Outcome.at.roomOp, roomOp);
  writeU64(outcomes, outcomeAt + Outcome.at.timestampUs, timestampUs);
  return Verdict.stored;
}

function ruleOn(entry: EntryDraft, room: LiveRoom, request: Uint8Array, itemAt: number): Ruling {
  const at = payloadAt(itemAt);
  const flags = flagsOf(request, at);
  const grants = readU8(request, itemAt + ItemHeader.at.value);
  if (flags === 0 && !hasParent(request, at) && !(grants & Grant.erased)) return ACCEPTED;

  const message = request.subarray(at, payloadEnd(request, itemAt));
  if (!isHiddenRoom(room.id)) {
    const isImport = itemType(request, itemAt) === ItemType.eventWithId;
    return ruleOnEvent(entry, room, message, grants, isImport);
  }
  if (flags & Flag.upload) return ruleOnChunk(entry, room, message);
  // In the other hidden rooms, flags mean what their owner wants them to.
  const isOrphan = hasParent(message) && !entry.store.findById(room, message, field.parentId);
  return isOrphan ? { verdict: Verdict.noParent } : ACCEPTED;
}

function pointAt({ roomOp, message }: RoomEvent, outcomes: Uint8Array, outcomeAt: number): void {
  writeU64(outcomes, outcomeAt + Outcome.at.roomOp, roomOp);
  writeU64(outcomes, outcomeAt + Outcome.at.timestampUs, timestampUsOf(message));
  copyRange(outcomes, outcomeAt + Outcome.at.id, message, field.id, ID_BYTES);
}

function decideOrder(entry: EntryDraft, request: Uint8Array, itemAt: number): number {
  const value = itemValue(request, itemAt);
  const open = (): LiveRoom => entry.store.open(request, payloadAt(itemAt));
  switch (itemType(request, itemAt)) {
    case ItemType.checkpoint:
      entry.isCheckpoint = true;
      return Verdict.stored;
    case ItemType.erase: {
      const room = open();
      if (value < room.first || value > room.stagedHead) return Verdict.noEvent;
      eraseEvent(entry, room, value);
      return Verdict.stored;
    }
    case ItemType.finishUpload:
      return finishUpload(entry, open(), Finish.decode(itemDetail(request, itemAt)));
    case ItemType.collectUpload:
      collectUpload(entry, open(), value === 1);
      return Verdict.stored;
    case ItemType.adopt:
      return decideAdoption(entry, request, itemAt);
    case ItemType.handover:
      return decideHandover(entry, request, itemAt);
    default:
      entry.stage(copyItem(entry, request, itemAt, itemEnd(request, itemAt)));
      return Verdict.stored;
  }
}

function isSameContent(earlier: Uint8Array, request: Uint8Array, itemAt: number): boolean {
  const at = payloadAt(itemAt);
  const ignored = isErased(earlier) ? Flag.erased | Flag.rich : 0;
  if ((flagsOf(earlier) ^ flagsOf(request, at)) & ~ignored) return false;
  if (!equalRanges(earlier, field.parentId, request, at + field.parentId, ID_BYTES)) return false;
  const body = bodyOf(request, at);
  if (!isErased(earlier)) return equalBytes(bodyOf(earlier), body);

  // An import may lack the text, or bring it to a room that only ever had the erased event.
  if (body.length === 0 || itemType(request, itemAt) === ItemType.eventWithId) return true;
  const offered = encodeMessage({ ...decodeMessage(earlier), body, flags: flagsOf(request, at) });
  return equalBytes(hashMessage(offered), hashMessage(earlier));
}
