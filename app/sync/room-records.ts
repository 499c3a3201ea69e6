// The records of the Messages domain. A room's head stands for all its events. A trim or a policy
// does not move the head, so a room that has had either has a second record, for its bounds.
import { blake3 } from "@noble/hashes/blake3.js";
import { encode } from "cborg";
import { z } from "zod";
import { concatBytes, equalBytes } from "../../net/bytes.ts";
import { layout, raw, u64 } from "../../net/layout.ts";
import { HASH_BYTES, ID_BYTES, NAME_MAX_BYTES } from "../../net/message.ts";
import type { RoomState } from "../../storage/snapshot/history.ts";
import { Retention } from "../rooms/items.ts";
import { idSchema } from "../rooms/queries.ts";
import { decodeAs } from "./protocol.ts";
import type { Version } from "./room-versions.ts";

export type RecordKind = "head" | "bounds";

const Head = layout("a head", { id: raw(ID_BYTES), head: u64, headHash: raw(HASH_BYTES) });
/** Followed by the attributes. It is never as long as a `Head`, so their ids can't meet. */
const Bounds = layout("bounds", { id: raw(ID_BYTES), first: u64 });

export const bytesSchema = z.custom<Uint8Array>((value) => value instanceof Uint8Array);
export const hashSchema = bytesSchema.refine(({ length }) => length === HASH_BYTES);
export const nameSchema = bytesSchema.refine(({ length }) => length <= NAME_MAX_BYTES);
export const attributesSchema = bytesSchema.refine(
  ({ length }) => length === 0 || length === Retention.sizeBytes,
);
export const roomOpSchema = z
  .int()
  .min(0)
  .lt(2 ** 47);

const recordSchema = z.object({
  kind: z.enum(["head", "bounds"]),
  id: idSchema,
  name: nameSchema,
  head: roomOpSchema,
  headHash: hashSchema,
  first: roomOpSchema,
  attributes: attributesSchema,
});

export function kindsOf({ head, first, attributes }: Version): RecordKind[] {
  const kinds: RecordKind[] = head > 0 ? ["head"] : [];
  if (first > 1 || attributes.length > 0) kinds.push("bounds");
  return kinds;
}

export function recordId(kind: RecordKind, room: Version): Uint8Array {
  if (kind === "head") return blake3(Head.encode(room));
  return blake3(concatBytes([Bounds.encode(room), room.attributes]));
}

export function isSameRecord(kind: RecordKind, a: Version, b: Version): boolean {
  if (kind === "head") return a.head === b.head && equalBytes(a.headHash, b.headHash);
  return a.first === b.first && equalBytes(a.attributes, b.attributes);
}

export function encodeRoomRecord(kind: RecordKind, room: RoomState): Uint8Array {
  const { id, name, head, headHash, first, attributes } = room;
  return encode({ kind, id, name, head, headHash, first, attributes });
}

/** Throws a `DecodeError`. */
export function decodeRoomRecord(cbor: Uint8Array): RoomState & { kind: RecordKind } {
  return decodeAs(recordSchema, cbor, "a room's record");
}
