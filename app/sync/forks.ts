// Finding the op at which two copies of a room part. Equal hashes at one op vouch for all before it.
import { z } from "zod";
import { equalBytes, fromUtf8 } from "../../net/bytes.ts";
import { formatUuid, isHiddenRoom } from "../../net/ids.ts";
import { authorAt, HASH_BYTES, prevHashAt } from "../../net/message.ts";
import type { RoomState } from "../../storage/snapshot/history.ts";
import type { Cluster } from "../cluster/cluster.ts";
import { defineTopic } from "../cluster/topic.ts";
import { call, type Steps } from "../migration/steps.ts";
import { idSchema } from "../rooms/queries.ts";
import type { RoomStore } from "../rooms/room-store.ts";
import type { Exchanges } from "./exchanges.ts";
import { hashSchema, roomOpSchema } from "./room-records.ts";

export const HASH_AT = defineTopic("scatterRequest", "sync.hash", {
  request: z.object({ group: z.uint32(), roomId: idSchema, roomOp: roomOpSchema }),
  reply: hashSchema.optional(),
});

/** The hash of a room's event, if the store still knows it. May throw a `DamageError`. */
export function hashAt(store: RoomStore, id: Uint8Array, roomOp: number): Uint8Array | undefined {
  const room = store.stateOf(id);
  if (roomOp === 0) return new Uint8Array(HASH_BYTES);
  if (roomOp === room.head) return room.headHash;
  if (roomOp > room.head || roomOp + 1 < room.first) return undefined;
  const next = store.events(room, roomOp + 1, 1)[0]?.message;
  return next?.subarray(prevHashAt(next), authorAt(next));
}

export interface Suspicion {
  readonly group: number;
  readonly peer: number;
  readonly store: RoomStore;
  readonly room: Pick<RoomState, "id" | "name">;
  /** The copies are known to differ by this op. */
  readonly roomOp: number;
}

/** Raises the alert, with the first op that is known to differ. */
export function* reportFork(
  { pace, scoreboard }: Exchanges,
  cluster: Cluster,
  { group, peer, store, room: { id, name }, roomOp }: Suspicion,
): Steps {
  const room = name.length > 0 && !isHiddenRoom(id) ? fromUtf8(name) : formatUuid(id);
  if (!scoreboard.onForkSeen(peer, room)) return;
  let [sameOp, otherOp] = [0, roomOp];
  while (otherOp - sameOp > 1) {
    const middle = Math.floor((sameOp + otherOp) / 2);
    const ours = yield* pace.read(() => hashAt(store, id, middle));
    const theirs = yield* call<Uint8Array | undefined>((done) =>
      cluster.ask(peer, HASH_AT, { group, roomId: id, roomOp: middle }, done),
    );
    if (ours && theirs && !equalBytes(ours, theirs)) otherOp = middle;
    else sameOp = middle;
  }
  scoreboard.onFork({ group, peer, room, roomOp: otherOp });
}
