import { layout, raw, u8, u64 } from "../../net/layout.ts";
import { HASH_BYTES, ID_BYTES } from "../../net/message.ts";
import type { RoomStore } from "./room-store.ts";

/** Followed by the name and the attributes. */
const RoomLine = layout("a room in a digest", {
  id: raw(ID_BYTES),
  head: u64,
  headHash: raw(HASH_BYTES),
  first: u64,
  nameBytes: u8,
  attributeBytes: u8,
});

/** The SHA-256 of a vShard's committed rooms. By the chain, a head stands for a whole history. */
export function digestOf(store: RoomStore, vshard: number): Uint8Array {
  const hasher = new Bun.CryptoHasher("sha256");
  for (const room of store.roomsIn(vshard, undefined, Number.POSITIVE_INFINITY)) {
    const { id, name, head, first, attributes } = room;
    // A refused write leaves such a room in the primary's memory only.
    if (head === 0 && attributes.length === 0) continue;
    const sizes = { nameBytes: name.length, attributeBytes: attributes.length };
    hasher.update(RoomLine.encode({ id, head, headHash: store.headHash(room), first, ...sizes }));
    hasher.update(name).update(attributes);
  }
  return hasher.digest();
}
