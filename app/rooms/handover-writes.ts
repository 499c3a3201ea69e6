// The writes that move a vShard.
import { concatBytes } from "../../net/bytes.ts";
import { encodeAll } from "../../net/layout.ts";
import { HASH_BYTES, ID_BYTES } from "../../net/message.ts";
import { u48, writeU48 } from "../../storage/snapshot/format.ts";
import type { LoggedEvent } from "../../storage/snapshot/history.ts";
import { type Adoption, AdoptionHead, LOGGED_AT_BYTES } from "./adoption.ts";
import { type Holding, holdingRoomId } from "./holding.ts";
import { encodeItem, Handover, ItemHeader, ItemType } from "./items.ts";
import type { Order } from "./writes.ts";

/** An `adopt` item's size, without its name, attributes, erasures and events. */
export const ADOPT_BASE_BYTES = ItemHeader.sizeBytes + ID_BYTES + AdoptionHead.sizeBytes;
export const ADOPT_MAX_BYTES = 0xffff;

const NO_PROOF = { timestampUs: 0, digest: new Uint8Array(HASH_BYTES) };

export function handoverOrder(
  vshard: number,
  holding: Holding,
  proof: Omit<Handover, "holding"> = NO_PROOF,
): Order {
  const detail = Handover.encode({ holding, ...proof });
  return { item: encodeItem(ItemType.handover, holdingRoomId(vshard), 0, detail) };
}

/** At most `ADOPT_MAX_BYTES`. Writing it again changes nothing. */
export function adoptOrder(roomId: Uint8Array, name: Uint8Array, adoption: Adoption): Order {
  const { attributes, erasures, events } = adoption;
  const counts = { attributeBytes: attributes.length, erasureCount: erasures.length };
  const payload = [
    roomId,
    AdoptionHead.encode({ ...adoption, ...counts }, attributes),
    encodeAll(u48, erasures),
    events,
  ];
  const payloadBytes = payload.reduce((sum, { length }) => sum + length, 0);
  const header = { type: ItemType.adopt, nameBytes: name.length, payloadBytes, value: 0 };
  return { item: concatBytes([ItemHeader.encode(header), ...payload, name]) };
}

/** The `events` of an adoption. */
export function packEvents(events: readonly LoggedEvent[]): Uint8Array {
  const sizeBytes = events.reduce((sum, { message }) => sum + LOGGED_AT_BYTES + message.length, 0);
  const bytes = new Uint8Array(sizeBytes);
  let at = 0;
  for (const { loggedAtMs, message } of events) {
    writeU48(bytes, at, loggedAtMs);
    bytes.set(message, at + LOGGED_AT_BYTES);
    at += LOGGED_AT_BYTES + message.length;
  }
  return bytes;
}
