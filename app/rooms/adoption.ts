// A stretch of a room's history, as one group copies it to another: the detail of an `adopt` item.
import { DecodeError } from "../../net/errors.ts";
import { decodeAll, layout, raw, u8, u16, u32, u64, type ValueOf } from "../../net/layout.ts";
import { checkedMessageEnd, HASH_BYTES, messageEnd } from "../../net/message.ts";
import { readU48, u48 } from "../../storage/snapshot/format.ts";

/** Followed by the attributes, the erased ops (u48 each), and the events. */
export const AdoptionHead = layout("an adoption", {
  epoch: u32,
  attempt: u64,
  /** The events follow this op, whose hash is `afterHash`. */
  afterOp: u64,
  afterHash: raw(HASH_BYTES),
  first: u64,
  attributeBytes: u8,
  erasureCount: u16,
});

export interface Adoption
  extends Omit<ValueOf<typeof AdoptionHead>, "attributeBytes" | "erasureCount"> {
  readonly attributes: Uint8Array;
  /** Ops that were copied earlier, and whose bodies have been erased since. */
  readonly erasures: readonly number[];
  /** For each: when it was logged, in milliseconds, u48; then its compact Message. */
  readonly events: Uint8Array;
}

export const LOGGED_AT_BYTES = u48.sizeBytes;

/** Byte fields are views into `detail`. */
export function readAdoption(detail: Uint8Array): Adoption {
  const { attributeBytes, erasureCount, ...head } = AdoptionHead.decode(detail);
  const erasuresAt = AdoptionHead.sizeBytes + attributeBytes;
  const eventsAt = erasuresAt + erasureCount * u48.sizeBytes;
  if (eventsAt > detail.length) throw new DecodeError("an adoption is cut short");
  return {
    ...head,
    attributes: detail.subarray(AdoptionHead.sizeBytes, erasuresAt),
    erasures: decodeAll(u48, detail.subarray(erasuresAt, eventsAt)),
    events: detail.subarray(eventsAt),
  };
}

/** Throws a `DecodeError` unless these are whole events. */
export function checkAdoptedEvents(events: Uint8Array): void {
  for (let at = 0; at < events.length; ) at = checkedMessageEnd(events, at + LOGGED_AT_BYTES);
}

/** Calls `visit` with where each Message starts and ends in `events`. */
export function forEachAdopted(
  events: Uint8Array,
  visit: (at: number, end: number, loggedAtMs: number) => void,
): void {
  for (let at = 0; at < events.length; ) {
    const end = messageEnd(events, at + LOGGED_AT_BYTES);
    visit(at + LOGGED_AT_BYTES, end, readU48(events, at));
    at = end;
  }
}
