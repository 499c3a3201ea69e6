// Requests and log entries are both lists of items: a header, a payload that starts with a room id,
// and perhaps the room's name. A primary turns one into the other by copying and filling in.
import { readU8, readU16, readU64 } from "../../net/bytes.ts";
import { DecodeError } from "../../net/errors.ts";
import { bigU64, layout, raw, u8, u16, u32, u64, type ValueOf } from "../../net/layout.ts";
import { checkedMessageEnd, HASH_BYTES, ID_BYTES, NAME_MAX_BYTES } from "../../net/message.ts";
import { checkAdoptedEvents, readAdoption } from "./adoption.ts";
import { Holding } from "./holding.ts";

export const ItemType = {
  /** A compact Message. `value` is its room op in an entry, and a `Warrant` in a request. */
  event: 1,
  /** In requests only: an event whose id came from the client, and may be taken already. */
  eventWithId: 2,
  /** `value` is the room's new first op. After the id, perhaps: as for `erase`. */
  trim: 3,
  /** `value` is the room op whose body goes. After the id: the log op that older files end at. */
  erase: 4,
  /** After the id: a `Retention`, or nothing to follow the cluster's. */
  roomRetention: 5,
  /** After a zero id: a `Retention`. */
  clusterRetention: 6,
  /** Ends its entry, and has every replica write a snapshot. `value` is 1 to purge as well. */
  checkpoint: 7,
  /** In requests only: zeros that keep room in the entry for what the item before may add to it. */
  padding: 8,
  /** In requests only. After the upload's id: a `Finish`. */
  finishUpload: 9,
  /** In requests only: drops the upload if nothing needs it. `value` is 1 if its sender gave up. */
  collectUpload: 10,
  /** After the id: an `Adoption`. In an entry, `value` is as the detail of `erase`, for all its ops. */
  adopt: 11,
  /** After the holding room's id: a `Handover`. In an entry, `value` counts the events dropped. */
  handover: 12,
} as const;

/** What an edge vouches for. They travel beside the Message, where a client's bytes can't reach. */
export const Grant = { moderator: 1 << 0, erased: 1 << 1 } as const;

/** `epoch` is that of the route which the sender followed. */
export const Warrant = layout("a warrant", { grants: u8, epoch: u32 });

export const ItemHeader = layout("an item", {
  type: u8,
  nameBytes: u8,
  payloadBytes: u16,
  value: u64,
});

/** 0 means no limit. */
export const Retention = layout("a retention policy", { maxAgeSeconds: u64, maxCount: u64 });
export type Retention = ValueOf<typeof Retention>;

export const Finish = layout("the end of an upload", {
  roomId: raw(ID_BYTES),
  blobId: raw(HASH_BYTES),
  sizeBytes: u64,
  authorId: bigU64,
});
export type Finish = ValueOf<typeof Finish>;

/** A group is to hold a vShard in a new way. The last two fields matter only for `owned`. */
export const Handover = layout("a handover", {
  holding: Holding,
  /** The old owner's time, which the new owner's must not fall behind. */
  timestampUs: u64,
  /** Of all the vShard's rooms, as the old owner left them. */
  digest: raw(HASH_BYTES),
});
export type Handover = ValueOf<typeof Handover>;

const PAYLOAD_BYTES: Readonly<Record<number, readonly number[]>> = {
  [ItemType.trim]: [ID_BYTES, ID_BYTES + u64.sizeBytes],
  [ItemType.erase]: [ID_BYTES + u64.sizeBytes],
  [ItemType.roomRetention]: [ID_BYTES, ID_BYTES + Retention.sizeBytes],
  [ItemType.clusterRetention]: [ID_BYTES + Retention.sizeBytes],
  [ItemType.checkpoint]: [ID_BYTES],
  [ItemType.finishUpload]: [ID_BYTES + Finish.sizeBytes],
  [ItemType.collectUpload]: [ID_BYTES],
  [ItemType.handover]: [ID_BYTES + Handover.sizeBytes],
};

