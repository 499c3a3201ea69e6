// The primary's decisions on moving a vShard. Each step names the epoch and attempt that it is for,
// so one that comes late, twice or from a deposed node does no harm.
import { equalBytes, equalRanges, writeU64 } from "../../net/bytes.ts";
import { hashMessageInto } from "../../net/chain.ts";
import { vshardOf } from "../../net/ids.ts";
import { HASH_BYTES, ID_BYTES, prevHashAt } from "../../net/message.ts";
import { type Adoption, forEachAdopted, readAdoption } from "./adoption.ts";
import { digestOf } from "./digest.ts";
import { addItem, type EntryDraft } from "./entry-draft.ts";
import { adoptOrder, handoverOrder } from "./handover-writes.ts";
import { type Holding, hasBegun, isHoldingRoom } from "./holding.ts";
import { Handover, ItemHeader, itemDetail, itemName, payloadAt } from "./items.ts";
import type { LiveRoom } from "./live-rooms.ts";
import { Verdict } from "./verdicts.ts";

export function decideHandover(entry: EntryDraft, request: Uint8Array, itemAt: number): number {
  const { store } = entry;
  const vshard = vshardOf(request, payloadAt(itemAt));
  const { holding: wanted, ...proof } = Handover.decode(itemDetail(request, itemAt));
  const held = store.holdings.staged(vshard);
  if (isReached(held, wanted)) return Verdict.stored;
  if (!mayFollow(held, wanted)) return Verdict.superseded;

  // A drop empties the vShard only when it commits, and a digest is of committed rooms.
  const needsQuiet = held.state === "none" || wanted.state === "owned";
  if (needsQuiet && !store.holdings.isQuiet(vshard)) return Verdict.busy;
  if (wanted.state === "owned" && !equalBytes(digestOf(store, vshard), proof.digest)) {
    return Verdict.incomplete;
  }
  const { item } = handoverOrder(vshard, wanted, proof);
  if (wanted.state === "none") writeU64(item, ItemHeader.at.value, store.sizeOf(vshard).events);
  addItem(entry, item);
  return Verdict.stored;
}

function isReached(held: Holding, wanted: Holding): boolean {
  if (wanted.state === "owned") return hasBegun(held, wanted.epoch);
  return held.state === wanted.state && held.peer === wanted.peer && isSameTry(held, wanted);
}

function isSameTry(a: Holding, b: Pick<Holding, "epoch" | "attempt">): boolean {
  return a.epoch === b.epoch && a.attempt === b.attempt;
}

function mayFollow(held: Holding, wanted: Holding): boolean {
  switch (wanted.state) {
    case "fenced":
      return held.state === "owned" && wanted.epoch === held.epoch + 1;
    case "owned":
      return held.state === "receiving" && isSameTry(held, wanted);
    case "none":
      return held.state !== "owned" && isSameTry(held, wanted);
    case "receiving":
      // Whatever is held already is a part of the vShard's one history, so the copy builds on it.
      if (held.state === "owned" || wanted.epoch < held.epoch) return false;
      return (
        wanted.epoch > held.epoch || (held.state !== "fenced" && wanted.attempt > held.attempt)
      );
  }
}

export function decideAdoption(entry: EntryDraft, request: Uint8Array, itemAt: number): number {
  const roomId = request.subarray(payloadAt(itemAt), payloadAt(itemAt) + ID_BYTES);
  const offered = readAdoption(itemDetail(request, itemAt));
  const held = entry.store.holdings.staged(vshardOf(roomId));
  const isAwaited = held.state === "receiving" && isSameTry(held, offered);
  if (!isAwaited && !entry.isMirror) return Verdict.superseded;
  if (isHoldingRoom(roomId)) return Verdict.forked;

  const room = entry.store.open(roomId, 0);
  // The room may skip only what has expired.
  if (offered.afterOp > room.stagedHead && offered.first <= offered.afterOp) return Verdict.gap;
  const news = newsOf(room, offered);
  if (!news) return Verdict.forked;
  const { head, ...adoption } = news;
  if (adoption.first > head + 1 || adoption.erasures.some((op) => op > head)) return Verdict.gap;

  const { item } = adoptOrder(roomId, itemName(request, itemAt), adoption);
  if (adoption.erasures.length > 0) {
    const oldestOp = Math.max(room.first, Math.min(...adoption.erasures));
    writeU64(item, ItemHeader.at.value, entry.fileStartOf(room, oldestOp));
  }
  addItem(entry, item);
  return Verdict.stored;
}

/** Leaves out the events that the room has, and gives its new head. Undefined for a broken chain. */
function newsOf(room: LiveRoom, offered: Adoption): (Adoption & { head: number }) | undefined {
  const { afterOp, afterHash, events } = offered;
  const hash = new Uint8Array(afterHash);
  let op = afterOp;
  let newsAt = 0;
  let isChained = op !== room.stagedHead || equalBytes(hash, room.stagedHash);
  forEachAdopted(events, (at, end) => {
    isChained &&=
      equalRanges(events, at, room.id, 0, ID_BYTES) &&
      equalRanges(events, prevHashAt(events, at), hash, 0, HASH_BYTES);
    hashMessageInto(events.subarray(at, end), hash);
    if (++op <= room.stagedHead) newsAt = end;
    if (op === room.stagedHead) isChained &&= equalBytes(hash, room.stagedHash);
  });
  if (!isChained) return undefined;
  if (afterOp >= room.stagedHead) return { ...offered, head: op };
  const start = { afterOp: room.stagedHead, afterHash: room.stagedHash };
  const head = Math.max(op, room.stagedHead);
  return { ...offered, ...start, events: events.subarray(newsAt), head };
}
