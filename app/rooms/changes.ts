// What the items other than plain events do when they commit. Nothing here can fail.
import { readU64 } from "../../net/bytes.ts";
import { readAdoption } from "./adoption.ts";
import type { Freeze } from "./freeze.ts";
import { Holding } from "./holding.ts";
import { Handover, ItemType, itemDetail, itemName, itemType, itemValue } from "./items.ts";
import { type Ledger, markStale } from "./ledger.ts";
import type { LiveRoom } from "./live-rooms.ts";
import type { RoomStore } from "./room-store.ts";

export interface Commit {
  readonly store: RoomStore;
  readonly ledger: Ledger;
  /** What has changed since the last checkpoint. */
  readonly period: Freeze;
  readonly op: number;
  readonly bytes: Uint8Array;
}

export function changeRoom(commit: Commit, room: LiveRoom, at: number): void {
  const { ledger, bytes } = commit;
  const detail = itemDetail(bytes, at);
  switch (itemType(bytes, at)) {
    case ItemType.event:
      room.name = itemName(bytes, at);
      break;
    case ItemType.trim:
      trim(ledger, room, itemValue(bytes, at), detail.length > 0 ? readU64(detail, 0) : 0);
      break;
    case ItemType.erase:
      commit.period.erase(room, itemValue(bytes, at));
      markStale(ledger, readU64(detail, 0));
      break;
    case ItemType.adopt:
      adopt(commit, room, at);
      break;
    case ItemType.handover:
      handOver(commit, room, Handover.decode(detail).holding, itemValue(bytes, at));
      break;
    default:
      room.attributes = new Uint8Array(detail);
      ledger.hasRoomRetention = true;
  }
}

/** All that the room retained has expired, and another object carries it on. */
export function retire({ store, ledger }: Commit, room: LiveRoom): void {
  trim(ledger, room, room.head + 1, 0);
  room.voidAfter = store.checkpoints;
}

function trim(ledger: Ledger, room: LiveRoom, first: number, fileStart: number): void {
  const count = Math.min(first, room.head + 1) - room.first;
  if (count <= 0) return;
  room.first += count;
  ledger.expiredEvents += count;
  markStale(ledger, fileStart);
}

function adopt({ ledger, period, op, bytes }: Commit, room: LiveRoom, at: number): void {
  const { first, attributes, erasures } = readAdoption(itemDetail(bytes, at));
  room.adoptedAtOp = op;
  room.name = itemName(bytes, at);
  room.attributes = new Uint8Array(attributes);
  ledger.hasRoomRetention ||= attributes.length > 0;
  trim(ledger, room, first, 0);
  for (const roomOp of erasures) period.erase(room, roomOp);
  if (erasures.length > 0) markStale(ledger, itemValue(bytes, at));
}

function handOver(commit: Commit, room: LiveRoom, holding: Holding, droppedEvents: number): void {
  const { store, ledger } = commit;
  room.attributes = Holding.encode(holding);
  store.holdings.commit(room.vshard, holding);
  if (holding.state !== "none") return;
  store.clear(room.vshard);
  ledger.expiredEvents += droppedEvents;
  // The purge is also what keeps a later delete, made in another group, from leaving a copy here.
  if (droppedEvents > 0) markStale(ledger, 0);
}