export function itemType(bytes: Uint8Array, at: number): number {
  return readU8(bytes, at + ItemHeader.at.type);
}

export function isEventType(type: number): boolean {
  return type === ItemType.event || type === ItemType.eventWithId;
}

export function itemValue(bytes: Uint8Array, at: number): number {
  return readU64(bytes, at + ItemHeader.at.value);
}

export function payloadAt(at: number): number {
  return at + ItemHeader.sizeBytes;
}

export function payloadEnd(bytes: Uint8Array, at: number): number {
  return payloadAt(at) + readU16(bytes, at + ItemHeader.at.payloadBytes);
}

export function itemEnd(bytes: Uint8Array, at: number): number {
  return payloadEnd(bytes, at) + readU8(bytes, at + ItemHeader.at.nameBytes);
}

/** The payload after the room id. */
export function itemDetail(bytes: Uint8Array, at: number): Uint8Array {
  return bytes.subarray(payloadAt(at) + ID_BYTES, payloadEnd(bytes, at));
}

export function itemName(bytes: Uint8Array, at: number): Uint8Array {
  return bytes.subarray(payloadEnd(bytes, at), itemEnd(bytes, at));
}

/** An item other than an event. */
export function encodeItem(
  type: number,
  roomId: Uint8Array,
  value: number,
  detail: Uint8Array = new Uint8Array(0),
): Uint8Array {
  const payload = new Uint8Array(ID_BYTES + detail.length);
  payload.set(roomId);
  payload.set(detail, ID_BYTES);
  return ItemHeader.encode({ type, nameBytes: 0, payloadBytes: payload.length, value }, payload);
}

/** Throws a `DecodeError` unless `bytes` are well-formed items of a request, or of an entry. */
export function checkItems(bytes: Uint8Array, of: "request" | "entry"): void {
  for (let at = 0; at < bytes.length; at = itemEnd(bytes, at)) {
    if (payloadAt(at) > bytes.length || itemEnd(bytes, at) > bytes.length) {
      throw new DecodeError("an item is cut short");
    }
    const type = itemType(bytes, at);
    const end = payloadEnd(bytes, at);
    const isSound = isEventType(type)
      ? checkedMessageEnd(bytes, payloadAt(at)) === end
      : type === ItemType.padding ||
        type === ItemType.adopt ||
        PAYLOAD_BYTES[type]?.includes(end - payloadAt(at));
    const isInPlace =
      of === "request" ||
      (type === ItemType.checkpoint
        ? end === bytes.length
        : type !== ItemType.eventWithId && (type < ItemType.checkpoint || type >= ItemType.adopt));
    if (!isSound || !isInPlace || itemEnd(bytes, at) - end > NAME_MAX_BYTES) {
      throw new DecodeError(`an item of type ${type} is malformed, or has no place in this ${of}`);
    }
    if (itemValue(bytes, at) > Number.MAX_SAFE_INTEGER) throw new DecodeError("an op is too large");
    if (!isEventType(type)) checkDetail(type, itemDetail(bytes, at));
  }
}

/** Decoding refuses numbers past 2^53. */
function checkDetail(type: number, detail: Uint8Array): void {
  if (type === ItemType.adopt) checkAdoption(detail);
  else if (type === ItemType.padding || detail.length === 0) return;
  else if (type === ItemType.handover) Handover.decode(detail);
  else if (type === ItemType.finishUpload) Finish.decode(detail);
  else if (type === ItemType.erase || type === ItemType.trim) u64.read(detail, 0);
  else Retention.decode(detail);
}

function checkAdoption(detail: Uint8Array): void {
  const { afterOp, attributes, events } = readAdoption(detail);
  if (afterOp >= 2 ** 47) throw new DecodeError("an op is too large");
  if (attributes.length > 0) Retention.decode(attributes);
  checkAdoptedEvents(events);
}
